"""The signal law on its three scales, and the ways in which a reading finds its sensor."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.interpolate import RegularGridInterpolator
from tracking_support import GRID, IDS, errors, frames, positions, signal, site, track, walk

from kviff_ros import Readings
from kviff_ros.core import limits
from kviff_ros.core.faults import Faults
from kviff_ros.intake.sensors.registry import SensorRegistry
from kviff_ros.models.gain_map import GainMap
from kviff_ros.models.scan_likelihood import ScanLikelihood
from kviff_ros.models.sensor_model import SensorModel

NO_LAYOUT = {"sensors__ids": (), "sensors__x": (), "sensors__y": ()}
TARGETS = np.array([[0.3, -1.2], [2.0, 2.0]])


def residual(parameters, values, targets=TARGETS, strengths=(1.0, 2.0)):
    layout, at = SensorRegistry(parameters, Faults()), torch.as_tensor(targets)[None]
    mapped = GainMap(parameters, at.device) if parameters["map.shape"] else None
    likelihood = ScanLikelihood(SensorModel(parameters), layout.locate(Readings(0.0, values))[0], mapped, at)
    strengths = torch.tensor([strengths], dtype=torch.float64)
    searched = likelihood.residual((likelihood.decay(at) * strengths[..., None]).sum(1))
    if mapped is None:  # The filter's own residuals take a shorter way, in float32.
        np.testing.assert_allclose(likelihood.evidence(at, strengths), searched, atol=1e-4)
    return searched[0].numpy()


@pytest.mark.parametrize("exponent", [1.0, 1.7, 2.0])
@pytest.mark.parametrize("scale", ["linear", "db"])
def test_the_law_has_gains_backgrounds_heights_and_strengths(exponent, scale):
    gain, background, z = np.random.default_rng(0).uniform(0.5, 2, (3, 25))
    mean = gain * signal(TARGETS, np.column_stack([GRID[:, :2], z]), [1, 2], exponent, 0.4) + background
    law = {"sensors__gain": gain, "sensors__background": background, "sensors__z": z, "targets__height": 0.4}
    parameters = site(signal__exponent=exponent, sensors__scale=scale, sensors__noise=0.5, **law)
    np.testing.assert_allclose(
        residual(parameters, (10 * np.log10(mean) if scale == "db" else mean) - 1), 2.0, atol=1e-4
    )


def test_the_residual_of_counts_gives_the_poisson_likelihood():
    counts, elsewhere = np.arange(25.0) % 7, TARGETS + 0.5
    first, second = (np.square(residual(site(sensors__scale="counts"), counts, at)) / 2 for at in (TARGETS, elsewhere))
    exact = [stats.poisson.logpmf(counts, signal(at, strengths=[1, 2])) for at in (TARGETS, elsewhere)]
    np.testing.assert_allclose(second - first, exact[0] - exact[1], atol=1e-4)


def test_the_map_is_interpolated_per_sensor_and_scales_the_noise():
    gains = np.random.default_rng(0).normal(0, 3, (25, 3, 4))
    grid = {"map__origin": (-3, -2), "map__spacing": 2.0, "map__shape": (3, 4), "map__noise_factor": np.full(12, 4.0)}
    parameters = site(sensors__scale="db", sensors__noise=1.0, map__gain_db=gains.ravel(), **grid)
    above = RegularGridInterpolator(([-2, 0, 2], [-3, -1, 1, 3]), gains.transpose(1, 2, 0))(TARGETS[0, ::-1])[0]
    found = residual(parameters, 10 * np.log10(signal(TARGETS[:1])), TARGETS[:1], (1.0,))
    np.testing.assert_allclose(found, above / 4, atol=1e-9)


def test_where_a_map_varies_the_noise_the_likelihood_is_still_the_gaussians():
    grid = {
        "map__origin": (0, 0),
        "map__shape": (2, 2),
        "map__noise_factor": (1, 3, 1, 3),
        "map__gain_db": np.zeros(100),
    }
    parameters, values = site(sensors__noise=0.5, **grid), signal(TARGETS[:1])
    layout, at = SensorRegistry(parameters, Faults()), torch.tensor([[[0.25, 0.5]], [[1.0, 0.5]]], dtype=torch.float64)
    likelihood = ScanLikelihood(
        SensorModel(parameters), layout.locate(Readings(0.0, values))[0], GainMap(parameters, at.device), at
    )
    found = -likelihood.evidence(at, torch.ones(2, 1).double()).square().sum(1) / 2
    exact = [stats.norm.logpdf(values, signal(at[n].numpy()), std).sum() for n, std in enumerate((0.75, 1.5))]
    assert float(found[0] - found[1]) == pytest.approx(exact[0] - exact[1])


def test_poisson_counts_are_tracked_with_honest_ellipses():
    path, random = walk([[1, 1], [-2, -2]], 80), np.random.default_rng(0)
    readings = [
        Readings(0.1 * k, random.poisson(3 * signal(at, exponent=2) + 0.5).astype(float)) for k, at in enumerate(path)
    ]
    law = {"sensors__scale": "counts", "sensors__gain": 3.0, "sensors__background": 0.5, "signal__exponent": 2.0}
    estimates, tracker = track(site(targets__count=2, motion__noise=0.16, filter__particles=300, **law), readings)
    error, stated = errors(estimates, path)[5:], [np.trace(t.covariance) for one in estimates[5:] for t in one.targets]
    assert error.mean() < 0.15
    assert 0.6 < error.mean() / np.sqrt(stated).mean() < 1.3
    assert not tracker.status().faulty
    assert "stuck sensor" not in tracker.faults.counts


@pytest.mark.parametrize(
    ("layout", "name"),
    [
        ({}, lambda one: replace(one, ids=None)),
        ({}, lambda one: replace(one, ids=tuple(range(25)))),
        ({}, lambda one: Readings(one.time, one.values[::-1], None, GRID[::-1] + 1e-8)),
        ({}, lambda one: Readings(one.time, one.values[::-1], IDS[::-1])),
        ({"sensors__ids": [f"{100 + n:06d}" for n in range(25)]}, lambda one: replace(one, ids=tuple(range(100, 125)))),
        (NO_LAYOUT, lambda one: replace(one, positions=GRID)),
    ],
)
def test_every_way_of_naming_the_sensors_gives_the_same_track(layout, name):
    readings = frames(walk([1, 1], 4))
    found, expected = track(site(**layout), map(name, readings))[0], track(site(), readings)[0]
    np.testing.assert_allclose([one.state for one in found], [one.state for one in expected], atol=1e-6)


@pytest.mark.parametrize("named", [True, False])
def test_sensors_may_move(named, monkeypatch):
    monkeypatch.setattr(limits, "SENSORS", 60)  # Unnamed ones soon pass this, and the oldest must make room.
    path, places = walk([1, 1], 12), [GRID + np.array([0.11 * k, 0.07 * k, 0]) for k in range(12)]
    readings = [Readings(0.1 * k, signal(path[k], at), IDS if named else None, at) for k, at in enumerate(places)]
    estimates, tracker = track(site(**NO_LAYOUT), readings)
    assert errors(estimates, path).max() < 0.01
    assert not tracker.faults.counts


@pytest.mark.parametrize(("accept", "used"), [(True, 25), (False, 20)])
def test_a_sensor_that_is_not_in_the_layout_joins_only_if_allowed(accept, used):
    known = {"sensors__ids": IDS[:20], "sensors__x": GRID[:20, 0], "sensors__y": GRID[:20, 1]}
    readings = [replace(one, positions=GRID) for one in frames(walk([1, 1], 2))]
    assert len(track(site(sensors__accept_new=accept, **known), readings)[0][-1].sensor_ids) == used


def test_sensors_on_one_mast_are_told_apart_by_height():
    mast = site(sensors__ids=("low", "high"), sensors__x=(1, 1), sensors__y=(2, 2), sensors__z=(1, 5))
    frame, _ = SensorRegistry(mast, Faults()).locate(
        Readings(0.0, np.ones(2), None, np.array([[1.0, 2, 5], [1, 2, 1]]))
    )
    assert frame.rows.tolist() == [1, 0]


@pytest.mark.parametrize("known", [True, False])
def test_moving_the_site_millions_of_metres_moves_the_tracks_with_it(known):
    path, shift = walk([[1, 1], [-2, 3]], 15), np.array([500_000.0, 5_400_000.0])
    tracks = []
    for offset in (0 * shift, shift):
        moved = {"sensors__x": GRID[:, 0] + offset[0], "sensors__y": GRID[:, 1] + offset[1]}
        start = (path[0] + offset).ravel() if known else ()
        estimates = track(site(targets__count=2, targets__initial_state=start, **moved), frames(path))[0]
        tracks.append([np.sort(positions(estimate) - offset, axis=0) for estimate in estimates])
    np.testing.assert_allclose(*tracks, atol=1e-5 if known else 2e-3)
