"""Counting what a GPU would be asked to do, on the CPU. Use it with the `torch_only` fixture.

with counted() as counts:
    tracker.feed(readings)
assert (counts.uploads, counts.read_backs) == (1, 1)
"""

from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from traceback import extract_stack

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# The host must wait for these: it needs a value, or the size of the result depends on the values.
WAITING = {"_local_scalar_dense", "item", "is_nonzero", "equal", "allclose", "nonzero", "masked_select", "bincount"}
WAITING |= {"_unique2", "unique_dim", "unique_consecutive", "_linalg_check_errors", "linalg_cholesky", "linalg_solve"}
WAITING |= {"linalg_inv", "linalg_eigh", "_linalg_eigh", "linalg_svd", "_linalg_svd"}
INDEXING = {"index", "index_put", "index_put_"}


@dataclass
class Counts:
    """`operators` is all that reach torch's dispatcher. Of those, `views` launch nothing on a device.

    `elements` and `double_elements` add up the sizes of the other operators' results. `where` is filled on request.
    """

    operators: int = 0
    views: int = 0
    uploads: int = 0
    read_backs: int = 0
    elements: int = 0
    double_elements: int = 0
    names: Counter = field(default_factory=Counter)
    where: Counter = field(default_factory=Counter)


@contextmanager
def counted(located=False):
    """With `located`, `where` counts each ("operator", "upload" or "read-back", "file:function") of the package."""
    counts = Counts()

    def note(kind):
        name = {"operator": "operators", "upload": "uploads", "read-back": "read_backs"}[kind]
        setattr(counts, name, getattr(counts, name) + 1)
        if located:
            ours = [frame for frame in extract_stack() if "kviff_ros" in frame.filename]
            counts.where[kind, f"{ours[-1].filename.rsplit('/', 1)[-1]}:{ours[-1].name}" if ours else ""] += 1

    with _Transfers(note), _Operators(counts, note):
        yield counts


class _Operators(TorchDispatchMode):
    def __init__(self, counts, note):
        super().__init__()
        self._counts, self._note = counts, note

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name, counts = function.overloadpacket.__name__, self._counts
        result = function(*args, **(kwargs or {}))
        if name == "lift_fresh":  # Every tensor made of host data comes this way, a list or array as an index too.
            if result.ndim:
                self._note("upload")
            return result
        self._note("operator")
        counts.names[name] += 1
        masked = name in INDEXING and any(index is not None and index.dtype == torch.bool for index in args[1])
        repeated = name == "repeat_interleave" and torch.is_tensor(args[min(1, len(args) - 1)])
        if name in WAITING or masked or (repeated and (kwargs or {}).get("output_size") is None):
            self._note("read-back")
        results = [leaf for leaf in tree_leaves(result) if torch.is_tensor(leaf)]
        given = {leaf.untyped_storage().data_ptr() for leaf in tree_leaves(args) if torch.is_tensor(leaf)}
        if function.is_view and all(leaf.untyped_storage().data_ptr() in given for leaf in results):
            counts.views += 1
        else:
            counts.elements += sum(leaf.numel() for leaf in results)
            counts.double_elements += sum(leaf.numel() for leaf in results if leaf.dtype == torch.float64)
        return result


class _Transfers(TorchFunctionMode):
    """On the CPU these calls do nothing, and so never reach the dispatcher."""

    def __init__(self, note):
        super().__init__()
        self._note, self._fetched = note, None

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        assert name != "__array__", "NumPy was handed a tensor that may be on a GPU"
        assert name != "numpy" or args[0] is self._fetched, ".numpy() without .cpu()"
        if name in ("cpu", "tolist"):
            self._note("read-back")
        result = function(*args, **(kwargs or {}))
        self._fetched = result if name == "cpu" else None
        return result
