"""The signal law and each sensor's gain, fitted by maximising the tracker's own likelihood under firm priors."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor
from torch.special import log_ndtr

from kviff_ros.calibration.data.dataset import rounded
from kviff_ros.calibration.data.visits import Visits, white_variances
from kviff_ros.core.readings import Array, Mask
from kviff_ros.models.likelihood import (
    SOFTNESS,
    Heard,
    Likelihood,
    Missed,
    Score,
    Sensors,
    link_weights,
    packed,
    unpacked,
)
from kviff_ros.models.sensor_model import SensorModel
from kviff_ros.models.signal_law import DB, SignalLaw

USUAL_SHARE = 0.5  # Of a radio link's error variance that belongs to the place, indoors and out.
_LISTENERS = 24  # The sensors around a visit's loudest whose silence counts.
_FAINTEST = 0.15  # The search for the sensors' limit starts at this quantile of the readings.
_LEVEL = 0.04  # Of the sensors' spacing. A smaller difference of height between them and the targets does not show.
_REFIT_STEPS = 60  # From a solution for most of the same visits.
_GIVEN: dict[str, tuple[str, Callable[[float], float]]] = {
    "exponent": ("signal.exponent", float),
    "log_offset": ("signal.offset", np.log),
    "height": ("targets.height", float),
    "floor_loss": ("floor.loss_db", lambda loss: loss / DB),
    "room_loss": ("floor.room_loss_db", lambda loss: loss / DB),
}
Unknowns = dict[str, Tensor]


class Draws(NamedTuple):
    """Where the targets of V visits were, counted from the fit's origin.

    Attributes:
        positions, floors: (V, 2, N) and (V, 1, N) draws of one target's place. A true place is a single draw.
        log_likelihood: (V, 1, N) under which they were drawn.
        others: (V, K − 1, 2) the other summed targets; NaN for one that was absent.
        sources: (V, K) the transmitter of each, the drawn one first.
    """

    positions: Tensor
    floors: Tensor
    log_likelihood: Tensor | float
    others: Tensor
    sources: Tensor


@dataclass(frozen=True)
class Priors:
    """What is believed before any reading, as standard deviations. Levels are natural logarithms: 1 is 4.3 dB.

    Attributes:
        gain, power: Of each sensor and each transmitter about the rest. Their tails are heavy, for mixed makes.
        noise: Of the logarithm of a sensor's noise about the rest.
        limit: In dB.
        place, height: Of a sensor that had to be found, and of the targets' height, in units of the sensors' spacing.
    """

    exponent: float = 0.3
    gain: float = 0.5
    power: float = 1.0
    noise: float = 0.25
    reception: float = 0.7
    limit: float = 8.0
    place: float = 0.5
    height: float = 0.15


class LawFit:
    """The unknowns are held in units of their priors' widths, which scales the problem for the optimiser.

    Args:
        model: Gives the sensors' floors and rooms. Its law and gains are not used.
        given: Parameters that keep their values.
        floored: Whether sensors have a background. In dB they need not.
        placed: Whether the sensors' places are known.
    """

    def __init__(
        self, visits: Visits, model: SensorModel, given: Mapping[str, Any], floored: bool, placed: bool = True
    ) -> None:
        dataset, priors = visits.dataset, Priors()
        self.visits, self.floored, self._scale, self._spacing = visits, floored, dataset.scale, dataset.spacing
        self.origin = np.nanmean(dataset.places[:, :2], axis=0)
        self._base = model.likelihood(torch.device("cpu"), self.origin)
        self.watched = model.watched
        self.censored = self._scale.censored or bool(given.get("sensors.limit"))
        limit = given.get("sensors.limit") or np.quantile(dataset.values, _FAINTEST)
        self._first_limit = np.resize(limit, len(dataset.ids))
        summed = max(dataset.targets.shape[1], 0 if dataset.names else given.get("targets.count", 1)) > 1
        # Inferred paths can give one sensor's errors to another. Only a noise floor makes real radios differ much.
        self.alike = self._scale.censored and not floored and not len(dataset.walk)
        self._shaded = self._scale.censored and not summed
        self._tables = self._tabled(model)
        count, sources = len(dataset.ids), len(dataset.names) or given.get("targets.count") or 1
        sources = max(sources, dataset.targets.shape[1])
        heard = unpacked(*self._tables)[0]
        heights, floors = (field[heard.weight[0] > 0].numpy() for field in (heard.sensors.height, heard.sensors.floor))
        lowest = np.median(heights) - self._base.storey * np.median(floors)
        self._level = given.get("targets.height", float(lowest))
        exponent = given.get("signal.exponent", 2.5 if self._scale.censored else 2.0)
        background, level, noise = self._first_guess(exponent)
        self._unit = float(np.exp(level))
        self._background = background if self._scale.signed else np.log(background.clip(1e-300))
        background_width = 10 * self._unit if self._scale.signed else 1.0
        # Sensors without heights are taken to be in the targets' plane, and others to hang above it.
        height = lowest - (min(0.2 * self._spacing, 0.5 * lowest) if lowest > 0 else -0.02 * self._spacing)
        means_and_widths: dict[str, tuple[Any, float]] = {
            "exponent": (exponent, priors.exponent if self._scale.censored else 2 * priors.exponent),
            "log_offset": (np.log(0.05 * self._spacing), 0.7),
            "height": (height, priors.height * self._spacing),
            "floor_loss": (15 / DB, 1.0),
            "room_loss": (6 / DB, 1.0),
            "level": (level, 3.0),
            "gains": (np.zeros(count), priors.gain),
            "powers": (np.zeros(sources), priors.power),
            "backgrounds": (self._background, background_width),
            "coupling": (0.5, 0.4),
            "log_noise": (np.log(noise), 0.2 if self._scale.censored else 1.0),
            "noises": (np.zeros(count), priors.noise * (0.2 if self.alike else 1 if self._scale.censored else 2)),
            "log_shading": (np.log(0.4), 0.7),
            "limit_rise": (0.0, priors.limit * (self._scale.censored and not given.get("sensors.limit"))),
            "reception": (1.5, 1.0),
            "receptions": (np.zeros(count), priors.reception),
            "shifts": (np.zeros((count, 2)), 0.0 if placed else priors.place * self._spacing),
        }
        for name, (parameter, convert) in _GIVEN.items():
            if parameter in given:
                means_and_widths[name] = convert(given[parameter]), 0.0
        self._means = {name: torch.as_tensor(np.array(mean, float)) for name, (mean, _) in means_and_widths.items()}
        self._widths = {name: width for name, (_, width) in means_and_widths.items()}
        self.vector = np.zeros(sum(mean.numel() for mean in self._means.values()))
        self.evidence = -np.inf

    @property
    def limit(self) -> Array:
        """(S,) the level at which a sensor logs half of what it would of a strong signal."""
        return self._first_limit + float(self.unknowns()["limit_rise"])

    def unknowns(self, vector: Tensor | None = None) -> Unknowns:
        vector = torch.from_numpy(self.vector) if vector is None else vector
        parts = vector.split([mean.numel() for mean in self._means.values()])
        pairs = zip(self._means.items(), parts, strict=True)
        return {name: mean + self._widths[name] * part.view(mean.shape) for (name, mean), part in pairs}

    def score(self, unknowns: Unknowns, draws: Draws, rows: Any = slice(None), doubt: float = 0.0) -> Score:
        """The likelihood of these visits' draws. `doubt` is the variance of a visit's own log power."""
        likelihood, heard, missed = self._assembled(unknowns, draws, rows)
        places = likelihood.places(draws.positions, draws.floors)
        # A target that was absent sends nothing.
        log_power = unknowns["powers"][draws.sources[:, :1, None]] - 70 * draws.positions[:, :1].isnan()
        places = places._replace(x=places.x.nan_to_num(), y=places.y.nan_to_num())
        variance = torch.full_like(log_power[..., :1], doubt) + self._shading(unknowns) ** 2
        score = likelihood.score(places, heard, missed, log_power, variance)
        # These terms do not depend on the place, and so a filter leaves them out.
        by_sensor = self._reception(unknowns).log() * self.censored - self._noise(unknowns).log()
        constant = heard.weight[0] * by_sensor[heard.sensors.row.long()]
        return score._replace(log_likelihood=score.log_likelihood + constant.sum(1, keepdim=True))

    def solve(self, draws: Draws, weights: Array, steps: int) -> None:
        """Maximise the posterior, in which each visit's likelihood is its mean over the draws, and has a weight.

        For places that are not known, this is Monte Carlo maximum likelihood (Geyer and Thompson 1992).
        """
        weight, (margins, counts) = torch.from_numpy(weights), self._margins(weights)
        heavy = torch.cat([torch.full((m.numel(),), name in ("gains", "powers")) for name, m in self._means.items()])

        def cost(flat: Array) -> tuple[float, Array]:
            vector = torch.tensor(flat / 10, requires_grad=True)
            unknowns = self.unknowns(vector)
            ratios = self.score(unknowns, draws).log_likelihood - draws.log_likelihood
            prior = torch.where(heavy, 2 * torch.log1p(vector.square() / 3), vector.square() / 2).sum()
            total = prior - weight @ ratios[:, 0].logsumexp(1)
            if self._widths["limit_rise"]:
                # Each reading that was logged says that the limit is not far above it.
                softness = SOFTNESS * unknowns["log_noise"].exp()
                total = total - counts @ log_ndtr((margins - unknowns["limit_rise"]) / softness)
            total.backward()
            assert vector.grad is not None
            return (total.item(), vector.grad.nan_to_num().numpy() / 10) if total.isfinite() else (1e300, 0 * flat)

        found = minimize(
            cost, 10 * self.vector, jac=True, method="L-BFGS-B", options={"maxfun": steps, "maxcor": 30, "ftol": 1e-9}
        )
        self.vector, self.evidence = found.x / 10, -float(found.fun)

    def refitted(self, draws: Draws, weights: Array) -> "LawFit":
        """A copy, fitted under other weights. The transmitters keep their powers, which a tracker finds by itself."""
        other = copy(self)
        other._means = self._means | {"powers": self.unknowns()["powers"]}
        other._widths = self._widths | {"powers": 0.0}
        other.solve(draws, weights, _REFIT_STEPS)
        return other

    def predicted(self, draws: Draws) -> tuple[Array, Array]:
        """(V, S, K) what each sensor gets from each target at the first draw, and the (S,) backgrounds."""
        unknowns = self.unknowns()
        likelihood = self._likelihood(unknowns)
        sensors = self._sensors(unknowns, Sensors(*torch.from_numpy(self._geometry[..., None])))
        positions = torch.cat([draws.positions[..., :1], draws.others.mT], 2)
        places = likelihood.places(positions.nan_to_num(), draws.floors[..., :1].expand(-1, -1, positions.shape[2]))
        signals = (likelihood.log_signal(places, sensors) + unknowns["powers"][draws.sources[:, None]]).exp()
        return (signals * ~positions[:, :1].isnan()).numpy(), self._backgrounds(unknowns).numpy()

    def values(self) -> dict[str, Any]:
        """As parameters. The median sensor has gain 1, and the median transmitter strength 1."""
        unknowns = self.unknowns()
        law, gains = self._likelihood(unknowns).law, self._log_gains(unknowns).numpy()
        dataset = self.visits.dataset
        powers = unknowns["powers"].numpy()[np.unique(dataset.tags) if dataset.names else slice(None)]
        height = float(unknowns["height"])
        values = {
            "signal.amplitude": rounded(np.exp(np.median(gains) + np.median(powers)).clip(1e-99, 1e99)),
            "signal.exponent": rounded(float(law.exponent)),
            "signal.offset": rounded(np.clip(float(law.offset), 1e-9, 1e9)),
            "targets.height": rounded(height if abs(height - self._level) > _LEVEL * self._spacing else self._level, 4),
            "targets.strength_std": rounded(min(float(powers.std()), 10.0), 2),
            "targets.shading": round(min(float(self._shading(unknowns)), 10.0), 2),
            "sensors.gain": rounded(np.exp(gains - np.median(gains)).clip(1e-30, 1e30)),
            "sensors.background": rounded(self._backgrounds(unknowns).numpy(), 8),
            "sensors.noise": rounded(self._noise(unknowns).numpy(), 3),
        }
        if self.censored:
            values["sensors.limit"] = rounded(self.limit if np.ptp(self.limit) else self.limit[:1], 4)
            values["sensors.reception"] = self._reception(unknowns).numpy().round(2).tolist()
        if self._base.storey:
            values["floor.loss_db"] = rounded(min(DB * float(law.floor_loss), 200.0), 3)
        if self._base.rooms is not None:
            values["floor.room_loss_db"] = rounded(min(DB * float(law.room_loss), 200.0), 3)
        if self._widths["shifts"]:
            places = self.visits.dataset.places[:, :2] + unknowns["shifts"].numpy()
            digits = 3 - int(np.floor(np.log10(self._spacing)))
            values["sensors.x"], values["sensors.y"] = places.round(digits).T.tolist()
        return values

    def _tabled(self, model: SensorModel) -> tuple[Tensor, Tensor]:
        """The links that were heard and missed, for sensors of gain 1 and noise 1."""
        visits, count = self.visits, len(self.visits.dataset.ids)
        rows = np.tile(np.arange(count), len(visits))
        fields = model.sensors(rows, visits.origins.reshape(-1, 3), self.origin)
        self._geometry = np.reshape(fields, (-1, len(visits), count))
        self._geometry[2] += model.targets_height
        heard, missed = visits.turns
        precision, weight, silence = link_weights(heard, missed * self.censored, USUAL_SHARE)
        # The noise is unknown here. It is found without bias only if readings and silences are weighted alike.
        weight, ones = weight * precision**2, np.ones_like(weight)
        places = visits.origins[..., :2]
        apart = np.linalg.norm(places - places[np.arange(len(visits)), visits.loudest, None], axis=2)
        near = apart.argsort(axis=1).argsort(axis=1) < _LISTENERS
        alive = heard.any(axis=0)  # A sensor that hears no tag at all says nothing.

        def table(chosen: Mask, *terms: Array) -> Tensor:
            columns = [field[chosen] for field in (*self._geometry, *terms)]
            return torch.from_numpy(packed(chosen.nonzero()[0], len(visits), columns, np.float64))

        silent = (silence > 0) & alive & (near | (heard > 0))
        limits = ones * self._first_limit
        return table(heard > 0, visits.values, ones, weight), table(silent, limits, ones, ones, silence)

    def _margins(self, weights: Array) -> tuple[Tensor, Tensor]:
        """A histogram of how far the readings lie above the first limit, each with its weight in the likelihood."""
        visits, dataset = self.visits, self.visits.dataset
        precision, share, _ = link_weights(*visits.turns, USUAL_SHARE)
        each = weights[:, None] * share * precision**2 / visits.turns[0].clip(1)
        margins = (dataset.values - self._first_limit[dataset.sensors]).clip(-10, 60).round()
        margins, which = np.unique(margins, return_inverse=True)
        return torch.from_numpy(margins), torch.from_numpy(
            np.bincount(which, each[visits.of_readings, dataset.sensors])
        )

    def _first_guess(self, exponent: float) -> tuple[Array, float, float]:
        """The (S,) backgrounds, the log level at the sensors' spacing, and the noise.

        A target is usually about half that spacing from the sensor that hears it best.
        """
        visits, dataset, scale = self.visits, self.visits.dataset, self._scale
        background = scale.amplitude(dataset.quantiles(dataset.values, 0.2)) * self.floored
        if scale.censored:
            background *= 0.7  # The faintest readings in dB still hold some signal.
        excess = np.where(visits.turns[0] > 0, scale.amplitude(visits.values) - background, -np.inf).max(axis=1)
        usual = np.median(excess[excess > 0]) if (excess > 0).any() else np.abs(background).max() or 1.0
        white = float(np.sqrt(np.median(white_variances(dataset))))
        if scale.censored:
            noise = float(np.clip(1.3 * white, 3.0, 5.0))
        else:
            noise = 1.0 if scale.poisson else max(white, 0.05 * usual)
        if not scale.signed:
            background = background.clip(1e-3 * usual)
        return background, float(np.log(usual) + exponent * np.log(0.5)), noise

    def _assembled(self, unknowns: Unknowns, draws: Draws, rows: Any) -> tuple[Likelihood, Heard, Missed]:
        likelihood = self._likelihood(unknowns)
        heard, missed = unpacked(*(table[:, rows].to(draws.positions.dtype) for table in self._tables))
        noise, reception = self._noise(unknowns), self._reception(unknowns)

        def fitted(sensors: Sensors) -> Sensors:
            """The other summed targets are part of the background."""
            sensors = self._sensors(unknowns, sensors)
            if not draws.others.shape[1]:
                return sensors
            others = likelihood.places(draws.others.mT.nan_to_num(), draws.floors[..., :1])
            log_signals = likelihood.log_signal(others, sensors) + unknowns["powers"][draws.sources[:, None, 1:]]
            signals = log_signals.exp() * ~draws.others.mT[:, :1].isnan()
            return sensors._replace(background=sensors.background + signals.sum(2, keepdim=True))

        row = missed.sensors.row.long()
        limit = missed.limit + unknowns["limit_rise"]
        return (
            replace(likelihood, additive=False) if draws.others.shape[1] else likelihood,
            heard._replace(sensors=fitted(heard.sensors), precision=heard.precision / noise[heard.sensors.row.long()]),
            Missed(fitted(missed.sensors), limit, missed.precision / noise[row], reception[row], missed.weight),
        )

    def _likelihood(self, unknowns: Unknowns) -> Likelihood:
        losses = unknowns["floor_loss"].abs(), unknowns["room_loss"].abs()
        law = SignalLaw(unknowns["exponent"].clamp(0.1, 10), unknowns["log_offset"].exp(), *losses)
        return replace(self._base, law=law, additive=not self.floored, independence=1.0)

    def _sensors(self, unknowns: Unknowns, sensors: Sensors) -> Sensors:
        row = sensors.row.long()
        return sensors._replace(
            x=sensors.x + unknowns["shifts"][row, 0],
            y=sensors.y + unknowns["shifts"][row, 1],
            height=sensors.height - unknowns["height"],
            log_gain=self._log_gains(unknowns)[row],
            background=self._backgrounds(unknowns)[row],
        )

    def _log_gains(self, unknowns: Unknowns) -> Tensor:
        """The level is stated at the sensors' spacing, which keeps it from trading off against the exponent."""
        level, law = unknowns["level"], self._likelihood(unknowns).law
        gains = level + unknowns["gains"] - law.log_decay(level.new_tensor(self._spacing))
        if self._scale.signed or not self.floored:
            return gains
        # A receiver that reads everything higher, its own noise too, has a higher gain.
        return gains + unknowns["coupling"] * (unknowns["backgrounds"] - unknowns["backgrounds"].mean())

    def _backgrounds(self, unknowns: Unknowns) -> Tensor:
        return unknowns["backgrounds"] if self._scale.signed else unknowns["backgrounds"].exp() * self.floored

    def _noise(self, unknowns: Unknowns) -> Tensor:
        return (unknowns["log_noise"] + unknowns["noises"] * (not self._scale.poisson)).exp()

    def _shading(self, unknowns: Unknowns) -> Tensor:
        """Summed targets, and those that are no radios, keep their strength."""
        return unknowns["log_shading"].exp() * self._shaded

    def _reception(self, unknowns: Unknowns) -> Tensor:
        return 0.99 * (unknowns["reception"] + unknowns["receptions"]).sigmoid()
