"""How files spell a floor."""

import re
from collections.abc import Callable, Iterable

from kviff_ros.io.tables.cells import is_missing, quoted, read_name, write_name
from kviff_ros.parameters.parameters import Parameters

FLOOR_COLUMNS = {"floor": ("floor", "level", "storey"), "room": ("room",)}
_NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?")


def read_label(cell: str) -> str:
    """The name of a floor or a room, which is empty if the cell is."""
    return "" if is_missing(cell) else " ".join(read_name(cell).split())


def floor_cell(name: str) -> str:
    """The basement -1 is no formula, so it is written without the apostrophe that such a name would get."""
    return quoted(name if _NUMBER.fullmatch(name) else write_name(name))


def floor_speller(known: Iterable[str] = ()) -> Callable[[str], str]:
    """A function that spells a floor as `known` does, or else as it first came: 1 is 1.0, and Attic is attic."""
    spellings: dict[float | str, str] = {}

    def spelt(name: str) -> str:
        plain = name.replace("−", "-")
        meaning = float(plain.replace(",", ".")) if _NUMBER.fullmatch(plain) else name.casefold()
        return spellings.setdefault(meaning, name)

    for name in known:
        spelt(name)
    return spelt


def floor_and_file(entry: str) -> tuple[str, str]:
    """The two parts of NAME=FILE. A FILE alone has the name ""."""
    name, equals, file = entry.partition("=")
    return (name, file) if equals and not name.startswith(("/", "./", "../", "~")) else ("", entry)


def named_floors(parameters: Parameters) -> list[str]:
    """The floors as the parameters spell them, even if there is only one."""
    planned = (floor_and_file(entry)[0] for entry in parameters.floor.maps)
    return list(filter(None, dict.fromkeys([*parameters.floor.names, *parameters.sensors.floor, *planned])))
