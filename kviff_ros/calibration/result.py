"""What a calibration gives."""

from dataclasses import dataclass, field
from typing import Any, Literal

from kviff_ros.calibration.fitting.sensor_model import CrossFit
from kviff_ros.calibration.tuning.outcome import Outcome
from kviff_ros.models.floor_plan import FloorPlan


@dataclass(frozen=True, eq=False)
class Calibration:
    """The result, and the evidence for it.

    Attributes:
        values: Parameters for the tracker, as plain data.
        basis: Where the targets' positions came from. With too little to learn from, `values` is a textbook law, and
            `fit` says nothing.
        plain, fit: The law alone, and the model chosen; one and the same if no map helped.
        moved: Whether the motion was measured. If not, it is a default.
        widening: The factor by which the noise in `values` exceeds the errors measured.
        outcome: The tracker with these values on held-out stretches; empty without a truth.
    """

    values: dict[str, Any]
    basis: Literal["walk", "stops", "readings", "too little"]
    plain: CrossFit
    fit: CrossFit
    moved: bool
    widening: float = 1.0
    outcome: Outcome = field(default_factory=lambda: Outcome([]))
    plan: FloorPlan | None = None
    warnings: list[str] = field(default_factory=list)
