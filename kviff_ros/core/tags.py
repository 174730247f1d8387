"""Which tags to follow."""

import re
import zlib
from collections.abc import Sequence

from kviff_ros.core.names import SEPARATORS, address_of, name_matcher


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


def stable_hash(name: str) -> int:
    """The same in every process and release: the CRC-32 of the UTF-8 text."""
    return zlib.crc32(name.encode(errors="replace"))


def _expression(patterns: Sequence[str]) -> re.Pattern[str]:
    """Matches what any of the patterns does, and nothing if there is none."""
    escaped = (re.escape(re.sub(r"\*+", "*", pattern)) for pattern in patterns)
    choices = (pattern.replace(r"\*", ".*").replace(r"\?", ".") for pattern in escaped)
    return re.compile("|".join(choices) or "(?!)", re.S)
