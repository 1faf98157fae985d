"""One search for a drop's decision and for a proof of how near the optimum it is.

The quick bound goes first. Where that leaves a gap, a branch and price raises the bound and lowers the cost, on three
levels: device/, station/ and tree/. docs/bound.md has the proof, whose steps their files cite.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from hasgpu.backend.cancelling import checkpoint
from hasgpu.backend.compiler.kernels import compiling
from hasgpu.model import drops
from hasgpu.model.constraints import lifted
from hasgpu.model.decision import Decision
from hasgpu.model.network import saturation
from hasgpu.model.outcome import cost_of
from hasgpu.model.probes import TABLE_I
from hasgpu.model.scenario import ALLOCATED, Scenario
from hasgpu.search import baselines
from hasgpu.search.bound.bands import share_range
from hasgpu.search.bound.plain import plain_bounds
from hasgpu.search.bound.quick import quick_bound
from hasgpu.search.bound.quick.tuning import LISTING
from hasgpu.search.bound.tuning import ALLOCATED_AIM, ALLOCATED_WORK, CERTIFIED_GAP, LIMITS, LONE_GAP, MOST_WORK
from hasgpu.search.settings import SearchSettings
from hasgpu.search.speeds import with_best_speeds
from hasgpu.settings import one_of

EFFORT = one_of(*MOST_WORK)
MOST_TASKS = 21  # of a device, as a set of its parts is one 64-bit number
_ROUNDING = 1e-9  # of the bound
_LEAST_GAP = 5e-6  # that can be proven, as a device's bound gives up a part in a million


class Standing(NamedTuple):
    """Of a search that is under way."""

    share_done: float
    cost: float
    bound: float

    @property
    def gap(self) -> float:
        return 1 - self.bound / self.cost if self.cost > 0 else 0.0

    def __str__(self) -> str:
        return f"cost {self.cost:.5g} J, bound {self.bound:.5g} J, gap {self.gap:.2%}"


def _reported(bound: float) -> float:
    return min(bound * (1 - _ROUNDING), saturation(torch.float64))


def without_a_search(scenario: Scenario) -> list[float]:
    """The bound that each drop's Proof begins with."""
    return [_reported(float(of_a_drop.sum())) for of_a_drop in plain_bounds(scenario)]


def _allocates(scenario: Scenario) -> bool:
    """The quick bound does not hold then, and the start is that of another problem."""
    return ALLOCATED in (scenario.server_cpu, scenario.device_cpu)


