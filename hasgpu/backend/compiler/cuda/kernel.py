"""Builds a program for a GPU, and launches what was built."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from hasgpu.backend.cancelling import checkpoint
from hasgpu.backend.compiler.binding import Binding, words
from hasgpu.backend.compiler.cuda import nvrtc, source
from hasgpu.backend.compiler.cuda.blocks import blocks_for
from hasgpu.backend.compiler.cuda.card import Card, CardFault
from hasgpu.backend.compiler.kernels import Compiled, Target
from hasgpu.backend.compiler.program import Program
from hasgpu.backend.compiler.signature import CompileError
from hasgpu.backend.eager import Call
from hasgpu.backend.fingerprint import folder_digest

_PRINTER = folder_digest(Path(__file__).parent)
_MOST_PARAMETER_BYTES = 4096  # on every card and driver
# Of one multiprocessor in one launch. That is meant to be a tenth of a second or so, which no card has confirmed:
# Python sees Ctrl-C between launches, and a display's watchdog ends one that takes seconds.
_VALUES_IN_A_LAUNCH = 20_000_000
_LEAST_VALUES_IN_A_STEP = 10_000  # a smaller step still has all its barriers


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

        `sharers` such batches run at once.
        """
        program, self._function = compiled.trace.program, compiled.code
        self._binding = binding = Binding(compiled.trace, call, truth_dtype=torch.bool)
        self._card, self._out_of_range = card, out_of_range
        shapes = {(node.rows, node.wide) for node in program.nodes if node.op != "input"}
        items = max((binding.rows(rows) * (program.lanes if wide else 1) for rows, wide in shapes), default=1)
        page_bytes = [page.bytes(binding.rows(page.shape.rows)) for page in source.pages_of(program)]
        self._blocks = blocks_for(card, self._function, binding.drops * sharers, items, page_bytes)
        self._values = max(binding.values, items)

    def __call__(self, call: Call) -> Any:
        """What is freed on return may still be in use, but torch gives it out again only in the stream's order."""
        binding, card, gpu = self._binding, self._card, self._card.gpu
        outputs = [torch.empty(shape, dtype=dtype, device=gpu) for shape, dtype in binding.outputs_to_allocate(call)]
        inputs = binding.inputs(call)
        if strays := {str(values.device) for values in inputs} - {str(gpu)}:
            raise ValueError(f"A kernel for {gpu} was given tensors on {', '.join(strays)}.")
        at_once, threads, (places, shared_bytes, scratch_bytes) = self._blocks
        pieces = list(launches(binding.drops, call.steps or 1, self._values, card.multiprocessors, at_once))
        scratch = torch.empty(len(pieces[0][0]) * scratch_bytes, dtype=torch.uint8, device=gpu)
        tensors = [*(values.data_ptr() for values in inputs + outputs), *binding.drop_bytes, *binding.lengths]
        fixed = [*tensors, *places, scratch_bytes, scratch.data_ptr(), binding.drops]  # as Launch in gpu.h
        for number, (drops, steps) in enumerate(pieces):
            if number:
                card.wait()  # else they would all queue up, and Ctrl-C would have to wait for them
            checkpoint()
            parameter = words([*fixed, drops.start, steps.start, steps.stop, self._out_of_range.data_ptr()])
            card.launch(self._function, len(drops), threads, shared_bytes, parameter)
        return binding.returned(outputs)


def _printed(program: Program) -> str:
    tensors = len(program.tensors)
    if 8 * (2 * tensors + program.inputs + len(source.pages_of(program)) + 7) > _MOST_PARAMETER_BYTES:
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
