"""A bounded sample of a stream."""

from typing import Generic, TypeVar

T = TypeVar("T")


class Thinned(Generic[T]):
    """Up to `most` evenly spaced items of a stream of any length, and its latest."""

    def __init__(self, most: int) -> None:
        self._most, self._seen, self._stride = most, 0, 1
        self._kept: list[T] = []
        self._latest: list[T] = []

    @property
    def keeps_next(self) -> bool:
        return self._seen % self._stride == 0

    def add(self, item: T) -> None:
        self._latest = [] if self.keeps_next else [item]
        if self.keeps_next:
            self._kept.append(item)
        self._seen += 1
        if len(self._kept) > self._most:
            self._latest = self._kept[-1:] if len(self._kept) % 2 == 0 else []
            self._kept, self._stride = self._kept[::2], 2 * self._stride

    def items(self) -> list[T]:
        return self._kept + self._latest
