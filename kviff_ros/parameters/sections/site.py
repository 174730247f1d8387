"""map.*, floor.* and site.*"""

from dataclasses import dataclass

from kviff_ros.core import limits
from kviff_ros.parameters.declaration import declared


@dataclass(frozen=True)
class MapSection:
    origin: tuple[float, ...] = declared(
        (), "x, y of the residual map's first node. kviff calibrate writes the map.", longest=2
    )
    spacing: float = declared(1.0, "The distance between the map's nodes.", 1e-9)
    shape: tuple[int, ...] = declared(
        (), "The map's rows (along y) and columns (along x).", 2, limits.MAP_VALUES, longest=2
    )
    gain_db: tuple[float, ...] = declared(
        (),
        "What each sensor hears above the law from a target at each node, in dB: sensor after sensor, row after row.",
        -200.0,
        200.0,
        longest=limits.MAP_VALUES,
    )
    noise_factor: tuple[float, ...] = declared(
        (),
        "What sensors.noise is multiplied by for a target at each node, row after row. Empty: 1.",
        1e-3,
        1e3,
        longest=limits.MAP_VALUES,
    )
    visits: tuple[float, ...] = declared(
        (),
        "How readily targets go to each node, from 0 to 1, row after row. Empty: everywhere alike.",
        1e-6,
        1.0,
        longest=limits.MAP_VALUES,
    )


@dataclass(frozen=True)
class FloorSection:
    map: str = declared("", "A map_server YAML file, relative to the parameter file. Targets keep to its free space.")
    maps: tuple[str, ...] = declared(
        (), "NAME=FILE for each floor that has a plan, on a site with several.", longest=limits.FLOORS
    )
    pictures: tuple[str, ...] = declared(
        (),
        "NAME=FILE, or FILE alone on a site of one floor: a YAML file that places a picture behind the live page.",
        longest=limits.FLOORS,
    )
    topic: str = declared("", "A transient-local nav_msgs/OccupancyGrid topic to take the floor plan from instead.")
    rooms: str = declared("", "A GeoJSON file of named polygons, relative to the parameter file.")
    names: tuple[str, ...] = declared(
        (), "The floors from the lowest up. Empty: those of sensors.floor and floor.maps.", longest=limits.FLOORS
    )
    loss_db: float = declared(15.0, "What a signal loses through each floor between a tag and a sensor.", 0.0, 200.0)
    room_loss_db: float = declared(
        0.0, "What a signal loses if the tag is not in the sensor's room. kviff calibrate fits it.", 0.0, 200.0
    )


@dataclass(frozen=True)
class SiteSection:
    origin: tuple[float, ...] = declared(
        (),
        "Latitude and longitude of x = y = 0. x and y are then metres east and north of it. "
        "Empty: taken from the sensors, if they are given in degrees.",
        -180.0,
        360.0,
        longest=2,
    )
