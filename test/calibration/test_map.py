import numpy as np
import pytest
from calibration_walks import LAWS, OPEN_FIELD, PLACES, Walk, loops, shadows
from scipy.interpolate import RegularGridInterpolator

from kviff_ros.calibration.fitting import mapping
from kviff_ros.io.formats.floor_map import write_floor_map
from kviff_ros.models.floor_plan import FloorPlan


@pytest.fixture(autouse=True)
def coarse(monkeypatch):
    monkeypatch.setattr(mapping, "_PLACES", 200)


def layer(values, name, sensor=0):
    """A layer of the written map as a function of (n, 2) points, by the layout that its parameters declare."""
    rows, columns = values["map.shape"]
    x, y = (values["map.origin"][axis] + values["map.spacing"] * np.arange(n) for axis, n in enumerate((columns, rows)))
    return RegularGridInterpolator((x, y), np.reshape(values[name], (-1, rows, columns))[sensor].T)


@pytest.mark.parametrize("scale", LAWS)
def test_no_map_is_made_of_plain_noise(scale):
    assert not any(Walk(scale, frames=250).fitted({"targets.height": 0.0}).values.get("map.gain_db", ()))


def test_no_map_is_made_of_errors_that_follow_the_time_and_not_the_place():
    walk = Walk("db")
    white = np.random.default_rng(5).normal(size=(walk.frames + 7, 9))
    walk.values += sum(white[shift : shift + walk.frames] for shift in range(8))
    assert not any(walk.fitted(OPEN_FIELD).values.get("map.gain_db", ()))


@pytest.mark.parametrize("strengths", [(1.0,), (1.0, 1.0)], ids=["one target", "two"])
def test_the_map_finds_the_simulated_shadows(strengths):
    walk = Walk("db", strengths=strengths, shadow_db=shadows, law={"background": np.zeros(9)})
    values = walk.fitted(OPEN_FIELD).values
    points = np.random.default_rng(0).normal(walk.paths[0], 0.15)
    for sensor in (0, 4, 7):
        # Of 2 dB. Of summed targets, a sensor's map is learnt only where a target was the loudest.
        assert (
            np.std(layer(values, "map.gain_db", sensor)(points) - shadows(sensor, points))
            < (0.8, 1.8)[len(strengths) - 1]
        )


def ring(times, phase=0.0):
    return 5 + (3.5 + 0.2 * np.sin(0.043 * times))[:, None] * np.stack([np.cos(times / 9), np.sin(times / 9)], 1)


def test_the_map_fades_at_its_border_and_prefers_a_route_that_is_kept_to():
    walk = Walk("db", path=ring, shadow_db=shadows, law={"background": np.zeros(9)})
    values = walk.fitted(OPEN_FIELD).values
    gains = np.reshape(values["map.gain_db"], (9, *values["map.shape"]))
    assert np.abs(gains).max() > 2 and gains.size < 1.35 * 60_000  # It has to fit in a parameter file.
    assert not gains[:, [0, -1]].any() and not gains[:, :, [0, -1]].any()
    on_the_route, in_the_middle = layer(values, "map.visits")([[8.5, 5.0], [5.0, 5.0]])
    assert on_the_route > 0.7 and 0.01 < in_the_middle < 0.2


def test_a_route_that_is_walked_once_is_not_preferred():
    def spiral(times, phase):
        turned = np.sqrt(times - 999)
        return 5 + 0.3 * turned[:, None] * np.stack([np.cos(turned), np.sin(turned)], 1)

    def pattern(sensor, points):
        return 4 * np.sin(0.4 * points[:, 0] + sensor) * np.cos(0.4 * points[:, 1])

    values = Walk("db", path=spiral, shadow_db=pattern).fitted(OPEN_FIELD).values
    assert any(values["map.gain_db"])
    assert layer(values, "map.visits")(np.random.default_rng(0).uniform(2, 8, (200, 2))).min() > 0.9


def test_an_antennas_pattern_is_carried_along_its_rays_to_places_never_walked():
    def lobes(sensor, points):
        return 4 * np.cos(2 * np.arctan2(*(points - PLACES[sensor, :2]).T) + sensor)

    walk = Walk("db", path=ring, shadow_db=lobes, law={"background": np.zeros(9)})
    values = walk.fitted(OPEN_FIELD).values
    inside = 5 + 0.5 * (walk.paths[0] - 5)  # Half way from the ring to the sensor at its centre.
    assert np.std(layer(values, "map.gain_db", 4)(inside) - lobes(4, inside)) < 1.4  # Of 2.8 dB.


def test_a_walls_loss_is_carried_to_places_never_walked(tmp_path):
    def wall(sensor, points):
        return -6.0 * ((points[:, 0] > 6.5) != (PLACES[sensor, 0] > 6.5))

    def southern(times, phase):
        return loops(times) * [1, 0.4]

    cells = np.zeros((48, 48), np.int8)
    cells[:, 30] = 100
    write_floor_map(FloorPlan(cells, 0.25, (-1.0, -1.0, 0.0)), tmp_path / "floor.yaml")
    walk = Walk("db", 300, path=southern, shadow_db=wall, law={"background": np.zeros(9)})
    values = walk.fitted(OPEN_FIELD | {"floor.map": str(tmp_path / "floor.yaml")}).values
    before, behind = layer(values, "map.gain_db", 6)([[5.0, 9.0], [8.0, 9.0]])
    assert before - behind == pytest.approx(6, abs=1.5)
