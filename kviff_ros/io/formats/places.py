"""The two columns of a table that say where: x and y, or latitude and longitude."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.core.readings import Array
from kviff_ros.io.geodesy import REACH, LocalFrame, is_no_fix, is_on_earth, looks_like_degrees
from kviff_ros.io.tables.table import Table


def place_roles(owner: str, *others: str) -> dict[str, tuple[str, ...]]:
    """The names of the columns, each also with the word for whose place it is in front, as in `sensor_x`."""
    names = {"x": ("x",), "y": ("y",), "lat": ("lat", "latitude"), "lon": ("lon", "longitude", "lng", "long")}
    prefixes = ("", *(f"{word} " for word in (owner, *others)))
    return {role: tuple(prefix + name for prefix in prefixes for name in each) for role, each in names.items()}


def has_places(table: Table) -> bool:
    return any(map(table.has, ("x", "y", "lat", "lon")))


def in_degrees(table: Table) -> bool:
    """Whether a table has latitude and longitude in place of x and y. Where it has both, x and y count."""
    return not (table.has("x") or table.has("y")) and (table.has("lat") or table.has("lon"))


class Places:
    """Reads a table's places.

    Attributes:
        readers: Of the two columns, as they are written.
        site: That of `origin`. Without one, the first degrees given to `metres` decide it.
    """

    def __init__(self, table: Table, origin: Sequence[float] = ()) -> None:
        self._path, self.in_degrees = table.path, in_degrees(table)
        read = table.degrees_in if self.in_degrees else table.numbers_in
        self.readers = [read(table.column(role)) for role in (("lat", "lon") if self.in_degrees else "xy")]
        self.site = LocalFrame(origin) if origin else None

    def metres(self, written: Array) -> Array:
        """(n, 2) x and y for what the readers gave. NaN for a place that is missing or not on the site.

        Raises:
            InputError: Most of the first places are off the Earth, or most of any are on the site only if swapped.
        """
        if not self.in_degrees:
            return written
        lat, lon = written.T
        given = np.isfinite(lat) & np.isfinite(lon) & ~is_no_fix(lat, lon)
        real = is_on_earth(lat, lon)
        if self.site is None:
            if 2 * (given & ~real).sum() > given.sum():
                raise InputError(f"{self._path}: {self.why_not(written[given & ~real][0])}")
            if not given.any():
                return np.full_like(written, np.nan)
            self.site = LocalFrame.around(lat[real], lon[real])
        points = np.column_stack(self.site.to_xy(lat, lon))
        off = written[given & np.isnan(points[:, 0])]
        if len(off) and 2 * (swapped := self._fit_swapped(off)).sum() > given.sum():
            raise InputError(f"{self._path}: {self.why_not(off[swapped][0])}")
        return points

    def why_not(self, written: Array) -> str:
        """Why a (2,) place is of no use."""
        if not self.in_degrees or not np.isfinite(written).all():
            return f"there is no finite {'lat and lon' if self.in_degrees else 'x and y'}"
        lat, lon = written
        place = f"lat {lat:.9g}, lon {lon:.9g}"
        if is_no_fix(lat, lon):
            return f"{place} is what a GPS reports when it has no fix (0°, 0°)"
        if self._fit_swapped(written[None])[0] or (not is_on_earth(lat, lon) and is_on_earth(lon, lat)):
            return f"{place} makes sense only the other way round; are latitude and longitude swapped?"
        if self.site is None or not is_on_earth(lat, lon):
            return f"{place} is no place on Earth; latitude and longitude are in degrees, up to 90 and 180"
        return f"{place} is over {REACH / 1000:.0f} km from site.origin, which is {list(self.site.origin)}"

    def _fit_swapped(self, written: Array) -> Array:
        return np.isfinite(self.site.to_xy(*written.T[::-1])[0]) if self.site else np.zeros(len(written), bool)


def warn_of_degrees(path: Path | str, points: Array, faults: Faults) -> None:
    """Report (n, 2) x and y that look like degrees."""
    if looks_like_degrees(points):
        message = f"{path}: x and y look like degrees, but are taken for metres; if they are degrees, call the columns"
        faults.report("degrees as x and y", f"{message} lat and lon")
