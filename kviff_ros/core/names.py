"""The one rule for when two spellings name the same sensor or tag, and keeping to one of them."""

import codecs
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from itertools import islice

from kviff_ros.core.faults import Faults

LEGACY = "kviff_ros.legacy"  # The error handler that reads bytes which are not UTF-8 as Windows-1252.
SEPARATORS = str.maketrans("", "", "-:. _")  # Deletes what may stand between the digits of an address.

# Groups of one size only, so that 10.0.1.11 and 10.0.11.1 stay apart. The last form is a UUID's.
_ADDRESS = re.compile(
    r"(?:0x)?[0-9a-f]{12,32}|[0-9a-f]{2}(?:[-:. _][0-9a-f]{2}){5,15}|[0-9a-f]{4}(?:[-:. _][0-9a-f]{4}){2,7}"
    r"|[0-9a-f]{6}[-:][0-9a-f]{6}|[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"
)
_CODE_PAGES = (*(f"cp{n}" for n in (*range(1250, 1259), 437, 850, 866, 874, 932, 936, 949, 950)), "mac_roman")
_MOST_REMEMBERED = 65_536  # tags


def address_of(name: str) -> str | None:
    """The bare lower-case digits of a hardware address (MAC, EUI-64 or UUID), or None for any other name."""
    name = name.lower()
    return name.removeprefix("0x").translate(SEPARATORS) if _ADDRESS.fullmatch(name) else None


def firmware_spelling(name: str) -> str:
    """A name as ESPresense puts it in its topics: `Upstairs Hallway` is `upstairs_hallway`, and `Küche` is `k_che`.

    The firmware knows only ASCII, so a name without any ASCII letter or digit comes out empty.
    """
    return re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_").lower()


def name_matcher(known: Iterable[str]) -> Callable[[str], str]:
    """A function that gives a name as `known` spells it, or else unchanged.

    An address matches across case and separators. Another name matches if it is the firmware's spelling of a known
    one, or if one of the two was saved in a legacy code page. What could be either of two known names matches neither.
    """
    names = set(known)
    keys = {name: address_of(name) or firmware_spelling(name) for name in names}
    uses = Counter(keys.values())
    by_key = {key: name for name, key in keys.items() if key and uses[key] == 1}
    by_misreading = {misread: name for name in sorted(names) for misread in _misreadings(name)}

    @lru_cache(maxsize=8192)
    def match(name: str) -> str:
        if name in names:
            return name
        found = by_key.get(address_of(name) or name) or by_misreading.get(name)
        return found or min(_misreadings(name) & names, default=name)

    return match


def _misreadings(name: str) -> set[str]:
    """What the file readers make of a name in each code page that can hold it."""
    saved = {name.encode(page, "replace") for page in _CODE_PAGES} if not name.isascii() else set()
    whole = [data for data in saved if data.count(b"?") == name.count("?")]
    return {unicodedata.normalize("NFC", data.decode("utf-8", LEGACY)).strip() for data in whole}


def _as_legacy(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error(LEGACY, _as_legacy)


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
