"""Step 8: best-first branch and bound. The leaves cover every decision, so the least of their bounds is a bound."""

import dataclasses
import heapq
import itertools
import math
from typing import NamedTuple

from hasgpu.backend.compiler.loops import scalar
from hasgpu.search.bound.quick import Watch, ascent, loads
from hasgpu.search.bound.quick.ascent import Goal, Round
from hasgpu.search.bound.quick.branching import ANY_MULTIPLIER, Interval, Refinement, Scales, best_refinement
from hasgpu.search.bound.quick.bundle import Bundle, empty_bundle, room_for_a_round
from hasgpu.search.bound.quick.drop import Drop
from hasgpu.search.bound.quick.node import Node, Ranges, roomier, root_node
from hasgpu.search.bound.quick.noma import room_for_knapsack
from hasgpu.search.bound.quick.pseudocosts import Forecast, Pseudocosts
from hasgpu.search.bound.quick.slack import Slack
from hasgpu.search.bound.quick.spans import room_for_spans
from hasgpu.search.bound.quick.stations import Tolerances
from hasgpu.search.bound.quick.tuning import NOMA, TREE, WORK, Effort
from hasgpu.search.bound.quick.work import Budget

_ROOM = 2  # for what a round may add to a node, in multiples of what it has
_MOST_ROUNDS = 2000  # in a power that would else overflow


class TreeBound(NamedTuple):
    value: float
    is_close: bool  # whether more work is not thought to raise it much


@dataclasses.dataclass(slots=True)
class _Leaf:
    """A node that has not been divided, and how its search stands."""

    node: Node
    bundle: Bundle
    ranges: Ranges
    bound: float
    stride: float  # of the ascent
    tolerance_j: float  # of all its devices' entries together
    slack_j: float  # about what its best refinement would add
    multipliers: Interval = ANY_MULTIPLIER
    promise_j: float = math.inf  # about what better assignment multipliers would add
    whole_slack_j: float = math.inf  # and all refinements together
    rounds: int = 0
    refinement: Refinement | None = None  # the best after its last round
    slack: Slack | None = None  # likewise
    value: float = -math.inf  # the highest Lagrangian at its present ranges and macro multiplier
    before: "_Leaf | None" = None  # itself, before that multiplier was changed
    forecast: Forecast | None = None  # of its first round, if it comes from a division of lambda

    @property
    def scale_j(self) -> float:
        """Of its tolerances and steps. The bound alone would be far too fine while most of the cost is unseen."""
        understated_j = self.slack.understated_j if self.slack else 0.0
        return min(TREE.most_scale * self.bound, self.bound + TREE.understated_scale * understated_j)


