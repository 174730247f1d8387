"""Numba, where it can be had.

A torch function marked `twinned` has a loop of the same name in `loops/`, which takes its place on the CPU. The torch
form is the definition: it is what runs on a GPU, without Numba, and under `torch.compile`.
"""

import importlib
import zlib
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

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
Function = TypeVar("Function", bound=Loop)

uncached: list[str] = []
"""The loops whose machine code could not be stored, and so is made anew by every process."""

loops: dict[str, Loop] = {}
"""The compiled loops by name, once `prepare` has run. They take and return arrays."""

torch_forms: dict[str, Loop] = {}
"""The functions that they stand in for."""

_SOURCES: dict[str, tuple[Loop, str]] = {}
# Reordering sums lets loops vectorise. The flags that assume away NaN and infinity are left off.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    "nogil": True,
}
_FILES = sorted(Path(__file__).parent.glob("loops/*.py"))
# Numba renews a cached loop only when the loop's own file changes, not when a part from another file does.
_VERSION = zlib.crc32(b"".join(path.read_bytes() for path in [*_FILES, Path(__file__).with_name("constants.py")]))


def runs_compiled(tensor: Tensor) -> bool:
    """Whether compiled loops can work on this tensor's memory."""
    return not torch.compiler.is_compiling() and tensor.is_cpu and not UNAVAILABLE


def twinned(suits: Callable[..., bool] | None = None) -> Callable[[Function], Function]:
    """Let the loop of this function's name take the calls that it `suits`. The first argument must be a tensor."""

    def decorate(function: Function) -> Function:
        name = function.__name__
        torch_forms[name] = function

        @wraps(function)
        def call(*arguments: Any) -> Any:
            if runs_compiled(arguments[0]) and (suits is None or suits(*arguments)) and (loops or prepare()):
                return run_loop(name, arguments)
            return function(*arguments)

        return cast(Function, call)

    return decorate


def run_loop(name: str, arguments: tuple[Any, ...]) -> Any:
    """Call a loop on the memory of CPU tensors. Arrays that it returns come back as tensors."""
    result = loops[name](*[np.ascontiguousarray(one.numpy()) if isinstance(one, Tensor) else one for one in arguments])
    return tuple(map(torch.from_numpy, result)) if isinstance(result, tuple) else torch.from_numpy(result)


def prepare() -> bool:
    """Compile or load every loop now, so that no reading waits. If one fails, the process takes the torch forms."""
    global UNAVAILABLE
    if not (UNAVAILABLE or loops):
        try:
            for path in _FILES:
                importlib.import_module(f"{__package__}.loops.{path.stem}".removesuffix(".__init__"))
            loops.update({name: _compile(name, *source) for name, source in _SOURCES.items()})
        except Exception as error:
            UNAVAILABLE = f"Numba cannot compile the loops: {error!r:.200}"
    return not UNAVAILABLE


def twin(signature: str) -> Callable[[Function], Function]:
    """Mark a loop as the twin of the torch function of its name. Arrays are C-contiguous, as in "f8[2], i8"."""

    def decorate(function: Function) -> Function:
        function.__qualname__ += f"_{_VERSION:08x}"  # It names the cache's files.
        _SOURCES[function.__name__] = function, signature
        return function

    return decorate


def inlined(function: Loop) -> Loop:
    """A part of a compiled loop that is copied into each place where it is called, so that it vectorises there."""
    return function if UNAVAILABLE else numba.njit(inline="always", **_OPTIONS)(function)


def shared(function: Loop) -> Loop:
    """A part of compiled loops that is too large to be copied."""
    return function if UNAVAILABLE else numba.njit(**_OPTIONS)(function)


def _compile(name: str, function: Loop, signature: str) -> Loop:
    """For one thread: torch's pool is the only one in the process."""
    parts = [part.strip(" ]").partition("[") for part in signature.split(",")]
    types = tuple(
        numba.types.Array(getattr(numba, kind), int(axes), "C") if axes else getattr(numba, kind)
        for kind, _, axes in parts
    )
    try:
        return cast(Loop, numba.njit([types], cache=True, **_OPTIONS)(function))
    except Exception:  # No folder can be written, the disk is full or a file is damaged. Other errors come again.
        loop = numba.njit([types], **_OPTIONS)(function)
        uncached.append(name)
        return cast(Loop, loop)
