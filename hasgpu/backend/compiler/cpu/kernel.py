"""Builds a program for the CPU, and runs what was built."""

import ctypes
import functools
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hasgpu.backend.cancelling import checkpoint
from hasgpu.backend.compiler.binding import Binding, IndexOutOfRange, words
from hasgpu.backend.compiler.cpu import compiler, source
from hasgpu.backend.compiler.kernels import Compiled, Target
from hasgpu.backend.eager import Call
from hasgpu.backend.fingerprint import folder_digest

_PRINTER = folder_digest(Path(__file__).parent)
_HUGE_BYTES, _ALIGNMENT = 2**22, 64
_VALUES_FOR_A_THREAD = 300_000  # fewer are done before a thread wakes
_VALUES_IN_A_CALL = 200_000_000  # a fraction of a second, after which Python can see Ctrl-C


@functools.cache
def _pool(threads: int, _process: int) -> ThreadPoolExecutor:
    """A forked process needs its own."""
    return ThreadPoolExecutor(threads, "hasgpu")


def _aligned(size: int) -> np.ndarray[Any, Any]:
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size]


def _empty(shape: Sequence[int], dtype: torch.dtype) -> torch.Tensor:
    """NumPy asks for huge pages for a large array, which makes scattered reads faster, and torch does not."""
    if (size := math.prod(shape) * dtype.itemsize) < _HUGE_BYTES:
        return torch.empty(shape, dtype=dtype, device="cpu")
    return torch.from_numpy(_aligned(size)).view(dtype).view(shape)


def _share(run: Callable[..., int], scratch_bytes: int, drops: int, steps: int, values: int, threads: int) -> None:
    """Each thread takes the next drops that nobody has. `run` releases the GIL."""
    threads = max(min(threads, drops, values * steps * drops // _VALUES_FOR_A_THREAD), 1)
    steps_at_once = max(_VALUES_IN_A_CALL // values, 1)
    drops_at_once = max(min(steps_at_once // steps, drops if threads == 1 else drops // threads // 8), 1)
    starts, stopped = iter(range(0, drops, drops_at_once)), False

    def work() -> None:
        memory = _aligned(scratch_bytes)
        scratch = memory.ctypes.data
        for drop in starts:
            for step in range(0, steps, steps_at_once):
                checkpoint()
                last_drop, last_step = min(drop + drops_at_once, drops), min(step + steps_at_once, steps)
                if not stopped and run(scratch, drop, last_drop, step, last_step) < 0:
                    raise IndexOutOfRange

    if threads == 1:
        return work()
    others = [_pool(threads - 1, os.getpid()).submit(work) for _ in range(threads - 1)]
    try:
        work()
        for other in others:
            other.result()
    finally:
        stopped = True
        wait(others)  # they write to tensors that the caller is about to free


class Kernel:
    """A compiled function, for tensors of some shapes."""

    def __init__(self, compiled: Compiled, call: Call) -> None:
        self._run, self._binding = compiled.code, Binding(compiled.trace, call, truth_dtype=torch.int32)
        self._sizes = words(self._binding.drop_bytes), words(self._binding.lengths), self._binding.drops
        self._scratch_bytes = self._run(None, *self._sizes, None, 0, 0, 0, 0)

    def __call__(self, call: Call, threads: int) -> Any:
        binding = self._binding
        inputs, outputs = binding.inputs(call), [_empty(*each) for each in binding.outputs_to_allocate(call)]
        run = functools.partial(self._run, words([values.data_ptr() for values in inputs + outputs]), *self._sizes)
        _share(run, self._scratch_bytes, binding.drops, call.steps or 1, binding.values, threads)
        return binding.returned(outputs)

    def in_place(self, call: Call) -> tuple[Callable[[int], None], Any]:
        """See Engine.in_place. The call's tensors must be contiguous, so that they are read where they lie."""
        binding = self._binding
        inputs, outputs = binding.inputs(call), [_empty(*each) for each in binding.outputs_to_allocate(call)]
        memory = [*inputs, *outputs, torch.from_numpy(_aligned(self._scratch_bytes + 1))]
        *pointers, scratch = (values.data_ptr() for values in memory)
        run = functools.partial(self._run, words(pointers), *self._sizes, scratch, 0)

        def compute(drops: int, _kept_alive: object = memory) -> None:
            if run(drops, 0, 1) < 0:
                raise IndexOutOfRange

        return compute, binding.returned(outputs)


def _load(library: bytes) -> Callable[..., int]:
    run: Any = compiler.load(library).run
    run.argtypes = [ctypes.c_void_p] * 3 + [ctypes.c_int64, ctypes.c_void_p] + [ctypes.c_int64] * 4
    run.restype = ctypes.c_int64
    return run


def target(chosen: compiler.Compiler | None = None) -> Target:
    chosen = chosen or compiler.chosen()
    return Target(
        identity=chosen.identity + _PRINTER,
        print=source.source,
        build=lambda text: chosen.build(text, source.HEADERS),
        load=_load,
    )
