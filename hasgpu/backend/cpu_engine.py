"""Runs steps as kernels on the CPU."""

import functools
from collections.abc import Callable
from typing import Any

from torch import Tensor

from hasgpu.backend import eager, stopwatch
from hasgpu.backend.compiler.binding import IndexOutOfRange
from hasgpu.backend.compiler.cpu import kernel as cpu
from hasgpu.backend.compiler.kernels import Compiled, Target
from hasgpu.backend.compiler.signature import CompileError, signature_of
from hasgpu.backend.eager import Call
from hasgpu.backend.engine import CPU, CompiledEngine, InPlace


class CompiledForCpu(CompiledEngine):
    def __init__(self, threads: int, target: Target | None = None, insists: bool = False) -> None:
        super().__init__(CPU, insists)
        self.threads, self._given_target = threads, target

    def _target(self) -> Target:
        return self._given_target or cpu.target()

    def _run(self, call: Call) -> Any:
        try:
            return super()._run(call)
        except IndexOutOfRange:
            eager.run(call)  # its error names the line
            raise IndexError(f"{signature_of(call).name} uses an index that is out of range.") from None

    def _bind(self, compiled: Compiled, call: Call) -> Callable[[Call], Any]:
        return functools.partial(cpu.Kernel(compiled, call), threads=self.threads)

    def in_place(self, function: Callable[[Any, Tensor], Tensor], constants: Any, values: Tensor) -> InPlace:
        call = Call(function, (constants, values), None)
        try:
            with stopwatch.paused():
                return cpu.Kernel(self.kernels.get(signature_of(call)), call).in_place(call)
        except CompileError:  # a call says why
            return super().in_place(function, constants, values)
