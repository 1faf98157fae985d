"""What a solver asks of its hardware: to run pure functions and search loops. engines.py chooses among the kinds."""

import contextlib
import functools
import time
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from hasgpu.backend import eager, stopwatch
from hasgpu.backend.compiler.kernels import Compiled, Kernels, Target, compiling
from hasgpu.backend.compiler.signature import BuildError, CompileError, Signature, signature_of
from hasgpu.backend.eager import Call
from hasgpu.backend.layout import Tree, map_tensors
from hasgpu.errors import InputError
from hasgpu.messages import warn

CPU = torch.device("cpu")
State = TypeVar("State")
Result = TypeVar("Result")
Rehearse = Callable[["Engine"], object]
InPlace = tuple[Callable[[int], None], Tensor]


class Engine:
    """Where and how a solver runs. This one runs eagerly."""

    compile_mode: bool | str = False  # as the key: with True it stops where it cannot build, and with auto goes on
    skips_rare_work = False  # that few drops need: a rehearsal may, so that it is not compiled in vain

    def __init__(self, hardware: torch.device) -> None:
        self.hardware = hardware
        self.tell: Callable[[float], None] = lambda share: None  # is told how much of a long solve is done

    @property
    def mode(self) -> str:
        """What really ran, for run.json."""
        return "eager"

    def clock(self) -> float:
        """Seconds, with compiling left out."""
        return time.perf_counter()

    def place(self, tree: Tree) -> Tree:
        """On the hardware. Constants are made on the host and moved, as each operation is a launch on a card."""
        placed: Tree = map_tensors(lambda values: values.to(self.hardware), tree)
        return placed

    def fetch(self, tree: Tree) -> Tree:
        """On the host. Here alone a solver waits for a card, so it fetches all that it needs at once."""
        return tree

    def _run(self, call: Call) -> Any:
        return eager.run(call)

    @torch.no_grad()
    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        return self._run(Call(function, arguments, None))

    @torch.no_grad()
    def iterate(
        self, step: Callable[[State, Any], tuple[State, Tensor | None]], state: State, constants: Any, count: int
    ) -> tuple[State, Tensor | None]:
        """Apply `step(state, constants) -> (state, metrics)` `count` times, never reading the hardware.

        Returns the last state, and the metrics, if there are any, as [drop, metric, iteration].
        """
        state, history = self._run(Call(step, (state, constants), count)) if count else (state, None)
        return state, None if history is None else history.flatten(2).permute(1, 2, 0)

    def in_place(self, function: Callable[[Any, Tensor], Tensor], constants: Any, values: Tensor) -> InPlace:
        """For many short calls of `function(constants, values)`, where all drops share the constants.

        Returns `compute` and `results`: `compute(n)` fills the first n drops of `results` from those of `values`.
        """
        results = self.call(function, constants, values)

        def compute(drops: int) -> None:
            results[:drops] = self.call(function, constants, values[:drops])

        return compute, results

    def solve(self, search: Callable[["Engine"], Result], rehearse: Rehearse | None = None) -> Result:
        """`search` places its tensors and fetches its results. If a card fails, it begins again on the CPU.

        If anything must be compiled, `rehearse` shows all that the search will call, to be compiled side by side.
        """
        return search(self)


class Rehearsal(Engine):
    """Notes each call. It runs one step, and only once for the same shapes, so its results mean nothing."""

    def __init__(self, skips_rare_work: bool = False) -> None:
        super().__init__(CPU)
        self.skips_rare_work = skips_rare_work
        self.calls: dict[Signature, Call] = {}
        self._results: dict[object, Any] = {}

    @classmethod
    def of(cls, solve: Rehearse, skips_rare_work: bool = False) -> dict[Signature, Call]:
        rehearsal = cls(skips_rare_work)
        solve(rehearsal)
        return rehearsal.calls

    def _run(self, call: Call) -> Any:
        if (key := call.shapes) not in self._results:
            self.calls.setdefault(signature_of(call), call)
            self._results[key] = eager.run(call._replace(steps=call.steps and 1))
        return self._results[key]


class CompiledEngine(Engine):
    """Runs each function as a kernel. One that does not compile runs eagerly."""

    def __init__(self, hardware: torch.device, insists: bool) -> None:
        super().__init__(hardware)
        self.compile_mode = True if insists else "auto"
        self._not_compiled: set[str] = set()
        self._ready: dict[object, Callable[[Call], Any]] = {}  # by the shapes of a call

    @property
    def mode(self) -> str:
        return "compiled" + (f", but for {', '.join(sorted(self._not_compiled))}" if self._not_compiled else "")

    def clock(self) -> float:
        return compiling.clock()

    def _target(self) -> Target:
        raise NotImplementedError

    @functools.cached_property
    def kernels(self) -> Kernels:
        """On first use, so that an engine which is given no search needs no compiler."""
        return Kernels(self._target())

    def solve(self, search: Callable[[Engine], Result], rehearse: Rehearse | None = None) -> Result:
        @functools.cache
        def rehearsed(skips_rare_work: bool) -> list[Signature]:
            return list(Rehearsal.of(rehearse, skips_rare_work)) if rehearse else []

        def upcoming(missing: Signature) -> list[Signature]:
            return rehearsed(skips_rare_work=missing in rehearsed(skips_rare_work=True))

        with stopwatch.paused(), contextlib.suppress(BuildError):  # there is no compiler, which the first call tells
            self.kernels.upcoming = upcoming
        return search(self)

    def _may_go_on_eagerly(self, cause: str) -> None:
        if self.compile_mode is True:
            raise InputError(
                f"{cause}. Eager code would round otherwise. Check the C++ compiler, and that the temporary folder has"
                " room (TMPDIR names another), and try again."
            )

    def _bind(self, compiled: Compiled, call: Call) -> Callable[[Call], Any]:
        raise NotImplementedError

    def _eagerly(self, call: Call) -> Any:
        return eager.run(call)

    def _run(self, call: Call) -> Any:
        if (shapes := call.shapes) not in self._ready:
            signature = signature_of(call)
            try:
                with stopwatch.paused():
                    self._ready[shapes] = self._bind(self.kernels.get(signature), call)
            except CompileError as error:
                if isinstance(error, BuildError):
                    self._may_go_on_eagerly(f"{signature.name} cannot be built ({error})")
                result = self._eagerly(call)  # if the function itself is at fault, this shows where
                slower = f"{signature.name} runs eagerly, which is slower, as it does not compile: {error}."
                warn(slower, once=True, bears_on_numbers=True)
                self._not_compiled.add(signature.name)
                self._ready[shapes] = self._eagerly
                return result
        return self._ready[shapes](call)
