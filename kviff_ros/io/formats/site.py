"""The plans and the rooms that the parameters name, read into a `Site`."""

from dataclasses import replace

from kviff_ros.core.faults import Faults
from kviff_ros.io.formats.floor_map import read_floor_map
from kviff_ros.io.formats.rooms import read_rooms
from kviff_ros.models.site import Site, elevations, floor_names
from kviff_ros.parameters.parameters import Parameters


def read_site(parameters: Parameters, faults: Faults | None = None) -> Site:
    """Raises InputError if a file cannot be read, or does not go with the sensors."""
    given, floors = parameters.floor, floor_names(parameters)
    files = {name if len(floors) > 1 else "": file for name, _, file in (entry.partition("=") for entry in given.maps)}
    plans = tuple(read_floor_map(file) if (file := files.get(name, given.map)) else None for name in floors)
    rooms = read_rooms(given.rooms, parameters.site.origin, faults) if given.rooms else []
    if len(floors) == 1:
        rooms = [replace(room, floor="") for room in rooms]
    return Site(floors, elevations(parameters, floors)[0], plans, tuple(rooms))
