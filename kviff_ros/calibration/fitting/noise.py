"""How far single readings are from the model, and what part of that belongs to the place: `sensors.fading`."""

from dataclasses import dataclass

import numpy as np
import torch

from kviff_ros.calibration.data.dataset import Dataset
from kviff_ros.calibration.data.visits import white_variances
from kviff_ros.calibration.fitting.locating import Located
from kviff_ros.core.readings import Array

WILD = 5.0  # Standard deviations past which a reading says nothing about the model.
USUAL_LENGTH = 1 / 5  # Of the sensors' spacing: the distance over which the error of a place changes.
_LAGS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # Readings of one link.
_LENGTHS = np.geomspace(1 / 100, 1.5, 40)  # Of the sensors' spacing.
_MOST_SHARE = 0.95
_BORROWED = 12.0  # The visits that the other sensors' noise counts for: sensors differ in it by about a fifth.
_FAULTY = 2.0  # Times the usual noise.


@dataclass(frozen=True, eq=False)
class Misses:
    """(n,) prediction minus reading, the weight that makes each place count alike, and each sensor's (S,) visits.

    Sensors that are `alike` share one noise, but for any that is plainly faulty.
    """

    dataset: Dataset
    gaps: Array
    weights: Array
    looks: Array
    alike: bool

    @classmethod
    def of(cls, located: Located, predicted: tuple[Array, Array], log_gains: Array | float = 0.0) -> "Misses":
        """Under a law's `predicted` signals and backgrounds, with (V, S) gains of a map on top of them."""
        visits, (signals, backgrounds) = located.fit.visits, predicted
        means = signals.sum(axis=2) + signals.max(axis=2) * np.expm1(log_gains) + backgrounds
        dataset, of_readings = visits.dataset, visits.of_readings
        gaps = dataset.scale.gap(
            torch.from_numpy(means[of_readings, dataset.sensors]), torch.from_numpy(dataset.values)
        )
        weights = (located.weights / np.bincount(of_readings))[of_readings]
        if not dataset.scale.signed:  # Readings of the background alone scatter little, and say as little of a place.
            weights = weights * (1 - backgrounds / means)[of_readings, dataset.sensors] ** 2
        return cls(dataset, gaps.numpy(), weights + 1e-12, located.weights @ (visits.turns[0] > 0), located.fit.alike)

    @property
    def noise(self) -> Array:
        """(S,) the root mean square without the wild readings. A sensor with few of its own borrows from the rest."""
        dataset = self.dataset
        rough = dataset.quantiles(np.abs(self.gaps), 0.9) / 1.645  # That quantile of a half-normal.
        weights = self.weights * (np.abs(self.gaps) <= WILD * rough[dataset.sensors])
        total, squares = (np.bincount(dataset.sensors, part, len(rough)) for part in (weights, weights * self.gaps**2))
        own = np.log(squares / (total + 1e-300) + 1e-300)
        # Sensors on the linear scale can differ by any factor.
        usual, borrowed = np.log(squares.sum() / total.sum() + 1e-300), _BORROWED
        if dataset.scale.signed:
            usual, borrowed = np.median(own[total > 0]), 1e-3
        looks = self.looks * (total > 0)
        least = 1.0 if dataset.scale.poisson else 1e-6 * np.quantile(np.abs(dataset.values), 0.8) or 1e-12
        excess = (own - usual) * looks / (looks + borrowed) / 2
        if self.alike:
            excess = excess * (excess > np.log(_FAULTY))
        return np.exp(usual / 2 + excess).clip(least)

    @property
    def standardised(self) -> Array:
        return (self.gaps / self.noise[self.dataset.sensors]).clip(-WILD, WILD)

    def fading(self, averaged: bool) -> tuple[float, float]:
        """The share and the length of share · exp(−moved / length), fitted to the products of a link's errors.

        Where the targets only stand still, or their places are not known, the length is the usual one. Readings that
        are `averaged` have next to no noise but that of the place.
        """
        dataset, noise = self.dataset, self.noise
        if dataset.scale.poisson:  # All that Poisson's noise does not explain.
            return min(1 - float(np.median(noise)) ** -2, _MOST_SHARE), USUAL_LENGTH * dataset.spacing
        if not dataset.present.any(axis=1).all():
            white = 0.0 if averaged else float(np.median(white_variances(dataset) / noise**2))
            return float(np.clip(1 - white, 0.3 * dataset.scale.censored, 0.9)), USUAL_LENGTH * dataset.spacing
        order, continues = dataset.links
        links, z = (~continues).cumsum(), self.standardised[order].clip(-3, 3)
        z /= np.sqrt(np.mean(z**2)) or 1.0
        offsets = np.nan_to_num(dataset.targets - dataset.origins[:, None, :2])[order] / dataset.spacing
        products, moved = [np.zeros(1)], [np.zeros(1)]
        for lag in _LAGS:
            same = links[lag:] == links[:-lag]
            products.append((z[lag:] * z[:-lag])[same])
            moved.append(np.linalg.norm(offsets[lag:] - offsets[:-lag], axis=2).max(axis=1)[same])
        bins = np.searchsorted(_LENGTHS, np.concatenate(moved))
        counts = np.bincount(bins)
        correlations, apart = (np.bincount(bins, np.concatenate(part)) / counts.clip(1) for part in (products, moved))
        near = counts[apart < 2 * USUAL_LENGTH] @ (apart[apart < 2 * USUAL_LENGTH] > _LENGTHS[0])
        lengths = _LENGTHS if near > 0.02 * counts.sum() else np.array([USUAL_LENGTH])
        curves = np.exp(-apart / lengths[:, None])
        shares = ((curves * counts) @ correlations / (curves**2 @ counts + len(z) / 20)).clip(0, _MOST_SHARE)
        best = ((shares[:, None] * curves - correlations) ** 2 @ counts).argmin()
        # Errors have several lengths at once, and the one that is found differs tenfold from walk to walk.
        return float(shares[best]), float(np.sqrt(lengths[best] * USUAL_LENGTH) * dataset.spacing)


def noise_factors(law: Misses, mapped: Misses, from_readings: Array, from_nodes: Array) -> Array:
    """The factor on the `mapped` noise at each node, which grows to the `law`'s with the distance from any visit.

    Its least value and the length over which it grows are those under which the held-out errors are likeliest.
    """
    squares, far = mapped.standardised**2, max(float(np.median(law.noise / mapped.noise)) ** 2, 1.0)
    lengths = law.dataset.spacing * np.geomspace(0.03, 2, 10)

    def variances(distances: Array, near: float, length: float) -> Array:
        return far - (far - near) * np.exp(-distances / length)

    def cost(shape: tuple[float, float]) -> float:
        expected = variances(from_readings, *shape)
        return float(mapped.weights @ (squares / expected + np.log(expected)))

    best = min(((near, length) for near in np.linspace(0.5, 1, 6) for length in lengths), key=cost)
    return np.sqrt(variances(from_nodes, *best))
