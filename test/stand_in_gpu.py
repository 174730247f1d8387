"""A stand-in for a CUDA device. It computes on the CPU, and keeps a GPU's rules about what may meet what."""

from contextlib import contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

CUDA = torch.device("cuda", 0)
MIXING = {"__getitem__", "__setitem__", "copy_", "to"}  # These take CPU tensors beside the GPU's.


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    device, is_cpu, is_cuda = CUDA, False, True


class Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        made = super().__new__(cls)
        made.named = torch.device(device)
        return made

    @property
    def device(self):
        return self.named


class StandIn(TorchFunctionMode):
    """Calls on the device whose name has `broken` in it raise `error`. An empty text breaks them all."""

    broken = None
    error = RuntimeError("CUDA error: unspecified launch failure\nCUDA kernel errors might be asynchronously reported")

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if torch.is_tensor(leaf)]
        there = was_there = any(isinstance(tensor, OnGpu) for tensor in tensors)
        if name == "to" and args[1:] and isinstance(args[1], str | torch.device):
            args, kwargs = args[:1], kwargs | {"device": args[1]} | dict(zip(["dtype"], args[2:], strict=False))
        if kwargs.get("device") is not None:
            there, kwargs["device"] = torch.device(kwargs["device"]).type == "cuda", "cpu"
        if not (there or was_there) or (name == "__get__" and function.__self__.__name__ not in ("T", "mT")):
            return function(*args, **kwargs)
        if self.broken is not None and self.broken in name:
            raise self.error
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        if was_there and name not in MIXING and any(t.ndim and not isinstance(t, OnGpu) for t in tensors):
            raise RuntimeError(f"{name}: Expected all tensors to be on the same device, but found cuda:0 and cpu")
        if kwargs.get("generator") is not None and kwargs["generator"].device.type != "cuda":
            raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
        kind = OnGpu if there and name != "cpu" else torch.Tensor
        return tree_map(
            lambda leaf: leaf.as_subclass(kind) if torch.is_tensor(leaf) and type(leaf) is not kind else leaf,
            function(*args, **kwargs),
        )


@contextmanager
def stand_in_gpu():
    with (
        patch("torch.cuda.is_available", lambda: True),
        patch("torch.cuda.device_count", lambda: 1),
        patch("torch.cuda.get_device_properties", lambda device: SimpleNamespace(total_memory=8 << 30)),
        patch("torch.Generator", Generator),
        StandIn() as gpu,
    ):
        yield gpu
