"""What a calibration gives."""

from dataclasses import dataclass, field
from typing import Any, Literal

from kviff_ros.calibration.fitting.locating import Located
from kviff_ros.calibration.fitting.noise import Misses
from kviff_ros.calibration.fitting.trial import Outcome
from kviff_ros.models.site import Site


@dataclass(frozen=True, eq=False)
class Calibration:
    """The result, and the evidence for it.

    Attributes:
        values: Parameters for the tracker, as plain data.
        basis: Where the targets' positions came from. With too little to learn from, `values` is a textbook law.
        plain, misses: The readings' errors under the law alone, and with the map. Given a truth, on held-out visits.
        moved: Whether the motion was measured. If not, it is a default.
        outcome: The tracker with these values on held-out stretches; empty without true positions.
    """

    values: dict[str, Any]
    basis: Literal["walk", "stops", "rooms", "readings", "too little"]
    site: Site
    located: Located
    plain: Misses
    misses: Misses
    moved: bool
    outcome: Outcome = field(default_factory=lambda: Outcome.of([]))
    warnings: list[str] = field(default_factory=list)
