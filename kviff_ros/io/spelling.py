"""Names that are spelled differently and mean the same."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from itertools import islice

from kviff_ros.core.faults import Faults
from kviff_ros.io.tables.text import misreadings

# Groups of one size only, so that 10.0.1.11 and 10.0.11.1 stay apart. The last form is a UUID's.
_ADDRESS = re.compile(
    r"(?:0x)?[0-9a-f]{12,32}|[0-9a-f]{2}(?:[-:. _][0-9a-f]{2}){5,15}|[0-9a-f]{4}(?:[-:. _][0-9a-f]{4}){2,7}"
    r"|[0-9a-f]{6}[-:][0-9a-f]{6}|[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"
)
_MOST_REMEMBERED = 65_536  # tags
_SEPARATORS = str.maketrans("", "", "-:. _")


def address_of(name: str) -> str | None:
    """The bare lower-case digits of a hardware address (MAC, EUI-64 or UUID), or None for any other name."""
    name = name.lower()
    return name.removeprefix("0x").translate(_SEPARATORS) if _ADDRESS.fullmatch(name) else None


def name_matcher(known: Iterable[str]) -> Callable[[str], str]:
    """A function that gives a name as `known` spells it, or else unchanged.

    An address matches across case and separators, unless two known names are that address. Other names match where
    one of the two was saved in a legacy code page.
    """
    names = set(known)
    addresses = {name: address_of(name) for name in names}
    uses = Counter(addresses.values())
    by_address = {address: name for name, address in addresses.items() if address and uses[address] == 1}
    by_misreading = {misread: name for name in sorted(names) for misread in misreadings(name)}

    @lru_cache(maxsize=8192)
    def match(name: str) -> str:
        if name in names:
            return name
        if address := address_of(name):
            return by_address.get(address, name)
        return by_misreading.get(name) or min(misreadings(name) & names, default=name)

    return match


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
