"""Builds a program for a GPU, and launches what was built."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from hasgpu.backend.cancelling import checkpoint
from hasgpu.backend.compiler.binding import Binding, words
from hasgpu.backend.compiler.cuda import nvrtc, source
from hasgpu.backend.compiler.cuda.card import Card, CardFault
from hasgpu.backend.compiler.kernels import Compiled, Target
from hasgpu.backend.compiler.program import Program
from hasgpu.backend.compiler.signature import CompileError
from hasgpu.backend.eager import Call
from hasgpu.backend.fingerprint import folder_digest

_PRINTER = folder_digest(Path(__file__).parent)
_WARP = 32
_THREADS_IN_A_MULTIPROCESSOR = 512  # whose registers fit in it, by MOST_THREADS of gpu.h
_MOST_PARAMETER_BYTES = 4096  # on every card and driver
_ALIGNMENT = 128  # of each drop's scratch: a line of the cache
_BYTES = {"bool": 1, "i32": 4, "u32": 4, "f32": 4, "i64": 8, "f64": 8}
# Of one multiprocessor in one launch. That is meant to be a tenth of a second or so, which no card has confirmed:
# Python sees Ctrl-C between launches, and a display's watchdog ends one that takes seconds.
_VALUES_IN_A_LAUNCH = 20_000_000
_LEAST_VALUES_IN_A_STEP = 10_000  # a smaller step still has all its barriers


def _rounded_up(count: int, unit: int) -> int:
    return math.ceil(count / unit) * unit


def launches(drops: int, steps: int, values: int, multiprocessors: int, blocks: int) -> Iterator[tuple[range, range]]:
    """The drops and the steps of each. `values` is the size of one drop's step. A multiprocessor runs `blocks`."""
    steps_at_once = max(_VALUES_IN_A_LAUNCH // (blocks * max(values, _LEAST_VALUES_IN_A_STEP)), 1)
    drops_at_once = multiprocessors * blocks * max(steps_at_once // steps, 1)
    for drop, step in itertools.product(range(0, drops, drops_at_once), range(0, steps, steps_at_once)):
        yield range(drop, min(drop + drops_at_once, drops)), range(step, min(step + steps_at_once, steps))


class Kernel:
    """A compiled function, for tensors of some shapes."""

    def __init__(self, compiled: Compiled, call: Call, card: Card, out_of_range: torch.Tensor, sharers: int) -> None:
        """`out_of_range` is an int32 on the card, which is 0 until a kernel meets an index that is out of range.

        `sharers` such batches run at once. Where they have the drops for it, each multiprocessor gets two blocks of
        half the size: one can then work while the other is at a barrier, or in a phase that needs few threads.
        """
        program, (self._function, most_threads) = compiled.trace.program, compiled.code
        self._binding = binding = Binding(compiled.trace, call, truth_dtype=torch.bool)
        self._card, self._out_of_range = card, out_of_range
        self._blocks = 2 if binding.drops * sharers >= 2 * card.multiprocessors else 1

        def size(rows: int | None, wide: bool) -> int:
            return binding.rows(rows) * (program.lanes if wide else 1)

        largest = max(size(node.rows, node.wide) for node in program.nodes) if program.nodes else 1
        self._threads = min(_rounded_up(largest, _WARP), most_threads, _THREADS_IN_A_MULTIPROCESSOR // self._blocks)
        self._values = max(binding.values, largest)
        self._scratch_bytes = [
            _rounded_up(each.planes * size(*each.shape) * _BYTES[each.kind], _ALIGNMENT)
            for each in source.scratch_of(program)
        ]

    def __call__(self, call: Call) -> Any:
        """What is freed on return may still be in use, but torch gives it out again only in the stream's order."""
        binding, card, gpu = self._binding, self._card, self._card.gpu
        outputs = [torch.empty(shape, dtype=dtype, device=gpu) for shape, dtype in binding.outputs_to_allocate(call)]
        scratch = [torch.empty(binding.drops * size, dtype=torch.uint8, device=gpu) for size in self._scratch_bytes]
        inputs = binding.inputs(call)
        if strays := {str(values.device) for values in inputs} - {str(gpu)}:
            raise ValueError(f"A kernel for {gpu} was given tensors on {', '.join(strays)}.")
        data = [values.data_ptr() for values in inputs + outputs + scratch]
        fixed = [*data, *binding.drop_bytes, *self._scratch_bytes, *binding.lengths, binding.drops]  # as in gpu.h
        pieces = launches(binding.drops, call.steps or 1, self._values, card.multiprocessors, self._blocks)
        for number, (drops, steps) in enumerate(pieces):
            if number:
                card.wait()  # else they would all queue up, and Ctrl-C would have to wait for them
            checkpoint()
            parameter = words([*fixed, drops.start, steps.start, steps.stop, self._out_of_range.data_ptr()])
            card.launch(self._function, len(drops), self._threads, parameter)
        return binding.returned(outputs)


def _printed(program: Program) -> str:
    tensors = len(program.tensors) + len(source.scratch_of(program))
    if 8 * (2 * tensors + program.inputs + 5) > _MOST_PARAMETER_BYTES:
        raise CompileError(f"its {tensors} tensors are more than a kernel can be given")
    return source.source(program)


def target(card: Card) -> Target:
    try:
        architecture = nvrtc.architecture_for(card.capability)
    except CompileError as error:
        raise CardFault(str(error)) from None

    def build(text: str) -> bytes:
        try:
            return nvrtc.build(text, source.HEADERS, architecture).image
        except CompileError as error:
            raise CardFault(f"{nvrtc.name()} fails: {error}") from None

    identity = f"{nvrtc.name()} {architecture} {_PRINTER}"
    return Target(identity, _printed, build, card.load, loaded_on=str(card.gpu))
