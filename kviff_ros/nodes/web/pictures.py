"""What lies behind both pages: a floor's obstacles as a PNG, and the pictures of `floor.pictures`."""

import hashlib
import io
import math
import warnings
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, ImageOps

from kviff_ros.core import limits
from kviff_ros.core.errors import InputError
from kviff_ros.io.formats.floors import floor_and_file
from kviff_ros.io.formats.yaml_text import read_entries
from kviff_ros.models.floor_plan import FloorPlan
from kviff_ros.plots.zoom import shrunk

LONGEST_SIDE = 4096  # pixels: what every browser, a phone's too, can hold as one image
MOST_PIXELS = 64_000_000
_PALETTE = (0, 0, 0, 255, 255, 255, 192, 200, 213)  # unknown, which is transparent; free; occupied


def floor_picture(plan: FloorPlan) -> tuple[dict[str, Any], bytes]:
    """A PNG whose first row is the plan's, and its place. A large plan is shrunk so that thin walls stay."""
    kinds, factor = shrunk(plan, LONGEST_SIDE)
    image, file = Image.fromarray(np.ascontiguousarray(kinds)), io.BytesIO()
    image.putpalette(_PALETTE)
    image.save(file, "PNG", transparency=0)
    bounds = [*plan.free_bounds.low.tolist(), *plan.free_bounds.high.tolist()]
    return {"origin": plan.origin, "pixel": plan.resolution * factor, "bounds": bounds}, file.getvalue()


class Images:
    """The images that a page may ask for. Each has an address that follows from its content."""

    ROUTE = "/image.bin"

    def __init__(self) -> None:
        self._images: dict[str, bytes] = {}

    def of_plan(self, plan: FloorPlan) -> dict[str, Any]:
        place, image = floor_picture(plan)
        return place | {"src": self._added(image)}

    def of_file(self, path: Path) -> str:
        _opened(path, str(path)).close()
        return self._added(path.read_bytes())

    def get(self, query: str) -> bytes:
        if query not in self._images:
            raise InputError("There is no such image.")
        return self._images[query]

    def _added(self, image: bytes) -> str:
        key = hashlib.sha256(image).hexdigest()[:16]
        others = [pair for pair in self._images.items() if pair[0] != key]
        self._images = dict([*others[-2 * limits.FLOORS :], (key, image)])  # A robot's map changes all the time.
        return f"{self.ROUTE[1:]}?{key}"


def files_by_floor(entries: tuple[str, ...], floors: tuple[str, ...]) -> list[str]:
    """Each floor's file among NAME=FILE entries, or "". A FILE alone, or that of the only floor, is the lowest's."""
    pairs = map(floor_and_file, filter(None, entries))
    files = {name if name and len(floors) > 1 else floors[0]: file for name, file in pairs}
    return [files.get(name, "") for name in floors]


def read_picture(path: Path) -> dict[str, Any]:
    """A YAML file that places an image as map_server's does: `origin` is x, y and yaw of its lower left corner.

    Returns:
        The `image`'s path, the `origin`, the side of a `pixel`, and whether that is only `guessed`.
    """
    fields = {".".join(entry.keys): entry.value for entry in read_entries(path)}
    try:
        image = path.parent / fields["image"]
        pixel = float(fields["resolution"])
        x, y, yaw = map(float, fields["origin"] if isinstance(fields["origin"], list) else ())
        if not (pixel > 0 and math.isfinite(pixel + x + y + yaw)):
            raise ValueError
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{path} needs `image`, a `resolution` above 0, and `origin` as [x, y, yaw]") from None
    guessed = str(fields.get("guessed")).lower() == "true"
    return {"image": str(image), "origin": [x, y, yaw], "pixel": pixel, "guessed": guessed}


def tidied(upload: bytes) -> tuple[str, bytes]:
    """The suffix and the bytes of an image that is upright, fits any browser, and no longer says where it was taken."""
    file = io.BytesIO()
    with _opened(io.BytesIO(upload), "that file") as given:
        try:
            photo = given.format != "PNG"
            image = ImageOps.exif_transpose(given)
            if image.mode.startswith("I"):  # Pillow would clip 16 bits, and not scale them.
                image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
            image = image.convert("RGB" if photo else "RGBA")
            image.thumbnail((LONGEST_SIDE, LONGEST_SIDE))
            image.info.clear()
            image.save(file, "JPEG" if photo else "PNG", quality=90)
        except (OSError, ValueError, SyntaxError, EOFError) as error:
            raise InputError(f"that image is damaged: {error}") from None
    return ".jpg" if photo else ".png", file.getvalue()


def _opened(source: Path | BinaryIO, name: str) -> Image.Image:
    """Reads only the header, so that an image past the limit is never decoded."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            image = Image.open(source, formats=("PNG", "JPEG"))
        if image.width * image.height <= MOST_PIXELS:
            return image
        image.close()
    except Image.DecompressionBombError:
        pass
    except (OSError, ValueError) as error:
        raise InputError(
            f"{name} is not a PNG or JPEG image ({getattr(error, 'strerror', '') or 'save it as one'})"
        ) from None
    raise InputError(f"{name} is too large: the limit is {MOST_PIXELS / 1e6:g} million pixels")
