"""Tensors that claim to lie on a GPU and lie in main memory, so that the whole product can run with device=cuda.

As on a GPU, they do not mix with the CPU's. Each operation on them counts as the launches that it would be, and
as a wait if the host would have to wait for the stream.
"""

import contextlib
import threading
import weakref
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.overrides import TorchFunctionMode

from hasgpu.backend import layout

GPU = torch.device("cuda", 0)
GARBAGE = 0x7F  # in every byte of new memory: a huge float, and an index that is out of range
_GUARD_BYTES = 256  # on both sides of it
_MOST_FILLED = 2**30  # bytes; larger memory stays untouched, so that it costs nothing
_COMPOSITE = {"sort": 8, "argsort": 8, "nonzero": 4, "pad": 2, "repeat_interleave": 4}  # a generous count of launches
_COPIES = ("to", "cpu", "cuda", "copy_", "__setitem__", "__getitem__")  # which may take tensors of the CPU too
_CLAIMS = {"device": GPU, "is_cuda": True, "is_cpu": False}
_READS = ("item", "tolist", "__bool__", "__int__", "__float__", "__index__")
_SIZED_BY_VALUES = ("nonzero", "unique", "masked_select")
_FROM_NUMBERS = ("tensor", "as_tensor", "new_tensor")


def tensors_among(tree: Any) -> list[Tensor]:
    if isinstance(tree, tuple | list | dict):
        return [
            each for branch in (tree.values() if isinstance(tree, dict) else tree) for each in tensors_among(branch)
        ]
    return [tree] if isinstance(tree, Tensor) else []


def _names(value: Any, device_type: str) -> bool:
    return isinstance(value, torch.device | str) and str(value).startswith(device_type)


class CardMemory(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.launches: Counter[str] = Counter()
        self.waits: Counter[str] = Counter()
        self.after_a_wait: Callable[[], None] = lambda: None
        self.is_lost = False  # as after an illegal address
        self._thread, self._pinned = threading.local(), weakref.WeakValueDictionary[int, Tensor]()
        # On the card. Python's own weak references can hand out a storage that another thread is freeing.
        self._addresses: dict[StorageWeakRef, range] = {}
        self._listing = threading.Lock()
        self._guards: list[Any] = []  # as NumPy arrays, whose operations are no launches

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """For work that a real card would do inside a kernel."""
        self._thread.is_paused = True
        try:
            yield
        finally:
            self._thread.is_paused = False

    def _adopt(self, values: Tensor) -> None:
        storage = values.untyped_storage()
        with self._listing:
            self._addresses[StorageWeakRef(storage)] = range(storage.data_ptr(), storage.data_ptr() + storage.nbytes())

    def _is_on_the_card(self, values: Tensor) -> bool:
        return StorageWeakRef(values.untyped_storage()) in self._addresses

    def allocations(self) -> list[range]:
        """The addresses of each that is alive."""
        with self._listing:
            self._addresses = {storage: span for storage, span in self._addresses.items() if not storage.expired()}
            return list(self._addresses.values())

    def guards_are_whole(self) -> bool:
        """Around all that torch.empty has given out since the last call."""
        guards, self._guards = self._guards, []
        return all((each == GARBAGE).all() for each in guards)

    def _empty(self, size: Any, dtype: torch.dtype) -> Tensor:
        shape = torch.Size(size if isinstance(size, tuple | list) else [size])
        memory = torch.empty(shape.numel() * dtype.itemsize + 2 * _GUARD_BYTES, dtype=torch.uint8)
        ends = memory[:_GUARD_BYTES], memory[-_GUARD_BYTES:]
        for part in ends if len(memory) > _MOST_FILLED else [memory]:
            part.fill_(GARBAGE)
        self._guards += [end.numpy() for end in ends]
        self._adopt(memory)
        return memory[_GUARD_BYTES:-_GUARD_BYTES].view(dtype).view(shape)

    def _require_unmixed(self, name: str, arguments: Any, given: list[Tensor]) -> None:
        sides = {self._is_on_the_card(values) for values in given if values.dim()}
        indexes_the_cpu = name == "__getitem__" and not self._is_on_the_card(arguments[0])
        if name == "numpy" or indexes_the_cpu or (len(sides) > 1 and name not in _COPIES):
            raise RuntimeError(f"{name} mixes tensors of the GPU with those of the CPU")

    def _count(self, name: str, is_copy: bool, made_a_tensor: bool) -> None:
        writes_in_place = name == "__setitem__" or (name.endswith("_") and not name.startswith("_"))
        if is_copy or name in _READS:
            self.launches["copies"] += 1
        elif writes_in_place or (made_a_tensor and "empty" not in name):
            self.launches["eager"] += _COMPOSITE.get(name, 1)

    def _waits(self, name: str, given: list[Tensor], options: dict[str, Any], is_copy: bool) -> bool:
        if is_copy:
            return not (options.get("non_blocking") and id(given[0]) in self._pinned)
        if name in ("__getitem__", "__setitem__"):
            return any(each.dtype == torch.bool or not self._is_on_the_card(each) for each in given[1:2])
        return name in (*_READS, *_SIZED_BY_VALUES, *_FROM_NUMBERS)

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        options, name = dict(options or {}), function.__name__
        if getattr(self._thread, "is_paused", False):
            return function(*arguments, **options)
        if name == "pin_memory":
            pinned = arguments[0].clone()
            return self._pinned.setdefault(id(pinned), pinned)
        given, devices = tensors_among((arguments, options)), [*arguments, options.get("device")]
        from_the_card = any(map(self._is_on_the_card, given))
        to_the_card = name == "cuda" or any(_names(each, "cuda") for each in devices)
        if not (from_the_card or to_the_card) or function is torch.device:
            return function(*arguments, **options)
        if name == "__get__":
            return _CLAIMS.get(function.__self__.__name__, function(*arguments))
        if self.is_lost:
            raise RuntimeError("CUDA error: an illegal memory access was encountered")
        if getattr(function, "__module__", None) == layout.__name__:
            with self:  # a primitive is several of torch's operations
                return function.__wrapped__(*arguments, **options)
        if name == "empty":
            return self._empty(arguments[0], options.get("dtype", torch.float32))
        if from_the_card:
            self._require_unmixed(name, arguments, given)
        arguments = ["cpu" if _names(each, "cuda") else each for each in arguments]
        options |= {"device": "cpu"} if "device" in options else {}
        result = arguments[0] if name == "cuda" else function(*arguments, **options)
        to_the_host = name == "cpu" or any(_names(each, "cpu") for each in devices)
        is_copy = to_the_host if from_the_card else bool(given)
        result = result.clone() if is_copy else result
        new = [values for values in tensors_among(result) if not self._is_on_the_card(values)]
        for values in () if to_the_host else new:
            self._adopt(values)
        self._count(name, is_copy, bool(new))
        if self._waits(name, given, options, is_copy):
            self.waits[name] += 1
            self.after_a_wait()
        return result
