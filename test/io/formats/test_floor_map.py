import numpy as np
import pytest
from PIL import Image

from kviff_ros.core.errors import InputError
from kviff_ros.io.formats.floor_map import read_floor_map, write_floor_map
from kviff_ros.models.floor_plan import FloorPlan

SHADES = np.array([[254, 205, 0], [100, 128, 60]], np.uint8)
TRINARY = [[-1, -1, 100], [0, -1, 100]]


def described(folder, image="map.pgm", **changes):
    fields = {"image": image, "resolution": 0.05, "origin": [-1, 2, 0.5], "negate": 0}
    fields |= {"occupied_thresh": 0.65, "free_thresh": 0.196} | changes
    (folder / "map.yaml").write_text("".join(f"{k}: {v}\n" for k, v in fields.items() if v is not None))
    return folder / "map.yaml"


@pytest.mark.parametrize(
    ("changes", "cells"),
    [
        ({}, TRINARY),
        ({"free_thresh": 0.25}, [[-1, -1, 100], [0, 0, 100]]),
        ({"negate": "true"}, [[-1, -1, -1], [100, 100, 0]]),
        ({"mode": "Scale"}, [[91, 67, 100], [0, 0, 100]]),
        ({"mode": "raw", "negate": 1}, [[100, -1, 60], [-1, -1, 0]]),
    ],
)
def test_modes_and_thresholds(tmp_path, changes, cells):
    Image.fromarray(SHADES).save(tmp_path / "map.pgm")
    plan = read_floor_map(described(tmp_path, **changes))
    assert (plan.cells.tolist(), plan.resolution, plan.origin) == (cells, 0.05, (-1, 2, 0.5))


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA", "P", "LA", "16 bits", "plain"])
def test_every_kind_of_image_gives_the_same_cells(tmp_path, mode):
    image = tmp_path / ("map.pgm" if mode == "plain" else "map.png")
    if mode == "plain":
        pytest.importorskip("PIL", "9.2")
        image.write_text("P2\n# CREATOR: map_saver\n3 2\n255\n254 205 0\n100 128 60\n")
    elif mode == "16 bits":
        Image.fromarray(SHADES.astype(np.uint16) * 257).save(image)
    else:
        Image.fromarray(SHADES).convert(mode).save(image)
    assert read_floor_map(described(tmp_path, image)).cells.tolist() == TRINARY


def test_what_is_not_opaque_is_unknown(tmp_path):
    Image.fromarray(np.array([[[255, 255], [255, 254], [0, 0]]], np.uint8)).save(tmp_path / "map.png")
    assert read_floor_map(described(tmp_path, "map.png", mode="scale")).cells.tolist() == [[0, -1, -1]]


def test_a_written_plan_reads_back(tmp_path):
    write_floor_map(FloorPlan(np.array(TRINARY, np.int8), 0.1, (1, 2, 3)), tmp_path / "floor.yaml")
    plan = read_floor_map(tmp_path / "floor.yaml")
    assert (plan.cells.tolist(), plan.resolution, plan.origin) == (TRINARY, 0.1, (1, 2, 3))


@pytest.mark.parametrize(
    ("changes", "image", "message"),
    [
        ({}, b"P5 8000 8000 255 ", "past the limit"),
        ({}, b"P5 11000 11000 255 ", "past the limit"),
        ({}, b"P5 100000 100000 255 ", "past the limit"),
        ({}, b"P5 30 30 255 abc", "cannot read the image"),
        ({}, b"hello", "not a PGM"),
        ({}, b"P5 1 1 255 \0", "no free cell"),
        ({"image": "other.pgm"}, b"", "other.pgm: No such file"),
        ({"resolution": None}, b"", "resolution"),
        ({"resolution": "0,05"}, b"", "`resolution` must be a number, not 0,05"),
        ({"origin": [0, 0]}, b"", "x, y, yaw"),
        ({"free_thresh": 0.9}, b"", "free_thresh ≤ occupied_thresh"),
        ({"mode": "binary"}, b"", "trinary, scale or raw"),
        ({"negate": "maybe"}, b"", "0 or 1"),
    ],
)
def test_a_bad_map_is_refused_with_its_cause(tmp_path, changes, image, message):
    (tmp_path / "map.pgm").write_bytes(image)
    with pytest.raises(InputError, match=f"map.yaml: .*{message}"):
        read_floor_map(described(tmp_path, **changes))


def test_the_image_in_place_of_its_description(tmp_path):
    with pytest.raises(InputError, match="give the map's YAML"):
        read_floor_map(tmp_path / "map.pgm")
