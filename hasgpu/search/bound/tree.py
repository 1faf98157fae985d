"""Step 7: the boxes cover every decision, so the least of their bounds is a bound. The lowest is worked on."""

import dataclasses
import heapq
import itertools
import math
from collections.abc import Callable

import numpy as np

from hasgpu.backend import scalar
from hasgpu.search.bound import prices
from hasgpu.search.bound.box import Box, whole_box, with_macro, with_room
from hasgpu.search.bound.branching import Branch, best_remedy
from hasgpu.search.bound.drop import Drop
from hasgpu.search.bound.stations import Care
from hasgpu.search.bound.tuning import TREE, Effort

_SPARE_ROOM = 2.0  # for the cases that a round may add


def _work(branch: Branch) -> int:
    return int(branch.box.state[0]["work"])


def _first_branches(drop: Drop, whole: Box, plain: float) -> list[Branch]:
    """Forwarding pays mostly while the macro cell is less busy than a small cell with a device or two."""
    longest = whole.state[0]["busy_high"]
    edge = min(TREE.forwarding_edge * drop.devices["all_cycles"].max() / drop.stations[-1]["cpu_hz"], longest / 2)
    slack_j = TREE.first_slack * max(whole.prices["value"].sum() - plain, 0)
    boxes = with_macro(drop, whole, edge, longest, 0), with_macro(drop, whole, 0, edge, 0)
    return [Branch(box, plain, TREE.first_stride, slack_j, slack_j) for box in boxes]


@dataclasses.dataclass(frozen=True)
class _Climber:
    drop: Drop
    effort: Effort
    room: prices.Room
    ascend: Callable[..., prices.Ascent]

    def round(self, branch: Branch, rival: float, work_left: int) -> Branch:
        """Steps of ascent, until the box is well above the rival's bound."""
        drop, effort, box = self.drop, self.effort, with_room(branch.box, _SPARE_ROOM)
        slack_j = branch.slack_j / len(drop.devices)
        care = Care(slack_j, effort.case_slack * slack_j, _work(branch) + work_left)
        enough = max(rival, branch.bound) + TREE.lead * min(branch.hidden_j, branch.bound)
        ascent = self.ascend(drop, box, self.room, care, branch.stride, effort.steps, enough)
        fine = branch.ascent and branch.hidden_j < TREE.programs_below * branch.bound
        if effort.programs and fine and ascent.bound < rival and not ascent.feasible:
            from hasgpu.search.bound.programs import settle_prices  # SciPy is slow to import

            def evaluate() -> float:
                return self.ascend(drop, box, self.room, care, branch.stride, 1, math.inf).bound

            ascent = ascent._replace(
                bound=max(ascent.bound, settle_prices(drop, box, self.room, evaluate, effort.programs))
            )
            box.state["work"] += effort.programs * len(drop.links) * 10
        branch = dataclasses.replace(
            branch,
            box=with_room(box, 0),
            bound=max(branch.bound, ascent.bound) if ascent.bound < math.inf else branch.bound,
            stride=branch.stride if ascent.bound >= enough else branch.stride / 2,
            ascent=ascent,
            gain_j=ascent.bound - branch.ascent.bound if branch.ascent else math.inf,
        )
        return dataclasses.replace(branch, hidden_j=best_remedy(drop, branch, ascent).gain_j)


@np.errstate(all="ignore")  # an estimate that overflows is not used
def boxed_bound(drop: Drop, shares: tuple[float, float], effort: Effort, tell: Callable[[float], None]) -> float:
    """`tell` gets the share of the work that is done."""
    whole = whole_box(drop, *shares)
    plain, room, order = float(whole.prices["value"].sum()), prices.room_for(drop), itertools.count()
    climber = _Climber(
        drop, effort, room, scalar.compiled(prices.ascend, drop, whole, room, Care(0.0, 0.0, 0), 0.0, 0, 0.0)
    )
    budget, spent = effort.work * max(int(drop.devices["tasks"].sum()), TREE.fewest_tasks), 0
    climber.ascend(
        drop, whole, room, Care(0.1 * plain / len(drop.devices), math.inf, 0), TREE.first_stride, 1, math.inf
    )
    heap = [(plain, next(order), branch) for branch in _first_branches(drop, whole, plain)]
    while spent < budget:
        branch = heap[0][2]
        done = branch.ascent and (branch.ascent.feasible or branch.stride < effort.last_stride)
        worthwhile = branch.hidden_j > effort.met * branch.bound
        close = (
            branch.ascent
            and branch.hidden_j < effort.close * branch.bound
            and branch.gain_j < effort.close * branch.bound
        )
        if (done and not worthwhile) or (close and spent > TREE.work_when_close * budget):
            break
        heapq.heappop(heap)
        if branch.ascent and worthwhile and (done or branch.gain_j < TREE.settled * branch.hidden_j):
            following = best_remedy(drop, branch, branch.ascent).parts()
        else:
            rival = min((other.bound for _, _, other in heap if other.ascent), default=math.inf)
            following = [climber.round(branch, rival, budget - spent)]
        for part in following:
            heapq.heappush(heap, (part.bound, next(order), part))
        spent += _work(following[0]) - _work(branch) + TREE.round_work + len(branch.box.floors) // 10
        tell(min(spent / budget, 1))
    return heap[0][0]