class _Search:
    def __init__(self, drop: Drop, shares: tuple[float, float], effort: Effort) -> None:
        self.drop, self.effort, self.workspace = drop, effort, ascent.workspace_for(drop)
        self.knapsack = room_for_knapsack(len(drop.devices)) if drop.interferes else None
        node, bundle = root_node(drop, *shares), empty_bundle(drop)
        ranges = Ranges(float(shares[0]), float(shares[1]), 0.0, float(node.state["busy_high"][0]), 0.0)
        self.plain_j = float(node.assignments["multiplier"].sum())  # every cycle at its least energy
        self.root = _Leaf(node, bundle, ranges, self.plain_j, TREE.first_stride, 0.1 * self.plain_j, math.inf)
        tolerances = Tolerances(entry_j=0.0, case_j=0.0, most_work=0, last_work=0)  # here only their types are read
        goal, stride = Goal(steps=0, enough_j=0.0, least_promise_j=0.0), 0.0
        like = drop, node, bundle, bundle, self.workspace, self.knapsack, tolerances, stride, goal
        self._compiled_ascend = scalar.compiled(ascent.ascend, *like)
        self._narrow = scalar.compiled(loads.narrow, drop, node, ranges)
        self._pseudocosts = Pseudocosts()
        cycles, cpu_hz, joule = drop.devices["all_cycles"], drop.stations["cpu_hz"], drop.stations["joule_per_cycle"]
        saving_j = max(float(joule[1:].mean() - joule[0]), 0.0)
        self.scales = Scales(float(cpu_hz[0]), float(cycles.mean() / cpu_hz[-1]), saving_j)
        self.longest_own_s = float(cycles.max() / cpu_hz[-1])

    def _ascend(self, leaf: _Leaf, most_work: int, goal: Goal) -> Round:
        work, tolerance_j = int(leaf.node.state["work"][0]), leaf.tolerance_j / len(self.drop.devices)
        last_work = most_work + int(TREE.overrun * (most_work - work))
        tolerances = Tolerances(tolerance_j, TREE.case_tolerance * tolerance_j, most_work, last_work)
        old, leaf.bundle = leaf.bundle, room_for_a_round(self.drop, leaf.bundle, goal.steps)
        knapsack = self.knapsack and self.knapsack._replace(resolution_j=NOMA.resolution * tolerance_j)
        arguments = self.drop, leaf.node, old, leaf.bundle, self.workspace, knapsack, tolerances, leaf.stride, goal
        found = self._compiled_ascend(*arguments)
        if found.bound < math.inf:
            leaf.bound, leaf.value = max(leaf.bound, found.bound), max(leaf.value, found.bound)
        leaf.stride = found.stride
        return found

    def _roomier(self, node: Node) -> Node:
        return roomier(node, _ROOM, 8 * len(self.drop.devices))

    def first_leaves(self) -> list[_Leaf]:
        """Forwarding pays mostly while the macro cell is less busy than a small cell with a device or two."""
        root = self.root
        self._ascend(root, 0, Goal(1, math.inf, 0.0))
        root.slack_j = max(float(root.node.assignments["multiplier"].sum()) - self.plain_j, 0.0)
        root.tolerance_j = min(TREE.tolerance * root.slack_j, TREE.most_tolerance * root.bound)
        root.node, root.bundle = self._roomier(root.node), empty_bundle(self.drop)
        if len(self.drop.stations) == 2:  # no small cell, so no forwarding
            return [root]
        edge_s = min(TREE.forwarding_edge * self.longest_own_s, root.ranges.busy_high / 2)
        halves = root.ranges.with_busy_times(edge_s, root.ranges.busy_high), root.ranges.with_busy_times(0.0, edge_s)
        return self.refined(root, Refinement(root.slack_j, halves))

    def refined(self, leaf: _Leaf, refinement: Refinement) -> list[_Leaf]:
        """The second of two parts takes over the leaf's own node. A new multiplier is tried on a copy."""
        nodes = [self._roomier(leaf.node), leaf.node][: len(refinement.parts)]
        parts, leaf.before = [], None
        for node, ranges in zip(nodes, refinement.parts, strict=True):
            self._narrow(self.drop, node, ranges)
            stride = min(leaf.stride, TREE.first_stride)
            slack_j, multipliers = leaf.slack_j / 2, refinement.multipliers
            parts.append(_Leaf(node, leaf.bundle, ranges, leaf.bound, stride, leaf.tolerance_j, slack_j, multipliers))
        for part, forecast in zip(parts, refinement.forecasts, strict=False):
            part.forecast = forecast
        if len(parts) == 1:
            parts[0].before = leaf
        return parts

    def climb(self, leaf: _Leaf, rival_j: float, most_work: int) -> int:
        """A round of ascent, until the leaf is well above its rival's bound. Returns its work."""
        work, first_bound = int(leaf.node.state["work"][0]), leaf.bound
        enough_j = max(rival_j, leaf.bound) + min(leaf.slack_j, leaf.scale_j)
        goal = Goal(self.effort.steps, enough_j, TREE.settled * max(leaf.slack_j, self.effort.met * leaf.bound))
        found = self._ascend(leaf, work + most_work, goal)
        while leaf.node.state["is_full"][0]:
            leaf.node = self._roomier(leaf.node)
            found = self._ascend(leaf, work + most_work, goal)
        spent = int(leaf.node.state["work"][0]) - work
        if leaf.forecast:
            untried_j = max(0.0, found.promise_j) if leaf.bound >= enough_j else 0.0
            self._pseudocosts.learn(leaf.forecast, leaf.bound - first_bound + untried_j, leaf.tolerance_j)
        leaf.forecast, leaf.slack, leaf.rounds = None, found.slack, leaf.rounds + 1
        self._choose_refinement(leaf, found.slack)
        leaf.promise_j = found.promise_j if spent < most_work else max(found.promise_j, TREE.unfinished * leaf.slack_j)
        return spent

    def _choose_refinement(self, leaf: _Leaf, slack: Slack) -> None:
        """One without parts stands for finer tolerances."""
        scale_j = leaf.scale_j
        leaf.refinement, all_gains_j = best_refinement(
            leaf.ranges, leaf.multipliers, slack, self.scales, self._pseudocosts, scale_j
        )
        by_tolerances_j = slack.cases_j + leaf.tolerance_j
        leaf.slack_j = max(min(leaf.refinement.gain_j, scale_j), by_tolerances_j)
        leaf.whole_slack_j = all_gains_j + by_tolerances_j + slack.understated_j
        if leaf.refinement.gain_j < leaf.slack_j:
            leaf.refinement = Refinement(leaf.slack_j, (), leaf.multipliers)
        else:
            coarser_j = max(leaf.tolerance_j, TREE.tolerance * leaf.slack_j)
            leaf.tolerance_j = min(coarser_j, TREE.most_tolerance * scale_j)

    def unless_worse(self, leaf: _Leaf, effort: Effort) -> _Leaf:
        """The leaf as it was before, if its new macro multiplier has turned out worse."""
        before = leaf.before
        if before is None or before.slack is None or leaf.value >= before.value:
            return leaf
        if not _is_settled(leaf, effort) and leaf.value + leaf.promise_j > before.value:
            return leaf
        tried, (too_low, too_high) = leaf.ranges.macro_multiplier, leaf.multipliers
        before.multipliers = (too_low, tried) if tried > before.ranges.macro_multiplier else (tried, too_high)
        self._choose_refinement(before, before.slack)
        return before


