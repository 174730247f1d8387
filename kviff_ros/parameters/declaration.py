"""How a parameter is declared, and how a value from YAML, ROS or `--set` is checked against that."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, get_args

import numpy as np

from kviff_ros.core.errors import InputError

_WORDS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@dataclass(frozen=True)
class Declaration:
    """One parameter. The ROS declaration, the validation, `--set` and the reference page all come from this.

    Attributes:
        kind: bool, int, float or str; that of the elements if the default is a tuple, which declares a list.
        low, high: The range of a number, ends included.
        choices: The allowed texts, if they are limited.
        longest: The most elements that a list may have.
        live: It may change while the tracker runs.
    """

    name: str
    kind: type
    default: Any
    help: str
    low: float = -1e12
    high: float = 1e12
    choices: tuple[str, ...] = ()
    longest: int = 65_536
    live: bool = False

    @property
    def is_list(self) -> bool:
        return isinstance(self.default, tuple)

    @property
    def allowed(self) -> str:
        """The allowed values, in words."""
        if self.choices:
            return "one of " + ", ".join(self.choices)
        if self.kind in (bool, str):
            return "true or false" if self.kind is bool else "text"
        if self.kind is int:
            return f"a whole number from {self.low:.0f} to {self.high:.0f}"
        return f"a number from {self.low:g} to {self.high:g}"

    def check(self, value: Any) -> Any:
        """Return the value in the declared type. Numbers may come as text, and a list of one as its element."""
        if not self.is_list:
            return self._element(value)
        if value is None or (isinstance(value, str) and not value):
            return ()
        if isinstance(value, str | dict) or not hasattr(value, "__len__"):
            value = [value]
        if len(value) > self.longest:
            raise InputError(f"{self.name} has {len(value)} values; the limit is {self.longest}")
        if self.kind is float and len(value) > 64 and set(map(type, value)) == {float}:  # A map has a million values.
            numbers = np.array(value)
            if ((self.low <= numbers) & (numbers <= self.high)).all():
                return tuple(value)
        return tuple(self._element(element) for element in value)

    def _element(self, value: Any) -> Any:
        converted = self._convert(value.item() if isinstance(value, np.generic) else value)
        if converted is None or (self.choices and converted not in self.choices):
            subject = f"each value of {self.name}" if self.is_list else self.name
            raise InputError(f"{subject} must be {self.allowed}, not {value!r:.60}")
        return converted

    def _convert(self, value: Any) -> Any:
        if self.kind is bool:
            return value if isinstance(value, bool) else _WORDS.get(str(value).lower())
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            return None
        if self.kind is str:
            return None if isinstance(value, float) else str(value)
        try:
            number = float(value)
        except (ValueError, OverflowError):
            return None
        if not self.low <= number <= self.high or (self.kind is int and number != math.floor(number)):
            return None
        return self.kind(number)


def declared(default: Any, help: str, *bounds: float, **options: Any) -> Any:
    """A section's field. Its name and its annotation complete the `Declaration`."""
    return field(default=default, metadata={"arguments": (help, *bounds), "options": options})


def declarations_of(section: Any, prefix: str = "") -> Iterator[Declaration]:
    """Every parameter in a section and in those within it."""
    for part in fields(section):
        if is_dataclass(part.default):
            yield from declarations_of(part.default, f"{prefix}{part.name}.")
        else:
            kind: Any = (*get_args(part.type), part.type)[0]
            yield Declaration(
                prefix + part.name, kind, part.default, *part.metadata["arguments"], **part.metadata["options"]
            )


def filled(section: Any, values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The fields of a section, from values by dotted name."""
    return {
        part.name: type(part.default)(**filled(part.default, values, f"{prefix}{part.name}."))  # type: ignore[misc]
        if is_dataclass(part.default)
        else values[prefix + part.name]
        for part in fields(section)
    }
