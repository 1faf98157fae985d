"""Step 9: best-first branch and price. Its leaves cover every decision, so the least of their bounds is a bound."""

import dataclasses
import heapq
import itertools
import math
from collections.abc import Callable

import numpy as np

from hasgpu.search.bound.drop import Drop
from hasgpu.search.bound.station.cases import Node
from hasgpu.search.bound.tree import branching, diving, nodes, rounding
from hasgpu.search.bound.tree.branching import Measured, Narrowing
from hasgpu.search.bound.tree.drafts import Association, Draft
from hasgpu.search.bound.tree.master import Support, ascend
from hasgpu.search.bound.tree.workshop import Workshop
from hasgpu.search.bound.tuning import LIMITS, POLISH, TREE, WORK

_NOTHING = 1e-3  # of a tolerance


@dataclasses.dataclass
class _Parent:
    """What leaves start from: the node that they were divided from, or the root with that node's multipliers."""

    node: Node
    narrowings: int  # how many of its leaves' it has had
    leaves: int  # that have not yet started
    size: int  # in bytes


@dataclasses.dataclass
class _Leaf:
    parent: _Parent
    narrowings: tuple[Narrowing, ...]  # from the root on
    most_tolerance_j: float


class Search:
    """Of one drop. `best` and `bound` are true whenever it asks whether it is late, and when it has run."""

    def __init__(
        self,
        drop: Drop,
        start: Draft,
        share_range: tuple[float, float],
        bound: float,
        gap: float,
        is_late: Callable[[], bool],
    ) -> None:
        """`bound` is one that is proven already."""
        self.shop, self.share_range, self.gap = Workshop(drop, is_late), share_range, gap
        self.best, self.bound = Association(drop, start.station).costed(start, repair=0), bound
        self._root, self._order = nodes.root(drop, *share_range), itertools.count()
        self._open: list[tuple[float, int, _Leaf]] = []
        self._closed_j, self._kept_bytes = math.inf, 0
        self._rounding_work, self._diving_work = 0.0, 1.0  # the root gets no dive
        self._tried: dict[bytes, float] = {}  # the tolerance at which each kind of draft was planned

    @property
    def _enough_j(self) -> float:
        return self.best.cost * (1 - self.gap)

    @property
    def _lowest_j(self) -> float:
        return self._open[0][0] if self._open else math.inf

    @property
    def share_done(self) -> float:
        return min(self.shop.progress.work / max(self.shop.progress.most_work, 1), 1)

    def _add(
        self,
        bound: float,
        node: Node,
        narrowings: tuple[Narrowing, ...],
        parts: list[tuple[Narrowing, ...]],
        most_tolerance_j: float,
    ) -> None:
        """A leaf for each of these further narrowings of a node that has had those."""
        if self._kept_bytes < LIMITS.kept_bytes:
            kept = nodes.without_room(node)
            parent = _Parent(kept, len(narrowings), len(parts), nodes.bytes_of(kept))
        else:
            regions = self._root.regions.copy()
            regions["multiplier"] = node.regions[0].multiplier
            parent = _Parent(self._root._replace(regions=regions, multipliers=node.multipliers), 0, len(parts), 0)
        self._kept_bytes += parent.size
        for part in parts:
            heapq.heappush(self._open, (bound, next(self._order), _Leaf(parent, narrowings + part, most_tolerance_j)))

    def _node_of(self, leaf: _Leaf) -> Node:
        parent = leaf.parent
        node = nodes.with_room(parent.node)
        for narrow in leaf.narrowings[parent.narrowings :]:
            narrow(node)
        parent.leaves -= 1
        self._kept_bytes -= 0 if parent.leaves else parent.size
        return node

    def _try(self, draft: Draft, planned_within_j: float) -> None:
        key = draft.station.tobytes() + (draft.shares > 0).tobytes() + bytes([round(20 * draft.band_share)])
        if planned_within_j < self._tried.get(key, math.inf) / 4:
            self._tried[key] = planned_within_j
            tolerance_j = POLISH.tolerance * self.gap * self.best.cost
            found = rounding.improved(self.shop, draft, self.share_range, self.best.cost, tolerance_j)
            self.best = found if found.cost < self.best.cost else self.best

    def _round(self, support: Support, measured: Measured, tolerance_j: float) -> None:
        began = self.shop.progress.work
        self._try(rounding.rounded(self.shop, support, measured), tolerance_j)
        self._rounding_work += self.shop.progress.work - began

    def _dive(self, node: Node, bound: float, measured: Measured) -> None:
        """Unless dives have had their share of the work."""
        shop, progress = self.shop, self.shop.progress
        tolerance_j = TREE.tolerance * max(self.best.cost - bound, self.gap * self.best.cost)
        if self._diving_work <= TREE.diving_share * (began := progress.work) and bound < self._enough_j:
            if dived := diving.dive(shop, node, measured, self.best.cost, tolerance_j):
                self._try(rounding.rounded(shop, dived[1], branching.measure(shop, *dived, tolerance_j)), tolerance_j)
            self._diving_work += progress.work - began

    def _work_on(self, bound: float, leaf: _Leaf) -> None:
        """It is closed, put off, given a finer tolerance, or divided."""
        shop, next_j = self.shop, self._lowest_j

        def tolerance_at(own_j: float) -> float:
            distance_j = max(self.best.cost - min(own_j, next_j), self.gap * self.best.cost)
            return min(TREE.tolerance * distance_j, leaf.most_tolerance_j)

        leading_j = next_j + TREE.lead * (self.best.cost - next_j) if next_j < self._enough_j else math.inf
        node, bound, support = ascend(
            shop, self._node_of(leaf), bound, self.best.cost, min(leading_j, self._enough_j), tolerance_at
        )
        if support is None and bound < self._enough_j:
            return self._add(bound, node, leaf.narrowings, [()], leaf.most_tolerance_j)
        if support is None:
            self._closed_j = min(self._closed_j, bound)
            return None

        tolerance_j = tolerance_at(bound)
        wanted_j, division = tolerance_j / 2, None
        if len(support.members):
            measured = branching.measure(shop, node, support, tolerance_j)
            distance_j = max(self.best.cost - bound, self.gap * self.best.cost)
            division = branching.best_division(shop, node, support, measured, distance_j)
            wanted_j = max(TREE.of_hidden * measured.hidden_j, min(TREE.finest * distance_j, division.worth_j))
            if not division.worth_j > _NOTHING * tolerance_j:  # so the support is all but a decision
                wanted_j, division = tolerance_j / 2, None
                self._round(support, measured, tolerance_j)
            elif bound + measured.hidden_j / 4 < self.best.cost:
                if self._rounding_work <= TREE.rounding_share * shop.progress.work:
                    self._round(support, measured, tolerance_j)
                self._dive(node, bound, measured)
        if division and wanted_j >= tolerance_j / 2:
            self._add(bound, node, leaf.narrowings, [(part,) for part in division.parts], wanted_j)
        elif tolerance_j > _NOTHING * self.gap * self.best.cost:
            self._add(bound, node, leaf.narrowings, [()], min(wanted_j, tolerance_j / 2))
        else:
            self._closed_j = min(self._closed_j, bound)
        return None

    def run(self, least_work: float, most_work: float, asked_gap: float) -> None:
        """Until its gap is proven, it is late, or its work is spent. A drop near the asked gap gets less."""
        drop, progress = self.shop.drop, self.shop.progress
        self._try(self.best.draft, self.best.cost)
        own_j = np.minimum(self.best.device_j, drop.devices["alone_j"])
        self._root.multipliers[:] = (drop.plain_j + own_j) / 2
        self._add(float(drop.plain_j.sum()), self._root, (), [()], math.inf)
        while self.bound < self._enough_j and self._lowest_j < self._enough_j:
            gaps = (1 - self.bound / self.best.cost) / asked_gap
            work = most_work * min(self.shop.more * gaps / LIMITS.gaps_for_all_work, 1)
            progress.most_work = max(work, least_work)
            if self.shop.must_stop():
                break
            bound, _, leaf = heapq.heappop(self._open)
            self._work_on(bound, leaf)
            progress.work += WORK.node
            self.bound = max(self.bound, min(self._closed_j, self._lowest_j))
        self._open.clear()  # now, as `is_late` may refer to this search, and cycles are collected late
