"""Runs steps on a GPU. Each kernel first proves itself against the CPU, which takes over if the card fails."""

import dataclasses
import functools
import hashlib
import threading
from collections.abc import Callable
from typing import Any

import torch

from hasgpu.backend import eager
from hasgpu.backend.compiler.binding import IndexOutOfRange
from hasgpu.backend.compiler.cpu import compiler
from hasgpu.backend.compiler.cuda import card, kernel, selfcheck, transfers
from hasgpu.backend.compiler.cuda.card import Card, CardFault
from hasgpu.backend.compiler.kernels import Compiled, Target
from hasgpu.backend.compiler.signature import signature_of
from hasgpu.backend.cpu_engine import CompiledForCpu
from hasgpu.backend.eager import Call
from hasgpu.backend.engine import CPU, CompiledEngine, Engine, Rehearse, Result
from hasgpu.backend.layout import Tree
from hasgpu.backend.system import cache
from hasgpu.errors import InputError, first_line
from hasgpu.messages import warn

_STEPS_COMPARED = 3
_BIT_FOR_BIT, _AGAINST_EAGER = "bit for bit", "against eager code"


@dataclasses.dataclass
class Trust:
    """What this process has seen of a card."""

    fault: str | None = None  # why it runs no compiled code
    checks: dict[object, str] = dataclasses.field(default_factory=dict)  # that each kernel or eager function has passed
    checking: threading.Lock = dataclasses.field(default_factory=threading.Lock)


@functools.cache
def trust_in(_gpu: torch.device) -> Trust:
    return Trust()


def _is_the_cards(error: Exception) -> bool:
    """After an illegal address or a time-out CUDA refuses all work, so torch may be the first to notice."""
    return isinstance(error, CardFault) or ("CUDA error" in str(error) and "out of memory" not in str(error))


class EagerOnCuda(Engine):
    def place(self, tree: Tree) -> Tree:
        return transfers.to_card(tree, self.hardware)

    def fetch(self, tree: Tree) -> Tree:
        return transfers.to_host(tree)

    def _run(self, call: Call) -> Any:
        signature, checks = signature_of(call), trust_in(self.hardware).checks
        if signature not in checks:
            once = call._replace(steps=call.steps and 1)
            if fault := selfcheck.disagreement(*selfcheck.sample(once, eager.run(once))):
                raise InputError(
                    f"{signature.name} is wrong on {self.hardware}, even eagerly: {fault}. Use device=cpu."
                )
            checks[signature] = _AGAINST_EAGER
        return eager.run(call)


class CompiledForCuda(CompiledEngine):
    def __init__(self, gpu: torch.device, threads: int, sharers: int, insists: bool) -> None:
        super().__init__(gpu, insists)
        self._threads, self._sharers, self._trust = threads, sharers, trust_in(gpu)
        self._eager_engine = EagerOnCuda(gpu)
        self._checks: set[str] = set()  # that its kernels have passed
        self._has_stepped_down = False

    @property
    def _card(self) -> Card:
        return card.card_of(self.hardware)

    def _target(self) -> Target:
        return kernel.target(self._card)

    @functools.cached_property
    def _reference(self) -> CompiledForCpu | None:
        return None if compiler.fault() else CompiledForCpu(self._threads, insists=self.compile_mode is True)

    @functools.cached_property
    def _out_of_range(self) -> torch.Tensor:
        """A kernel sets it. It is read with the next results, so that no launch waits for it."""
        return torch.zeros(1, dtype=torch.int32, device=self.hardware)

    @property
    def mode(self) -> str:
        checked = _AGAINST_EAGER if _AGAINST_EAGER in self._checks else _BIT_FOR_BIT
        modes = [f"{super().mode}, checked {checked}"] if self._checks or self._not_compiled else []
        if self._has_stepped_down:
            modes.append(f"{self._reference.mode if self._reference else 'eager'} on the CPU")
        return ", then ".join(modes) or super().mode

    def place(self, tree: Tree) -> Tree:
        return transfers.to_card(tree, self.hardware)

    def fetch(self, tree: Tree) -> Tree:
        fetched, is_out_of_range = transfers.to_host((tree, self._out_of_range))
        if is_out_of_range:
            self._out_of_range.zero_()
            raise IndexOutOfRange
        return fetched

    def _eagerly(self, call: Call) -> Any:
        return self._eager_engine._run(call)

    def _mismatch(self, run: kernel.Kernel, call: Call) -> str | None:
        """Eager code rounds otherwise, and a search amplifies that, so it is good for one step only."""
        short = call._replace(steps=call.steps and min(call.steps, _STEPS_COMPARED if self._reference else 1))
        results = run(short)
        self.fetch(())
        on_the_cpu, found = selfcheck.sample(short, results)
        if self._reference:
            return selfcheck.difference(found, self._reference._run(on_the_cpu))
        return selfcheck.disagreement(on_the_cpu, found)

    def _passed_check(self, compiled: Compiled, run: kernel.Kernel, call: Call) -> str:
        """The cache remembers a pass for the same kernel, card and driver."""

        def key(check: str) -> str:
            return hashlib.sha256(f"{compiled.key} {self._card.identity} {check}".encode()).hexdigest()[:40]

        def passed() -> bytes:
            if fault := self._mismatch(run, call):
                raise CardFault(f"in {compiled.trace.program.name}, {fault}")
            return b"passed"

        if cache.read(key(_BIT_FOR_BIT)):
            return _BIT_FOR_BIT
        check = _BIT_FOR_BIT if self._reference else _AGAINST_EAGER
        cache.fetch(key(check), passed)
        return check

    def _bind(self, compiled: Compiled, call: Call) -> Callable[[Call], Any]:
        run, trust = kernel.Kernel(compiled, call, self._card, self._out_of_range, self._sharers), self._trust
        if compiled.key not in trust.checks:
            with trust.checking:
                trust.checks[compiled.key] = self._passed_check(compiled, run, call)
        self._checks.add(trust.checks[compiled.key])
        return run

    def _on_the_card(self, search: Callable[[Engine], Result], rehearse: Rehearse | None) -> Result:
        self.kernels.companions = lambda: [self._reference.kernels] if self._reference else []
        return super().solve(search, rehearse)

    def _on_the_cpu(self, search: Callable[[Engine], Result], rehearse: Rehearse | None) -> Result:
        engine = self._reference or Engine(CPU)
        engine.tell = self.tell
        return engine.solve(search, rehearse)

    def _step_down(self, fault: str) -> None:
        self._trust.fault, self._has_stepped_down = self._trust.fault or fault, True
        if not self._reference:
            self._may_go_on_eagerly(f"Compiled code fails on {self.hardware} ({fault}), and the CPU has no compiler")
        how = "with the same results" if self._reference else "eagerly for want of a compiler, which rounds otherwise"
        said = f"Compiled code fails on {self.hardware}: {self._trust.fault}. Going on with the CPU, {how}."
        warn(said, once=True, bears_on_numbers=not self._reference)

    def solve(self, search: Callable[[Engine], Result], rehearse: Rehearse | None = None) -> Result:
        if (fault := self._trust.fault) is None:
            try:
                return self._on_the_card(search, rehearse)
            except IndexOutOfRange:
                found = self._on_the_cpu(search, rehearse)  # which raises, if the fault is the search's own
                self._step_down("an index is out of range there, and not on the CPU")
                return found
            except (CardFault, RuntimeError) as error:
                if not _is_the_cards(error):
                    raise
                fault = first_line(error)
        self._step_down(fault)
        return self._on_the_cpu(search, rehearse)
