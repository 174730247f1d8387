"""What the Tracker asks of an estimator."""

from typing import Any, Protocol

from kviff_ros.core.area import Area
from kviff_ros.core.errors import InputError
from kviff_ros.core.estimate import Estimate
from kviff_ros.core.readings import Array
from kviff_ros.core.scan import Scan
from kviff_ros.filters.settings import Settings
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.models.site import Site
from kviff_ros.parameters.parameters import Parameters


class Estimator(Protocol):
    """Turns scans into estimates. It runs in torch's inference mode, and sees only readings that passed the gates."""

    keeps_stages: bool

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

    def state(self) -> dict[str, Any]:
        """A copy of all that the next update depends on, as arrays and JSON values."""

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a state of this kind, perhaps of another device or calibration. Raises InputError if it cannot."""


def estimator_for(parameters: Parameters, tagged: bool, site: Site) -> str:
    """Which estimator runs: "state_model", "tags" or "summed".

    The tags' estimator alone models fading and floors, so it also takes one untagged target that has either.

    Raises:
        InputError: Summed targets or a state model are given several floors.
    """
    p, storeyed = parameters, len(site.floors) > 1
    alone = p.targets.count == 1 and not p.state_model and p.filter.method != "kviff_paper"
    if tagged or (alone and (p.sensors.fading or storeyed)):
        return "tags"
    if storeyed:
        raise InputError(
            f"the site has {len(site.floors)} floors, but only tags or a single target can change floor: summed "
            "targets, kviff_paper and a state_model stay on one. Give one floor's sensors, or targets.mode tagged"
        )
    return "state_model" if p.state_model else "summed"


def settings_of(parameters: Parameters, device: str = "cpu") -> Settings:
    names = ("method", "particles", "seed", "flow_steps", "restarts", "learn_drift")
    chosen = {name: getattr(parameters.filter, name) for name in names} | vars(parameters.filter.paper)
    try:
        return Settings(**chosen, device=device, tails=parameters.sensors.tails, dof=parameters.sensors.dof)
    except ValueError as error:
        raise InputError(f"filter.{error}") from error
