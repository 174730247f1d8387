import numpy as np
import pytest
from calibration_walks import LAWS, Walk, loops, shadows
from scipy.interpolate import RegularGridInterpolator

from kviff_ros.calibration.fitting import kriging
from kviff_ros.calibration.fitting.selection import choose_law, choose_map

OPEN_FIELD = {"signal.exponent": 2.6, "signal.offset": 0.4, "targets.height": 0.0}


@pytest.fixture(autouse=True)
def coarse(monkeypatch):
    monkeypatch.setattr(kriging, "_WALKED_NODES", 150)


def layer(values, name, sensor=0):
    """A layer of the written map as a function of (n, 2) points, by the layout that its parameters declare."""
    rows, columns = values["map.shape"]
    x, y = (values["map.origin"][axis] + values["map.spacing"] * np.arange(n) for axis, n in enumerate((columns, rows)))
    return RegularGridInterpolator((x, y), np.reshape(values[name], (-1, rows, columns))[sensor].T)


@pytest.mark.parametrize("scale", LAWS)
def test_no_map_is_made_of_plain_noise(scale):
    plain = choose_law(Walk(scale, frames=250).dataset(), {"targets.height": 0.0})
    assert choose_map(plain) is plain


def test_no_map_is_made_of_errors_that_follow_the_time_and_not_the_place():
    walk = Walk("db")
    white = np.random.default_rng(5).normal(size=(walk.frames + 7, 9))
    walk.values += sum(white[shift : shift + walk.frames] for shift in range(8))
    plain = choose_law(walk.dataset(), OPEN_FIELD)
    assert choose_map(plain) is plain


@pytest.mark.parametrize("strengths", [(1.0,), (1.0, 1.0)], ids=["one target", "two"])
def test_the_map_finds_the_simulated_shadows(strengths):
    walk = Walk("db", strengths=strengths, shadow_db=shadows, law={"background": np.zeros(9)})
    values = choose_map(choose_law(walk.dataset(), OPEN_FIELD)).whole.values()
    points = np.random.default_rng(0).normal(walk.paths[0], 0.15)
    for sensor in (0, 4, 7):
        assert np.std(layer(values, "map.gain_db", sensor)(points) - shadows(sensor, points)) < 0.8  # Of 2 dB.


def test_away_from_the_walk_the_map_fades_and_the_noise_grows():
    def ring(times, phase):
        return 5 + (4.5 + 0.5 * np.sin(0.043 * times))[:, None] * np.stack([np.cos(times / 9), np.sin(times / 9)], 1)

    def partly(times, phase):  # A second route, walked once, shows what an unmapped place costs.
        return np.where((times < times[-60])[:, None], ring(times, phase), 5 + 0.5 * (loops(3 * times) - 5))

    walk = Walk("db", path=partly, shadow_db=shadows, law={"background": np.zeros(9)})
    values = choose_map(choose_law(walk.dataset(), OPEN_FIELD)).whole.values()
    gains = np.reshape(values["map.gain_db"], (9, *values["map.shape"]))
    assert np.abs(gains).max() > 2
    assert not gains[:, [0, -1]].any() and not gains[:, :, [0, -1]].any()
    on_the_walk, in_a_corner = layer(values, "map.noise_factor")([[9.5, 5.0], [-1.5, -1.5]])
    assert in_a_corner > 1.3 * on_the_walk


@pytest.mark.parametrize("layers", [3, 12, 300])
def test_the_map_stays_small_enough_for_a_parameter_file(layers):
    grid = kriging.Grid.around(np.linspace([0.0, 0.0], [100.0, 60.0], 20), layers)
    assert 20_000 < layers * len(grid.nodes) < 50_000
