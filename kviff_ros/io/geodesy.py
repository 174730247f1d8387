"""Latitude and longitude on WGS 84, as metres east and north of a site's origin."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymap3d

from kviff_ros.core.readings import Array, Mask

REACH = 500_000.0
"""Metres from the origin. The tangent plane shortens a step there by 0.3%, and ever more beyond."""

_DECIMALS = 5  # Of an origin that is chosen here: about a metre, and short enough to type.


class LocalFrame:
    """The plane that touches the ellipsoid at `origin`, which is latitude and longitude in degrees (local ENU)."""

    def __init__(self, origin: Sequence[float]) -> None:
        self.origin = float(origin[0]), float(origin[1])

    @classmethod
    def around(cls, lat: Array, lon: Array) -> "LocalFrame":
        """The site at the median of some places, also across the 180th meridian. A missing fix has no say."""
        fixed = ~is_no_fix(lat, lon)
        if fixed.any():
            lat, lon = lat[fixed], lon[fixed]
        middle = np.degrees(np.angle(np.exp(1j * np.radians(lon)).sum()))
        centre = np.median(lat), _wrapped(middle + np.median(_wrapped(lon - middle)))
        return cls([round(float(degrees), _DECIMALS) for degrees in centre])

    def to_xy(self, lat: Any, lon: Any) -> tuple[Array, Array]:
        """Metres east and north. They are NaN for a place beyond REACH, and for what is no place at all."""
        lat, lon = np.asarray(lat, float), np.asarray(lon, float)
        real = is_on_earth(lat, lon)
        east, north, up = pymap3d.geodetic2enu(np.where(real, lat, 0.0), np.where(real, lon, 0.0), 0.0, *self.origin, 0)
        near = real & (np.hypot(np.hypot(east, north), up) <= REACH)
        return np.where(near, east, np.nan), np.where(near, north, np.nan)

    def to_lat_lon(self, x: Any, y: Any) -> tuple[Array, Array]:
        """The inverse of `to_xy`, with longitudes from −180 to 180."""
        x, y = np.asarray(x, float), np.asarray(y, float)
        shape, near = x.shape, np.hypot(x, y).ravel() <= 2 * REACH
        lat, lon = np.full((2, x.size), np.nan)
        x, y, up = x.ravel()[near], y.ravel()[near], np.zeros(near.sum())
        for _ in range(4 if near.any() else 0):  # Down from the plane to the ground: a round gains 2.5 digits or more.
            lat[near], lon[near], height = pymap3d.enu2geodetic(x, y, up, *self.origin, 0.0)
            up = up - height
        return lat.reshape(shape), lon.reshape(shape)


def is_on_earth(lat: Array, lon: Array) -> Mask:
    """Longitudes may run from −180 to 180, or from 0 to 360."""
    return (np.abs(lat) <= 90) & (lon >= -180) & (lon <= 360)


def is_no_fix(lat: Array, lon: Array) -> Mask:
    """Exactly 0°, 0° is what a GPS reports before it knows where it is."""
    return (lat == 0) & (lon == 0)


def looks_like_degrees(points: Array) -> bool:
    """Whether (n, 2) lengths are more likely degrees: within their range, under 1 apart, and far from 0 for that."""
    points = points[np.isfinite(points).all(axis=1) & points.any(axis=1)]
    if not len(points):
        return False
    extent, size = np.ptp(points, axis=0).max(), np.abs(points).max(axis=0)
    return bool(0 < extent < min(1.0, size.max() / 20) and size.min() <= 90 and size.max() <= 360)


def _wrapped(lon: Any) -> Any:
    return (lon + 180) % 360 - 180
