import numpy as np
import pytest
from live_support import table
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from PIL import Image

from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.plots.floor import draw_floor
from kviff_ros.plots.scene import movie
from kviff_ros.plots.scene.figure import Scene
from kviff_ros.plots.scene.history import Moment
from kviff_ros.plots.style import target_colour

SENSORS = np.array([(x, y) for x in (-4.0, 0.0, 4.0) for y in (-4.0, 0.0, 4.0)])


def frame(time, ids, origin=(0, 0)):
    """Clouds 0.02 wide in a field 8 wide."""
    positions = np.array([(i - 2, time) for i in ids], float).reshape(-1, 2) + origin
    particles = [np.random.default_rng(int(time * 10)).normal(position, 0.005, (200, 2)) for position in positions]
    targets = table(None, positions, time, 0.005**2 * np.eye(2), ids)
    truth = {str(i): position + 0.003 for i, position in zip(ids, positions, strict=True)}
    return Moment(time, targets, particles, SENSORS + origin, np.arange(9.0), truth=truth)


def widths(image, ids):
    """How many pixels wide each target's colour is spread where the close-ups are."""
    pixels = np.asarray(image.convert("RGB")) / 255
    panels = pixels[int(0.1 * image.height) : int(0.63 * image.height), int(0.555 * image.width) :]
    near = [np.abs(panels - to_rgb(target_colour(target))).max(axis=2) < 0.05 for target in ids]
    return [int(mask.any(axis=0).sum()) for mask in near]


@pytest.mark.parametrize("origin", [(0, 0), (500_000, 5_400_000)])
def test_a_tiny_cloud_fills_its_close_up(tmp_path, origin):
    scene = Scene()
    scene.add(frame(0.0, [0, 1, 2], origin))
    scene.save(tmp_path / "scene.png")
    *shown, absent = widths(Image.open(tmp_path / "scene.png"), range(4))
    assert min(shown) > 130 and absent == 0  # The panel's title alone is about 80 wide.


def test_a_target_keeps_its_panel_while_others_come_and_go():
    scene, titles = Scene(), []
    for time, ids in enumerate([[], [0, 1], [1], [1, 2]]):
        scene.add(frame(time, ids))
        scene.draw()
        titles.append([axes.texts[0].get_text() for axes in scene.figure.axes if not axes.xaxis.get_visible()])
    assert titles == [[""], ["Target 0", "Target 1"], ["", "Target 1"], ["Target 2", "Target 1"]]


def test_names_are_not_taken_for_formulas(tmp_path):
    scene = Scene(title=r"$\nosuch{$ a", unit=r"$\bad$", value_label="$x^$")
    scene.add(frame(0.0, [0]))
    scene.save(tmp_path / "scene.svg")
    assert "nosuch" in (tmp_path / "scene.svg").read_text()


@pytest.mark.filterwarnings("error")
def test_nothing_at_all_and_a_collapsed_cloud_can_be_drawn(tmp_path):
    scene = Scene()
    scene.save(tmp_path / "empty.png")
    scene.add(Moment(0.0, table(None, [(0, 0)], covariance=0.0), [np.zeros((5, 2))], SENSORS, np.full(9, np.nan)))
    scene.save(tmp_path / "point.png")
    assert widths(Image.open(tmp_path / "empty.png"), [0]) == [0] != widths(Image.open(tmp_path / "point.png"), [0])


def test_a_gif_drops_pictures_to_fit_and_still_ends_on_the_last_frame(tmp_path, monkeypatch):
    monkeypatch.setattr(movie, "MOST_BYTES", 70_000)
    film = movie.Movie(Scene())
    for step in range(12):
        film.add(frame(step / 10, [0] if step < 11 else [1]))
    film.save(tmp_path / "run.gif")
    gif = Image.open(tmp_path / "run.gif")
    assert (tmp_path / "run.gif").stat().st_size <= 70_000 and 1 < gif.n_frames < 12
    assert [width > 80 for width in widths(gif, [0, 1])] == [True, False]
    gif.seek(gif.n_frames - 1)
    assert [width > 80 for width in widths(gif, [0, 1])] == [False, True]
    assert gif.convert("RGB").getpixel((0, 0)) == (255, 255, 255)


def test_a_turned_plan_is_drawn_where_it_lies_and_leaves_the_view_alone():
    cells = np.zeros((2000, 1000), np.int8)
    cells[:, 500:] = 100  # From x = −2 to 0 and y = 0.5 to 1, once it is turned.
    canvas = FigureCanvasAgg(Figure(constrained_layout=True))
    axes = canvas.figure.add_subplot(xlim=(-3, 3), ylim=(-3, 3))
    draw_floor(axes, FloorPlan(cells, 0.001, (0, 0, np.pi / 2)))
    canvas.draw()
    places = axes.transData.transform([(-1.9, 0.6), (-0.1, 0.9), (-1, 0.4), (0.1, 0.7), (-1, 1.1)]).astype(int)
    shades = np.asarray(canvas.buffer_rgba())[::-1][places[:, 1], places[:, 0], 0]
    assert (shades < 200).tolist() == [True, True, False, False, False] and axes.get_xlim() == (-3, 3)
