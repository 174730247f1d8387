"""What the Tracker asks of an estimator."""

from typing import Protocol

from kviff_ros.core.area import Area
from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import Estimate
from kviff_ros.core.readings import Array
from kviff_ros.core.scan import Scan
from kviff_ros.filters.settings import Settings
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.parameters.parameters import Parameters


class Estimator(Protocol):
    """Turns scans into estimates. It runs in torch's inference mode, and sees only readings that passed the gates."""

    @property
    def next_id(self) -> int:
        """The id that the first target of an estimator that replaces this one gets."""

    def update(self, scan: Scan, dt: float, area: Area | None) -> Estimate:
        """Use a scan that comes `dt` seconds after the last. The Tracker fills in the estimate's sensors."""

    def retune(self, parameters: Parameters) -> None:
        """Take on live parameters. On InputError nothing has changed."""

    def move_nearest(self, position: Array, covariance: Array) -> bool:
        """Move the nearest target, and say whether there was one."""

    def set_floor(self, plan: FloorPlan) -> None:
        """Keep to this plan's free space from now on."""

    def resume(self, last: Estimate) -> None:
        """Go on from another estimator's targets. Its device may be lost, so `last.ensemble` is not to be read."""


def settings_of(parameters: Parameters, device: str = "cpu") -> Settings:
    names = ("method", "particles", "seed", "flow_steps", "restarts", "learn_drift")
    chosen = {name: getattr(parameters.filter, name) for name in names} | vars(parameters.filter.paper)
    try:
        return Settings(**chosen, device=device, tails=parameters.sensors.tails, dof=parameters.sensors.dof)
    except ValueError as error:
        raise InputError(f"filter.{error}") from error
