"""A search for the best of a few costly candidates."""

from collections.abc import Callable


def descend(
    cost: Callable[..., float], start: tuple[int, ...], sizes: tuple[int, ...], margin: float = 0.0
) -> tuple[int, ...]:
    """Step through a lattice of indices, one axis at a time, while a step lowers `cost` by more than `margin`."""
    best, lowest = start, cost(*start)
    for axis in reversed(range(len(start))):
        for direction in (1, -1):
            before = best
            while 0 <= best[axis] + direction < sizes[axis]:
                candidate = (*best[:axis], best[axis] + direction, *best[axis + 1 :])
                if not (found := cost(*candidate)) < lowest - margin:
                    break
                best, lowest = candidate, found
            if best != before:
                break
    return best
