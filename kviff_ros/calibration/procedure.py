"""The calibration from start to end."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
import torch

from kviff_ros.calibration.data import averaging, setting
from kviff_ros.calibration.data.dataset import Dataset, rounded
from kviff_ros.calibration.data.gathering import floor_heights, gather, layout_values, with_sensors_placed
from kviff_ros.calibration.data.visits import Visits, into_visits
from kviff_ros.calibration.fitting import mapping, motion, noise
from kviff_ros.calibration.fitting.folds import FOLDS, Folds
from kviff_ros.calibration.fitting.law import USUAL_SHARE, LawFit
from kviff_ros.calibration.fitting.locating import ROUNDS, Located, locate, surrounded
from kviff_ros.calibration.fitting.trial import run_trial
from kviff_ros.calibration.reporting import findings
from kviff_ros.calibration.result import Calibration
from kviff_ros.core.area import Area
from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Readings
from kviff_ros.core.truth import Truth
from kviff_ros.io.formats.site import read_site
from kviff_ros.models.grid import Grid
from kviff_ros.models.sensor_model import SensorModel
from kviff_ros.models.signal_law import DB
from kviff_ros.models.site import Site, in_order
from kviff_ros.parameters.parameters import Parameters

FITTED_TOGETHER = ("signal.amplitude", "sensors.gain", "sensors.background", "state_model", "map.")
_PARTICLES = 2000  # A sharp map gives the posterior many peaks, and a few tags' particles cost little.
_SPARE_STRENGTH = 1.0  # 4 dB, so that a transmitter 8 dB off is no surprise.
_SHARED = 0.055  # The correlation between the errors of two sensors that hear one target.
_OVERCOUNT = 1.6  # Evidence may be overcounted by this much, which follows a target better.
_WIDEST = 6.0  # Past this factor on the covariances, the tracker is lost, not overconfident.
_UNTRIED = 1.8  # The least such factor where no truth can measure it: the law is then less sure too.
_HONEST = 0.97  # The share of held-out positions that the 95% ellipses are made to hold. Another day is harder.
_MOST_LINKS = 150_000, 25_000  # Visits × sensors, with true places and without. More would only take longer.
# The evidence that a noise floor must add for each link, with true places and without. Inferred paths bend to suit one.
_FLOOR_COST = 0.03, 0.15
_UNTIMED = {"motion.period": 1.0, "sensors.window": 0.5, "sensors.timeout": 30.0}  # For sensors heard once or twice.


def calibrate(
    recording: Iterable[Readings],
    truth: Truth | None,
    given: Mapping[str, Any],
    faults: Faults | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Calibration:
    """Fit a tracker's parameters to a recording.

    Args:
        truth: The targets' walks or stops, matched to tags by name. Without one, the paths are inferred too.
        given: `sensors.scale`, the layout inline unless the readings carry positions or the truth is to place the
            sensors, and any parameter that is to keep its value. An empty `map.gain_db` asks for no map.
        faults: Counts the readings that are left out.

    Raises:
        InputError: The recording and the truth do not allow a fit.
    """
    parameters, faults = Parameters(given), faults or Faults()
    torch.set_num_threads(parameters.filter.threads)
    given = {name: parameters[name] for name in given}
    for name, value in given.items():
        if name.startswith(FITTED_TOGETHER) and value != ():
            raise InputError(f"{name} cannot be given to a calibration, which fits the sensors as a whole")
    dataset = gather(recording, truth, parameters, faults)
    placed = bool(np.isfinite(dataset.origins[:, 0]).all())
    found: dict[str, Any] = {}
    if not placed:
        dataset, floors = with_sensors_placed(dataset)
        if len(names := in_order(list(heights := floor_heights(dataset, floors)), heights)) > 1:
            found = {"sensors.floor": floors, "floor.names": given.get("floor.names", names)}
    found |= layout_values(dataset, parameters)
    site = read_site(parameters.updated(found | given if not placed else found), faults)
    if len(site.floors) > 1:
        found["floor.names"] = site.floors

    steps, total = count(1), ROUNDS + FOLDS + 4
    stages = _Stages(dataset, site, found | {k: v for k, v in given.items() if k not in found or not placed}, placed)
    calibration = stages.run(lambda: progress(min(next(steps), total - 1), total))
    progress(total, total)
    values = calibration.values | {name: value for name, value in given.items() if name not in found}
    if dataset.scale.poisson:
        del values["sensors.noise"]
    Parameters(values)  # What is given must agree with what was found, such as a list with the number of sensors.
    return replace(calibration, values=values, warnings=findings.warnings(calibration))


def starting_values(recording: Iterable[Readings], given: Mapping[str, Any]) -> dict[str, Any]:
    """Values to track with before anything has been learnt: a textbook law, scaled to the first readings. One will do.

    Raises:
        InputError: No reading is usable.
    """
    parameters = Parameters(given)
    dataset = gather(recording, None, parameters, Faults(), fewest=1)
    layout = layout_values(dataset, parameters)
    values = _Stages(dataset, read_site(parameters), dict(given) | layout, placed=True).textbook()
    if parameters.sensors.x:
        return values | dict(given) | layout
    # More sensors may yet be heard, and the area grows with them.
    return {name: value for name, value in values.items() if name != "area" and name not in layout} | dict(given)


class _Stages:
    """One calibration's stages. `given` holds the layout too."""

    def __init__(self, dataset: Dataset, site: Site, given: dict[str, Any], placed: bool) -> None:
        self._dataset, self._site, self._given, self._placed = dataset, site, given, placed
        self._area = Area(*np.reshape(given["area"], (2, 2))) if given.get("area") else setting.area(dataset, site)
        self._count = dataset.targets.shape[1] or (1 if dataset.names else given.get("targets.count") or 1)
        if self._count > 1 and len(site.floors) > 1:
            raise InputError(
                "summed targets stay on one floor, but the site has several; give the readings a column tag"
            )
        timing = _UNTIMED
        with suppress(InputError):
            timing = setting.timing(dataset, summed=self._count > 1)
        smoothing = given.get("sensors.smoothing") or averaging.smoothing(dataset)
        self._values: dict[str, Any] = {"area": np.append(self._area.low, self._area.high).tolist(), **timing}
        self._values |= {"sensors.smoothing": smoothing, "targets.count": self._count}
        self._model = SensorModel(Parameters(given), site)
        links = _MOST_LINKS[not len(dataset.walk)] // min(len(dataset.ids), 40)
        visits = into_visits(dataset, np.array(smoothing), motion.usual_motion(dataset).memory / 2)
        self._visits = visits.thinned(int(min(links, 4000) / self._count**0.5))
        # m sensors that share their errors say as much as m / excess independent ones. The ellipses widen by that.
        self._excess = round(1 + _SHARED * float((self._visits.turns[0] > 0).sum(axis=1).mean() - 1), 2)
        self._independence = round(min(_OVERCOUNT / self._excess, 1.0), 2)

    def textbook(self) -> dict[str, Any]:
        """All sensors are taken to be alike, and the law to be the usual one."""
        values = self._fit(floored=not self._dataset.scale.censored).values()
        alike = {name: [float(np.median(values[name]))] for name in ("sensors.gain", "sensors.noise")}
        # Gains that are not known yet add to the error of a place.
        alike["sensors.noise"] = [rounded(2 * alike["sensors.noise"][0], 2)]
        values |= alike | motion.usual_motion(self._dataset).values(self._given.get("motion.model"))
        values |= {"targets.strength_std": 2 * _SPARE_STRENGTH, "sensors.independence": self._independence}
        values = {name: value for name, value in values.items() if name not in ("sensors.limit", "sensors.reception")}
        values["sensors.fading"] = [USUAL_SHARE, rounded(noise.USUAL_LENGTH * self._dataset.spacing, 2)]
        return self._values | values | self._unmapped() | self._given

    def run(self, tick: Callable[[], None]) -> Calibration:
        located = self._law(tick)
        values = self._values | self._given | located.fit.values()
        values["targets.strength_std"] = max(values["targets.strength_std"], _SPARE_STRENGTH)
        return self._with_truth(located, values, tick) if located.known.any() else self._without_truth(located, values)

    def _without_truth(self, located: Located, values: dict[str, Any]) -> Calibration:
        """The noise and the motion, from the inferred paths. Nothing can be held out, so there is no map or trial."""
        dataset, visits, plain = self._dataset, located.fit.visits, noise.Misses.of(located, located.predicted())
        basis: Any = "rooms" if (dataset.rooms != "").any() else "readings"
        if basis == "readings" and located.places < findings.FEWEST_PLACES:
            # Gains fitted at so few places would take in those places' own errors, and then seem to fit well.
            return Calibration(self.textbook(), "too little", self._site, located, plain, plain, False)
        moving = visits.linked & ~visits.resting & (located.weights > 0)
        cruise = motion.inferred_motion(dataset, visits.times, located.positions, moving)
        values |= self._noise(plain, plain, values["targets.shading"])
        values |= (cruise or motion.usual_motion(dataset)).values(self._given.get("motion.model"))
        return Calibration(values | self._unmapped(), basis, self._site, located, plain, plain, cruise is not None)

    def _with_truth(self, located: Located, values: dict[str, Any], tick: Callable[[], None]) -> Calibration:
        """The motion, the map and the noise, and then a trial of the tracker that sizes its ellipses."""
        dataset, visits = self._dataset, located.fit.visits
        cruise = motion.measured_motion(dataset)
        course = cruise or motion.usual_motion(dataset)
        folds = Folds.of(located, cruise is None, tick)
        plain = noise.Misses.of(located, folds.predicted())
        site_map, misses = self._map(folds, plain, course, tick)
        shared = setting.target_count(dataset) | self._noise(plain, misses, values["targets.shading"])
        shared |= course.values(self._given.get("motion.model"))
        shared["targets.strength_std"] = values["targets.strength_std"]
        *held_out, values = (
            values | law.fit.values() | shared | (site_map.values(fold) if site_map else {})
            for fold, law in enumerate(folds.laws)
        )

        # A reading counts to the fold of the visit that is nearest in time.
        placed = dataset.take(np.flatnonzero(dataset.present.any(axis=1)))
        nearest = np.searchsorted(visits.dataset.times, placed.times).clip(max=len(visits.dataset) - 1)
        outcome = run_trial(
            placed, folds.of_visits[visits.of_readings[nearest]], [own | self._kept for own in held_out]
        )
        tick()
        factor = values["targets.ellipse_factor"]
        if len(outcome):
            # A trial has few stretches, on the walk's own routes. So it narrows the usual factor only half way.
            measured = outcome.shortfall(_HONEST)
            factor = float(np.clip(max(measured, np.sqrt(measured * factor)), 1.0, _WIDEST))
        values["targets.ellipse_factor"] = rounded(factor, 2)
        outcome = replace(outcome, covariances=factor * outcome.covariances)
        basis: Any = "walk" if cruise else "stops"
        return Calibration(values, basis, self._site, located, plain, misses, cruise is not None, outcome)

    def _unmapped(self) -> dict[str, Any]:
        """A map that adds nothing to the law, and only says where targets go."""
        if self._count > 1 or {"map.gain_db", "map.visits"} & self._given.keys() or not self._given.get("sensors.x"):
            return {}
        grid, floors = Grid.over(self._area.widened(0.08), 200), len(self._site.floors)
        visits = np.broadcast_to(surrounded(grid.nodes, self._dataset), (1, floors, len(grid)))
        return mapping.Map(grid, visits=visits).values(0)

    def _fit(self, floored: bool, visits: Visits | None = None) -> LawFit:
        return LawFit(visits or self._visits, self._model, self._given, floored, self._placed)

    def _located(self, fit: LawFit, tick: Callable[[], None] = lambda: None, rounds: int = ROUNDS) -> Located:
        return locate(fit, self._site, self._area, self._count, motion.usual_motion(self._dataset).speed, tick, rounds)

    def _law(self, tick: Callable[[], None]) -> Located:
        """In dB, a noise floor has to earn its place."""
        dataset, few = self._dataset, self._visits.thinned(200)
        if (mirrored := findings.mirrored(dataset)) is not None:
            turned = replace(few.dataset, values=mirrored(few.dataset.values), scale=findings.MIRRORED)
            fits = self._fit(not dataset.scale.censored, few), self._fit(False, replace(few, dataset=turned))
            findings.check_direction(*(self._located(fit, rounds=2) for fit in fits))
        if not dataset.scale.censored:
            return self._located(self._fit(floored=True), tick)
        low, middle, high = (dataset.quantiles(dataset.values, share) for share in (0.05, 0.5, 0.95))
        heard, missed = self._visits.turns
        floored = bool(heard.sum() > missed.sum() and np.median(middle - low) < 0.8 * np.median(high - middle))
        if floored:
            bare, with_floor = (self._located(self._fit(each, few), rounds=3) for each in (False, True))
            cost = _FLOOR_COST[not len(dataset.walk)] * min(len(dataset.ids), 40)
            floored = with_floor.evidence > bare.evidence + cost
        return self._located(self._fit(floored), tick)

    def _map(
        self, folds: Folds, plain: noise.Misses, course: motion.Cruise, tick: Callable[[], None]
    ) -> tuple[mapping.Map | None, noise.Misses]:
        """The map, if it clearly helps on held-out visits, and the errors with it."""
        located = folds.whole
        if "map.gain_db" in self._given or located.places < FOLDS:
            return None, plain
        found = mapping.kriged(folds, self._site, self._area, tick)
        misses = noise.Misses.of(located, folds.predicted(), found.held_out)
        if np.log(misses.noise / plain.noise).mean() > -0.01:
            found, misses = mapping.Map(found.grid), plain
        if self._count == 1:
            from_nodes, from_visits = mapping.remoteness(folds, found.grid, len(self._site.floors))
            if found.gains is not None:
                from_readings = from_visits[located.fit.visits.of_readings]
                found = replace(found, noise=noise.noise_factors(plain, misses, from_readings, from_nodes))
            if "map.visits" not in self._given:
                inside = np.asarray((np.abs(found.grid.nodes - self._area.centre) <= self._area.size / 2).all(axis=1))
                routes = mapping.preferred_routes(from_nodes, from_visits[located.known], found.grid, inside)
                usual = surrounded(found.grid.nodes, self._dataset) * np.ones_like(from_nodes)
                # A target that soon loses its course follows no route, and would only be drawn to where they are wide.
                follows = course.speed * course.memory > self._dataset.spacing / 4
                found = replace(found, visits=usual * routes if follows and routes is not None else usual)
        return (None if found.gains is None and found.visits is None else found), misses

    def _noise(self, plain: noise.Misses, misses: noise.Misses, shading: float) -> dict[str, Any]:
        """With `sensors.fading`, a single target goes to the tag estimator, and summed ones get a wider noise."""
        share, length = misses.fading(any(self._values["sensors.smoothing"]))
        # What all sensors miss by alike is the tag's shading. The map has taken up a share of that as of the rest.
        common = min((DB * shading / np.median(plain.noise)) ** 2, share / 2)
        own, share = np.sqrt(1 - common), (share - common) / (1 - common)
        unheard = np.array([not len(rows) for rows in self._dataset.rows])  # Their gains are only guessed.
        values = {
            "sensors.noise": rounded(np.where(unheard, 2 * plain.noise.max(), own * misses.noise), 3),
            "sensors.fading": [round(float(share), 2), rounded(length, 2)],
            "sensors.independence": self._independence,
            "targets.ellipse_factor": max(self._excess, _UNTRIED),
        }
        return values | ({"filter.particles": _PARTICLES} if self._count == 1 else {})

    @property
    def _kept(self) -> dict[str, Any]:
        """What the user gave, less the sensors' places if the fit was to find them."""
        fitted = ("map.gain_db", "targets.count", *("sensors.x", "sensors.y") * (not self._placed))
        return {name: value for name, value in self._given.items() if name not in fitted}
