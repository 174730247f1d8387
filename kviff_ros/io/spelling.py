"""Keeping to one spelling of each tag."""

from collections.abc import Iterable, Sequence
from itertools import islice

from kviff_ros.core.faults import Faults
from kviff_ros.core.names import address_of, name_matcher

_MOST_REMEMBERED = 65_536  # tags


class TagSpellings:
    """Gives an address that comes in several spellings the one in `listed`, or else the first that was seen."""

    def __init__(self, listed: Iterable[str], faults: Faults) -> None:
        self._listed, self._faults = name_matcher(listed), faults
        self._first: dict[str, str] = {}
        self._known: dict[str, str] = {}

    def of(self, tags: Sequence[str]) -> Sequence[str]:
        if len(self._known) > _MOST_REMEMBERED:
            self._known = {}
        spelled = {tag: self._known.get(tag) or self._learn(tag) for tag in dict.fromkeys(tags)}
        return list(map(spelled.__getitem__, tags))

    def _learn(self, tag: str) -> str:
        name = self._listed(tag)
        if address := address_of(name):
            # Those that are heard again go to the end, so it is the passers-by that are forgotten.
            name = self._first[address] = self._first.pop(address, name)
            if len(self._first) > 4 * _MOST_REMEMBERED:
                self._first = dict(islice(self._first.items(), 2 * _MOST_REMEMBERED, None))
        if name != tag:
            self._faults.report("tag respelled", f"the tag {tag!r:.60} is taken for {name!r:.60}")
        self._known[tag] = name
        return name
