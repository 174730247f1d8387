"""A floor plan as Nav2's map_server keeps it: a YAML file and an image."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from kviff_ros.core.errors import InputError
from kviff_ros.core.readings import Mask
from kviff_ros.io.formats.yaml_text import read_entries
from kviff_ros.models.floor_plan import MOST_CELLS, FloorPlan, check_plan_size

_MODES = ("trinary", "scale", "raw")
_SWITCH = dict.fromkeys(("1", "true", "yes", "on", "y"), True) | dict.fromkeys(("0", "false", "no", "off", "n"), False)
_IMAGES = (".pgm", ".png", ".bmp", ".ppm", ".pbm", ".jpg", ".jpeg", ".tif", ".tiff")
_FORMATS = ("PPM", "PNG", "BMP", "JPEG", "TIFF", "GIF")  # Pillow's names; others would start outside programs.


def read_floor_map(path: Path | str) -> FloorPlan:
    """The grid that map_server would publish. An image past the limit is refused before it is decoded."""
    path = Path(path).expanduser()
    if path.suffix.lower() in _IMAGES:
        raise InputError(f"{path} is an image; give the map's YAML file, which names it and says where it lies")
    fields = {".".join(entry.keys): entry.value for entry in read_entries(path)}
    try:
        image, mode = _text(fields, "image"), _text(fields, "mode", "trinary").lower()
        if mode not in _MODES:
            raise InputError(f"mode must be trinary, scale or raw, not {mode:.60}")
        (resolution,), (x, y, yaw) = _numbers(fields, "resolution", 1), _numbers(fields, "origin", 3)
        by_shade = _occupancy_by_shade(fields, mode)
        shades, opaque = _read_image(path.parent / image)
        cells = by_shade[shades]
        if opaque is not None and mode != "raw":
            cells[~opaque] = -1
            if not opaque.all() and not (cells == 0).any():
                raise InputError(f"{image} is transparent, which counts as unknown, not free; save it on white")
        return FloorPlan(np.ascontiguousarray(cells[::-1]), resolution, (x, y, yaw))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def write_floor_map(plan: FloorPlan, path: Path) -> None:
    """Write the YAML file, and a PGM image of the same name beside it, with map_saver's three shades."""
    shades = np.where(plan.free, 254, np.where(plan.cells < 0, 205, 0)).astype(np.uint8)
    Image.fromarray(shades[::-1]).save(path.with_suffix(".pgm"))
    place = f"resolution: {float(plan.resolution)}\norigin: {[float(value) for value in plan.origin]}\n"
    shading = "mode: trinary\nnegate: 0\noccupied_thresh: 0.65\nfree_thresh: 0.196\n"
    path.write_text(f"image: {path.with_suffix('.pgm').name}\n{place}{shading}", encoding="utf-8")


def _occupancy_by_shade(fields: dict[str, Any], mode: str) -> NDArray[np.int8]:
    """A cell's value for each of the 256 shades."""
    shades = np.arange(256)
    if mode == "raw":
        return np.where(shades <= 100, shades, -1).astype(np.int8)
    negate = _text(fields, "negate").lower()
    if negate not in _SWITCH:
        raise InputError(f"negate must be 0 or 1, not {negate:.60}")
    (free,), (occupied,) = _numbers(fields, "free_thresh", 1), _numbers(fields, "occupied_thresh", 1)
    if not 0 <= free <= occupied <= 1:
        raise InputError(f"0 ≤ free_thresh ≤ occupied_thresh ≤ 1 must hold, but they are {free:g} and {occupied:g}")
    occupancy = (shades if _SWITCH[negate] else 255 - shades) / 255
    between = np.rint(100 * (occupancy - free) / (occupied - free or 1)) if mode == "scale" else -1
    return np.where(occupancy <= free, 0, np.where(occupancy >= occupied, 100, between)).astype(np.int8)


def _read_image(path: Path) -> tuple[NDArray[np.uint8], Mask | None]:
    """The shades from the top row down, and which pixels are opaque if some may not be."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # The limit here is lower.
            image = Image.open(path, formats=_FORMATS)
        with image:
            check_plan_size(image.height, image.width)
            if image.mode.startswith("I"):  # 16 bits, which Pillow would clip and not scale
                return np.rint(np.asarray(image, np.float32).clip(0, 65535) / 257).astype(np.uint8), None
            if image.mode.endswith("A") or "transparency" in image.info:
                shaded = np.asarray(image.convert("RGBA").convert("LA"))
                return shaded[..., 0], shaded[..., 1] == 255
            return np.asarray(image.convert("L")), None
    except InputError:
        raise
    except Image.DecompressionBombError:
        raise InputError(f"{path} is past the limit of {MOST_CELLS:,} cells; crop it, or use larger cells") from None
    except Image.UnidentifiedImageError:
        kinds = "PGM, PNG, BMP, JPEG, TIFF or GIF"
        raise InputError(f"{path} is not a {kinds} image (a PGM in plain text needs Pillow 9.2)") from None
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        raise InputError(f"cannot read the image {path}: {getattr(error, 'strerror', None) or error}") from None


def _text(fields: dict[str, Any], name: str, default: str = "") -> str:
    value = fields.get(name) or default
    if not (value and isinstance(value, str)):
        raise InputError(f"a map_server file needs one value for `{name}`")
    return value


def _numbers(fields: dict[str, Any], name: str, count: int) -> list[float]:
    texts = [_text(fields, name)] if count == 1 else fields.get(name)
    try:
        numbers = [float(text) for text in texts] if isinstance(texts, list) else []
    except ValueError:
        numbers = []
    if len(numbers) != count or not all(map(math.isfinite, numbers)):
        wanted = "a number" if count == 1 else "[x, y, yaw]"
        raise InputError(f"`{name}` must be {wanted}, not {fields.get(name) or 'missing'!s:.60}")
    return numbers
