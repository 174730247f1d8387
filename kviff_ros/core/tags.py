"""Which tags to follow."""

import re
import zlib
from collections.abc import Sequence


class TagSelection:
    """`targets.tags` and `targets.shard` as a test of a tag's name. Only * and ? are wildcards."""

    def __init__(self, patterns: Sequence[str] = (), shard: Sequence[int] = ()) -> None:
        self.exact = frozenset(pattern for pattern in patterns if not {"*", "?"} & set(pattern))
        wild = [_expression(pattern) for pattern in patterns if pattern not in self.exact]
        self._wild = re.compile("|".join(wild), re.S) if wild else None
        self._lists, self._shard = bool(patterns), shard
        self.takes_all = not patterns and not shard

    def listed(self, name: str) -> bool:
        """Whether a pattern names the tag. With no patterns, none does."""
        return name in self.exact or bool(self._wild and self._wild.fullmatch(name))

    def in_shard(self, name: str) -> bool:
        return not self._shard or stable_hash(name) % self._shard[1] == self._shard[0]

    def __call__(self, name: str) -> bool:
        return self.in_shard(name) and (not self._lists or self.listed(name))


def stable_hash(name: str) -> int:
    """The same in every process and release: the CRC-32 of the UTF-8 text."""
    return zlib.crc32(name.encode(errors="replace"))


def _expression(pattern: str) -> str:
    return "".join(
        {"*": ".*", "?": "."}.get(character, re.escape(character)) for character in re.sub(r"\*+", "*", pattern)
    )
