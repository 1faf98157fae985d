"""Step 8: how much work a drop gets. It goes by counts of operations, and so depends on that drop alone."""

import bisect

from hasgpu.search.bound.quick.drop import Drop
from hasgpu.search.bound.quick.tuning import TREE, Effort


class Budget:
    """In proportion to the lowest leaf's estimated slack, and beyond the usual work while the bound's rise pays."""

    def __init__(self, drop: Drop, effort: Effort) -> None:
        tasks = max(int(drop.devices["task_count"].sum()), TREE.fewest_tasks)
        self.usual = max(effort.usual_work * min(tasks, TREE.many_tasks), effort.work_in_crowds * tasks)
        self.least = effort.least_work * tasks
        self._most = max(effort.most_work * min(tasks, TREE.most_tasks), self.usual)
        self._effort, self._granted, self._allowed = effort, 0.0, 0.0
        self._works, self._bounds = list[int](), list[float]()
        self.spent = 0

    def _is_rising(self, bound: float) -> bool:
        earlier = max(bisect.bisect(self._works, TREE.look_back * self.spent) - 1, 0)
        return bound > (1 + self._effort.rising * self.spent / self.usual) * self._bounds[earlier]

    def allows_more(self, bound: float, slack_j: float) -> bool:
        """Given the lowest leaf's bound and its estimated slack."""
        self._works.append(self.spent)
        self._bounds.append(bound)
        by_slack = self.usual * slack_j / (self._effort.wide * max(bound, 1e-300))
        by_slack = max(min(self.usual, by_slack), self.least)
        if by_slack >= self.usual:  # the next leaf's estimate may be low by chance
            self._granted = max(self._granted, min(by_slack, TREE.grant * self.spent))
        self._allowed = max(by_slack, self._granted)
        if self.spent >= self.usual and self._is_rising(bound):
            self._allowed = self._most
        return self.spent < self._allowed

    @property
    def share_spent(self) -> float:
        return min(self.spent / max(self._allowed, self.usual), 1)