class Proof:
    """Of a batch of one drop, on the host. Its decision only gets cheaper, and its bound only rises."""

    def __init__(
        self,
        scenario: Scenario,
        start: Decision,
        cost: float,
        settings: SearchSettings,
        tell: Callable[[Standing], None],
    ) -> None:
        """`cost` is the start's."""
        self.scenario, self.decision, self.cost, self.settings, self._tell = scenario, start, cost, settings, tell
        self._bound, self._deadline, self._share_done = float(plain_bounds(scenario).sum()), math.inf, 0.0
        self._shares = share_range(scenario, settings.macro_band_share)

    @property
    def bound(self) -> float:
        return _reported(self._bound)

    def _is_late(self, share_done: float, cost: float, bound: float) -> bool:
        checkpoint()
        self._share_done = max(self._share_done, share_done)
        self._tell(Standing(self._share_done, min(cost, self.cost), max(bound, self._bound)))
        return compiling.clock() > self._deadline

    def _branch_and_price(self, gap: float, effort: str) -> None:
        from hasgpu.search.bound.drop import lay_out  # Numba is slow to import
        from hasgpu.search.bound.tree import drafts
        from hasgpu.search.bound.tree.search import Search

        def is_late() -> bool:
            return self._is_late((1 + search.share_done) / 2, search.best.cost, search.bound)

        scenario, settings, drop = self.scenario, self.settings, lay_out(self.scenario)
        start = drafts.draft_of(scenario, drop, self.decision, self._shares)
        aim = max(gap * ALLOCATED_AIM, min(gap, _LEAST_GAP)) if _allocates(scenario) else gap
        search = Search(drop, start, self._shares, self._bound, aim, is_late)
        least_work = ALLOCATED_WORK * MOST_WORK[effort] if _allocates(scenario) else 0.0
        search.run(least_work, MOST_WORK[effort], gap)
        found = lifted(
            scenario, drafts.decision_of(scenario, search.best), settings.theta, settings.allows_zeros(scenario)
        )
        if settings.macro_band_share is None:
            found = found._pinned(max(float(found.macro_band_share), settings.theta))
        found = with_best_speeds(scenario, found._pinned(settings.macro_band_share))
        if (cost := float(cost_of(scenario, found))) < self.cost:
            self.decision, self.cost = found, cost
        self._bound = search.bound

    def _suits_branch_and_price(self) -> bool:
        scenario = self.scenario
        is_small = scenario.devices <= LIMITS.devices and scenario.gain.numel() <= LIMITS.links
        return is_small and int((scenario.task_bits > 0).sum(-1).max()) <= MOST_TASKS

    @np.errstate(all="ignore")
    def _prove(self, gap: float, quick_effort: str, effort: str) -> None:
        gap = min(gap, LONE_GAP) if self.scenario.devices == 1 else gap
        gap = max(gap, _LEAST_GAP) * (1 - 1e-6) - 2 * _ROUNDING  # so that it holds after rounding too

        def is_open() -> bool:
            return self._bound < self.cost * (1 - gap) and not self._is_late(0, self.cost, 0)

        has_a_successor = self._suits_branch_and_price()
        halfway = (compiling.clock() + self._deadline) / 2 if has_a_successor else math.inf

        def watch(share_done: float, bound: float) -> bool:
            return self._is_late(share_done / 2, self.cost, bound) or compiling.clock() > halfway

        is_loose = self._bound < self.cost * (1 - _LEAST_GAP) and not self._is_late(0, self.cost, 0)
        if is_loose and not _allocates(self.scenario):
            quick = quick_bound(self.scenario, self._shares, quick_effort, self.cost * (1 - gap), watch)
            self._bound = max(self._bound, quick)
        if is_open() and has_a_successor:
            self._branch_and_price(gap, effort)

    def search(self, seconds: float | None) -> None:
        """For the gap that the settings ask for, within so many seconds."""
        self._deadline = math.inf if seconds is None else compiling.clock() + seconds
        if self.settings.gap < 1:
            self._prove(self.settings.gap, "normal", self.settings.effort)

    def certify(self) -> None:
        """Goes on for a tight bound, without a time limit."""
        self._deadline = math.inf
        self._prove(min(self.settings.gap, CERTIFIED_GAP), "high", "high")


@functools.cache
def load(access: str) -> None:
    """All the code of a search, so that no time limit is spent on loading it. A poor start needs every part."""
    for small_cells in (1, LISTING.small_cells + 1):  # with more than are listed, the quick bound's part for crowds
        keys = TABLE_I | {"devices": small_cells + 1, "small_cells": small_cells, "tasks": 1, "access": access}
        scenario = drops.draw(drops.DropSettings.with_defaults(keys), 0, torch.arange(1))
        start, settings = (
            baselines.cmt(scenario, 1.0),
            SearchSettings.with_defaults({"gap": 0.5 if small_cells == 1 else 0.999}),
        )
        Proof(scenario, start, float(cost_of(scenario, start)), settings, lambda _: None).search(None)


def load_the_quick_bound(scenario: Scenario) -> None:
    """For a batch of one like this."""
    with np.errstate(all="ignore"):
        if not _allocates(scenario):
            quick_bound(scenario, (1.0, 1.0), "normal", 0.0, lambda *_: True)