def _is_settled(leaf: _Leaf, effort: Effort) -> bool:
    """Whether its assignment multipliers are good enough for its slack."""
    slack_j = max(leaf.slack_j, effort.met * leaf.bound)
    return not leaf.promise_j > TREE.settled * slack_j * TREE.impatience ** min(leaf.rounds - 1, _MOST_ROUNDS)


def tree_bound(drop: Drop, shares: tuple[float, float], effort: Effort, enough_j: float, watch: Watch) -> TreeBound:
    search, order = _Search(drop._replace(spans=room_for_spans(effort.spans)), shares, effort), itertools.count()
    budget, share_done = Budget(drop, effort), 0.0
    heap = [(leaf.bound, next(order), leaf) for leaf in search.first_leaves()]
    while True:
        leaf = heap[0][2]
        is_settled = _is_settled(leaf, effort)
        by_shares_j = leaf.slack.macro_band_j + leaf.slack.small_cell_band_j if leaf.slack else 0.0  # as forecast
        is_worthwhile = max(leaf.slack_j, by_shares_j) > min(effort.met * leaf.bound, leaf.bound - search.plain_j)
        is_allowed = budget.allows_more(leaf.bound, leaf.whole_slack_j + max(leaf.promise_j, 0))
        is_enough = leaf.bound >= enough_j and budget.spent >= budget.least
        if (is_settled and not is_worthwhile) or not is_allowed or is_enough or watch(share_done, leaf.bound):
            return TreeBound(leaf.bound, budget.spent < budget.usual)
        heapq.heappop(heap)
        if is_settled and leaf.refinement and leaf.refinement.parts:
            following = search.refined(leaf, leaf.refinement)
            budget.spent += int(leaf.node.state["entries"][0]) // WORK.copied_for_one
        else:
            if is_settled:  # its ranges are narrow enough for its tolerances
                leaf.tolerance_j, leaf.slack_j, leaf.rounds = leaf.tolerance_j / 2, leaf.slack_j / 2, 0
            rival_j = min((bound for bound, _, other in heap[:15] if other.refinement), default=math.inf)
            budget.spent += search.climb(leaf, rival_j, int(effort.round_share * budget.usual))
            following = [search.unless_worse(leaf, effort)]
        for part in following:
            heapq.heappush(heap, (part.bound, next(order), part))
        budget.spent += WORK.round
        share_done = max(share_done, budget.share_spent)
