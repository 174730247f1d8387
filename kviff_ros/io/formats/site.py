"""The plans and the rooms that the parameters name, read into a `Site`."""

from dataclasses import replace

import numpy as np

from kviff_ros.core.errors import InputError
from kviff_ros.core.faults import Faults
from kviff_ros.io.formats.floor_map import read_floor_map
from kviff_ros.io.formats.floors import floor_and_file, floor_speller, named_floors
from kviff_ros.io.formats.mistakes import check_layout, plan_fits
from kviff_ros.io.formats.rooms import read_rooms
from kviff_ros.models.rooms import Room
from kviff_ros.models.site import Site, elevations, floor_names, sensor_floors
from kviff_ros.parameters.parameters import Parameters


def read_site(parameters: Parameters, faults: Faults | None = None) -> Site:
    """The site, less any plan that does not fit the sensors. That is reported, as are mistakes in the layout.

    Raises:
        InputError: A file cannot be read, or does not go with the sensors' floors.
    """
    faults = faults or Faults()
    floors = floor_names(parameters)
    check_layout(parameters, faults)
    places = parameters.sensors.places
    ids = np.array(parameters.sensors.names, str)
    plans = {}
    for floor, file in _plan_files(parameters, floors).items():
        own = np.flatnonzero(sensor_floors(parameters, floors)[: len(places)] == floors.index(floor))
        if plan_fits(plan := read_floor_map(file), file, ids[own].tolist(), places[own], faults):
            plans[floor] = plan
    rooms = _rooms(parameters, places, faults) if parameters.floor.rooms else ()
    return Site(floors, elevations(parameters, floors)[0], tuple(map(plans.get, floors)), rooms)


def _plan_files(parameters: Parameters, floors: tuple[str, ...]) -> dict[str, str]:
    given = parameters.floor
    pairs = [floor_and_file(entry) for entry in (*given.maps, given.map) if entry]
    if len(floors) == 1:
        pairs = [("", file) for _, file in pairs]
    files = dict(pairs)
    if len(floors) > 1 and "" in files:
        raise InputError(
            f"the site has the floors {', '.join(floors):.200}, so say which one {files['']} shows: "
            f"--floor={floors[0]}=FILE for each plan, or floor.maps in place of floor.map"
        )
    if twice := [file for name, file in pairs if files[name] != file]:
        raise InputError(f"{twice[0]} is one of two plans for the same floor")
    return files


def _rooms(parameters: Parameters, sensors: np.ndarray, faults: Faults) -> tuple[Room, ...]:
    """The rooms that are on the site's floors. One that names no floor is on that of a sensor in it."""
    path = parameters.floor.rooms
    floors = named_floors(parameters)
    spelt = floor_speller(floors)
    by_sensor = dict(zip(parameters.sensors.room, parameters.sensors.floor, strict=False))
    rooms = read_rooms(path, parameters.site.origin, faults, sensors)
    rooms = [replace(room, floor=spelt(room.floor) or by_sensor.get(room.name, "")) for room in rooms]
    drawn = list(dict.fromkeys(room.floor for room in rooms if room.floor))
    if not floors and len(drawn) > 1:
        message = f"{path} has rooms on the floors {', '.join(drawn):.200}, which no sensor or plan has"
        faults.report("unknown floor", f"{message}, so all count as one floor; give the sensors file a column floor")
    kept = [room for room in rooms if not floors or room.floor in floors or (len(floors) == 1 and not room.floor)]
    if lost := [room for room in rooms if room not in kept]:
        where = f"is on the floor {lost[0].floor!r:.60}, which no sensor or plan has"
        problem = where if lost[0].floor else "has no property floor"
        message = f"{path}: the room {lost[0].name!r:.60} {problem}; the floors are {', '.join(floors):.200}"
        if not kept:
            raise InputError(message)
        faults.report("unknown floor", f"{message}; left out", len(lost))
    return tuple(room if len(floors) > 1 else replace(room, floor="") for room in kept)
