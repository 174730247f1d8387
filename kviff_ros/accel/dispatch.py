"""Numba, where it can be had. Without it, callers take their torch path."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

try:
    import numba
except Exception as error:  # A Numba that does not match NumPy or LLVM fails in many ways, not only ImportError.
    numba = None  # type: ignore[assignment]
    UNAVAILABLE = f"Numba cannot be imported: {error}"
else:
    UNAVAILABLE = "Numba is switched off by NUMBA_DISABLE_JIT" if numba.config.DISABLE_JIT else ""  # type: ignore

Array = NDArray[np.float64]
Loop = Callable[..., Any]

uncached: list[str] = []
"""The functions whose machine code could not be stored, and so is made anew by every process."""

# Reordering sums lets loops vectorise. The flags that assume away NaN and infinity are left off.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    "nogil": True,
}
# Numba renews a cached loop only when the loop's own file changes, not when a part from another file does.
_SOURCES = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("loops/*.py"))))


def runs_compiled(tensor: Tensor) -> bool:
    """Whether compiled loops can work on this tensor's memory."""
    return tensor.is_cpu and not UNAVAILABLE


def inlined(function: Loop) -> Loop:
    """A part of a compiled loop that is copied into each place where it is called, so that it vectorises there."""
    return function if UNAVAILABLE else numba.njit(inline="always", **_OPTIONS)(function)


def shared(function: Loop) -> Loop:
    """A part of compiled loops that is too large to be copied."""
    return function if UNAVAILABLE else numba.njit(**_OPTIONS)(function)


def compiled(function: Loop) -> Loop:
    """Compile a function at its first call, for one thread: torch's pool is the only one in the process.

    It is called with CPU tensors and sees their memory as arrays. Arrays that it returns come back as tensors.
    """
    function.__qualname__ += f"_{_SOURCES:08x}"  # It names the cache's files.
    chosen = plain = shared(function)
    if not UNAVAILABLE:
        try:
            chosen = numba.njit(cache=True, **_OPTIONS)(function)
        except RuntimeError:  # No folder can be written.
            uncached.append(function.__name__)

    def call(*arguments: Any) -> Any:
        nonlocal chosen
        arrays = [np.ascontiguousarray(given.numpy()) if isinstance(given, Tensor) else given for given in arguments]
        try:
            result = chosen(*arrays)
        except Exception:  # A full disk or a damaged cache file; any other error comes again below.
            uncached.append(function.__name__)
            chosen = plain
            result = plain(*arrays)
        return tuple(map(_as_tensor, result)) if isinstance(result, tuple) else _as_tensor(result)

    return call


def _as_tensor(result: Any) -> Any:
    return torch.from_numpy(result) if isinstance(result, np.ndarray) else result
