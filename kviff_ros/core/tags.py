"""Which tags to follow."""

import re
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from kviff_ros.core import limits
from kviff_ros.core.faults import Faults
from kviff_ros.core.names import SEPARATORS, address_of, name_matcher
from kviff_ros.core.readings import Index


class TagSelection:
    """`targets.tags` and `targets.shard` as a test of a tag's name, in any spelling that `name_matcher` accepts.

    Only * and ? are wildcards. A pattern that starts with a maker's prefix, as `AA:BB:CC:*` does, matches addresses
    across case and separators too.

    Attributes:
        exact: The patterns without a wildcard.
        spelled: Gives a name as `exact` spells it, or else unchanged.
    """

    def __init__(self, patterns: Sequence[str] = (), shard: Sequence[int] = ()) -> None:
        self.exact = frozenset(pattern for pattern in patterns if not {"*", "?"} & set(pattern))
        self.spelled = name_matcher(self.exact)
        self.takes_all = not patterns and not shard
        wild = [pattern for pattern in patterns if pattern not in self.exact]
        self._wild = _expression(wild)
        digits = [pattern.lower().translate(SEPARATORS) for pattern in wild]
        self._wild_addresses = _expression([pattern for pattern in digits if re.match("[0-9a-f]{6}", pattern)])
        self._lists = bool(patterns)
        self._shard = shard

    def listed(self, name: str) -> bool:
        """Whether a pattern names the tag. With no patterns, none does."""
        if not self._lists:
            return False
        if self._wild.fullmatch(name) or self.spelled(name) in self.exact:
            return True
        address = address_of(name)
        return bool(address and self._wild_addresses.fullmatch(address))

    def in_shard(self, name: str) -> bool:
        return not self._shard or stable_hash(name) % self._shard[1] == self._shard[0]

    def __call__(self, name: str) -> bool:
        if not self._lists:
            return self.in_shard(name)
        return self.listed(name) and self.in_shard(self.spelled(name))

    def numbered(self, tags: Sequence[Any], faults: Faults) -> tuple[list[str], Index]:
        """The distinct tags of some readings as they are followed, and each reading's index among them.

        It is −1 for a reading whose tag is missing or is not followed. Those are reported.
        """
        given = list(dict.fromkeys(tags))
        owners = np.fromiter(map(dict(zip(given, range(len(given)), strict=True)).get, tags), np.intp, len(tags))
        counts = np.bincount(owners)
        names = given if set(map(type, given)) == {str} else list(map(tag_text, given))
        if self.exact and (listed := list(map(self.spelled, names))) != names:
            names = listed
        lengths = np.fromiter(map(len, names), np.intp, len(names))
        chosen = (lengths > 0) & (lengths <= limits.ID_LENGTH)
        if not chosen.all():
            message = f"a tag needs 1 to {limits.ID_LENGTH} characters, unlike {given[chosen.argmin()]!r:.60}; left out"
            faults.report("no tag", message, int(counts[~chosen].sum()))
        if not self.takes_all:
            other = chosen & ~np.fromiter(map(self, names), bool, len(names))
            chosen &= ~other
            if other.any():  # Those who are not followed stay out of the log too, so no name is given.
                message = "readings of tags outside targets.tags or targets.shard"
                faults.report("other tag", message, int(counts[other].sum()))
        index = np.arange(len(names))
        if names is not given:  # 7 and "7" are one tag, and so are two spellings of a listed one.
            distinct, index = np.unique(np.array(names, object), return_inverse=True)
            names = distinct.tolist()
        return names, np.where(chosen, index, -1)[owners]


def tag_text(tag: Any) -> str:
    """A tag as text. None and NaN, which say that there is none, give the empty one."""
    if isinstance(tag, float | np.floating):
        return "" if not np.isfinite(tag) else str(int(tag) if tag == int(tag) else tag)
    return tag.decode(errors="replace") if isinstance(tag, bytes) else "" if tag is None else str(tag)


def stable_hash(name: str) -> int:
    """The same in every process and release: the CRC-32 of the UTF-8 text."""
    return zlib.crc32(name.encode(errors="replace"))


def _expression(patterns: Sequence[str]) -> re.Pattern[str]:
    """Matches what any of the patterns does, and nothing if there is none."""
    escaped = (re.escape(re.sub(r"\*+", "*", pattern)) for pattern in patterns)
    choices = (pattern.replace(r"\*", ".*").replace(r"\?", ".") for pattern in escaped)
    return re.compile("|".join(choices) or "(?!)", re.S)
