"""Whether a GPU works, whether it is the faster device, and what its failure looks like."""

import re
import statistics
import time
from collections.abc import Callable
from functools import cache

import torch
from torch.nn.functional import scaled_dot_product_attention

Step = Callable[[], object]
"""One update, which ends by reading its result back, so that the host's clock times the device."""

_WARM_UPS = 2  # A GPU loads each library and kernel at its first use, and the first update may be a search.
_TIMED = 5  # The median of this many passes over a search or a pause of the machine.
_MARGIN = 1.2  # A GPU must be this much faster. At a tie the choice, and so the random stream, would vary by run.
_FAILURE = re.compile(r"cuda|cublas|cusolver|cudnn|curand|nvidia|nvml|nvrtc|magma|\bhip\b", re.IGNORECASE)


def gpu_count() -> int:
    return torch.cuda.device_count() if torch.cuda.is_available() else 0


def named_device(name: str) -> torch.device:
    """The device of a name. `auto` is the CPU until `choose` has found a better one.

    Raises:
        ValueError: There is no such device.
    """
    if name in ("auto", "cpu"):
        return torch.device("cpu")
    match = re.fullmatch(r"cuda(?::(\d+))?", name)
    if not match or int(match[1] or 0) >= gpu_count():
        raise ValueError(f"device is {name!r}, but torch sees {gpu_count()} CUDA devices; auto or cpu takes the CPU")
    return torch.device("cuda", int(match[1])) if match[1] else torch.device("cuda")


def choose(name: str, start: Callable[[str], Step]) -> tuple[str, str]:
    """The device to run on, and the reason. For `auto`, `start` sets the work up on each device, to be timed.

    Raises:
        ValueError: A GPU was asked for that is not there or does not work.
    """
    if name != "auto":
        device = named_device(name)
        if device.type != "cpu" and (fault := probe(name)):
            raise ValueError(f"device is {name!r}, but that GPU does not work ({fault}); auto or cpu takes the CPU")
        return name, "it was asked for"
    if not gpu_count():
        return "cpu", "torch sees no GPU"
    if fault := probe("cuda"):
        return "cpu", f"the GPU does not work ({fault})"
    try:
        on_gpu = seconds_per_step(start("cuda"))
    except Exception as error:  # A user's model can raise anything. If the CPU raises it too, the caller will see it.
        return "cpu", f"an update fails on the GPU ({first_line(error)})"
    on_cpu = seconds_per_step(start("cpu"))
    reason = f"an update takes {1e3 * on_cpu:.3g} ms on the CPU and {1e3 * on_gpu:.3g} ms on the GPU"
    return "cuda" if on_gpu * _MARGIN < on_cpu else "cpu", reason


def probe(name: str) -> str:
    """Use each library that an update needs, which also loads it. Returns what went wrong, or nothing.

    torch counts a card that its kernels were not built for, and some Jetson builds have no cuSOLVER.
    """
    try:
        device = torch.device(name)
        for dtype in (torch.float32, torch.float64):
            points = torch.randn(16, 8, generator=torch.Generator(device).manual_seed(0), device=device, dtype=dtype)
            root = torch.linalg.cholesky_ex(points.T @ points, upper=True).L
            white = torch.linalg.solve_triangular(root, points, upper=True, left=False).float()[None, None]
            weights = scaled_dot_product_attention(white, white, torch.ones_like(white))
            if not abs(float(white.square().sum() * weights.mean()) - 8) < 1e-2:
                return "it computes wrong results"
    except Exception as error:  # AssertionError, OSError and RuntimeError are all in use.
        return first_line(error)
    return ""


def seconds_per_step(step: Step) -> float:
    seconds = []
    for _ in range(_WARM_UPS + _TIMED):
        started = time.perf_counter()
        step()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds[_WARM_UPS:])


def is_device_failure(error: BaseException) -> bool:
    """Whether this comes from a GPU or its libraries, so that the same work may succeed on the CPU."""
    return isinstance(error, _device_errors()) or (
        isinstance(error, RuntimeError) and bool(_FAILURE.search(str(error)))
    )


def first_line(error: BaseException) -> str:
    """CUDA's errors go on with several lines of advice on debugging."""
    return (str(error).strip() or type(error).__name__).splitlines()[0][:200]


@cache
def _device_errors() -> tuple[type[BaseException], ...]:
    return torch.cuda.OutOfMemoryError, getattr(torch, "AcceleratorError", torch.cuda.OutOfMemoryError)
