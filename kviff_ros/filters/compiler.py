"""Numba, where it can be had. Without it, callers take their torch path."""

from collections.abc import Callable
from typing import Any

try:
    import numba
except Exception as error:  # A Numba that does not match NumPy or LLVM fails in many ways, not only ImportError.
    numba = None  # type: ignore[assignment]
    UNAVAILABLE = f"Numba cannot be imported: {error}"
else:
    UNAVAILABLE = "Numba is switched off by NUMBA_DISABLE_JIT" if numba.config.DISABLE_JIT else ""  # type: ignore

uncached: list[str] = []
"""The functions whose machine code could not be stored, and so is made anew by every process."""

# Reordering sums lets loops vectorise. The flags that assume away NaN and infinity are left off.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    "nogil": True,
}


def compiled(inline: bool = False) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function at its first call, for one thread: torch's pool is the only one in the process."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        if UNAVAILABLE:
            return function
        if inline:
            return numba.njit(inline="always", **_OPTIONS)(function)
        plain = numba.njit(**_OPTIONS)(function)
        try:
            chosen = numba.njit(cache=True, **_OPTIONS)(function)
        except RuntimeError:  # No folder can be written.
            uncached.append(function.__name__)
            return plain

        def call(*arguments: Any) -> Any:
            nonlocal chosen
            try:
                return chosen(*arguments)
            except Exception:  # A full disk or a damaged cache file; any other error comes again below.
                uncached.append(function.__name__)
                chosen = plain
                return plain(*arguments)

        return call

    return decorate
