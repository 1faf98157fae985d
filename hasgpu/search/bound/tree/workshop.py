"""The compiled loops of one drop, with the room that they work in and the count of their work."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hasgpu.backend.compiler.loops import scalar
from hasgpu.backend.compiler.loops.records import Floats, Records, records, resized
from hasgpu.search.bound.device import solver
from hasgpu.search.bound.device.conditions import Answer, Conditions, answer_all
from hasgpu.search.bound.device.problem import CPUS
from hasgpu.search.bound.drop import Drop
from hasgpu.search.bound.station import pricing
from hasgpu.search.bound.station.cases import Node
from hasgpu.search.bound.station.pricing_room import Column, Label, Member, Progress, Room, Selection, Step
from hasgpu.search.bound.tree import nodes
from hasgpu.search.bound.tuning import LIMITS, PRICING, WORK


class Workshop:
    def __init__(self, drop: Drop, is_late: Callable[[], bool] = lambda: False) -> None:
        """`is_late` is asked every few milliseconds whether to stop."""
        devices, stations = len(drop.devices), len(drop.stations)
        self.drop, self.tasks = drop, max(int(drop.devices["task_count"].max()), 1)
        buckets = PRICING.buckets if drop.interferes else 1
        self.more = more = max(LIMITS.few_devices // devices, 1)
        self.room = Room(
            progress=records(Progress, 1, most_work=math.inf),
            selections=records(Selection, 3),
            chosen=records(Member, 3 * devices),
            columns=records(Column, 8 * stations),
            least_j=np.zeros(stations),
            members=records(Member, 32 * devices),
            labels=records(Label, 2 * buckets),
            steps=records(Step, buckets * (devices + 1)),
            conditions=records(Conditions, 1, only_steers=True),
            device=solver.make_room(self.tasks, more * LIMITS.leaves, more * LIMITS.cuts, drop.allocates_servers),
        )
        self.progress, self._is_late = self.room.progress[0], is_late
        self._compiled: dict[Callable[..., Any], Callable[..., Any]] = {}

    def must_stop(self) -> bool:
        return self._is_late() or self.progress.work > self.progress.most_work

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Compiled. Its arguments must have the same types each time."""
        if function not in self._compiled:
            self._compiled[function] = scalar.compiled(function, *arguments)
        return self._compiled[function](*arguments)

    def answers(self, asked: Records[Conditions]) -> tuple[Records[Answer], Floats, Floats]:
        """Also each best plan's shares and speeds: [question, task, CPU]."""
        found, (shares, speeds) = records(Answer, len(asked)), np.zeros((2, len(asked), self.tasks, CPUS))
        self.call(answer_all, self.drop, self.room.device, asked, found, shares, speeds)
        variables = len(self.room.device.weights)
        self.progress.work += WORK.solve * len(asked) + WORK.pivot * variables * found["pivots"].sum()
        return found, shares, speeds

    def _make_room(self, node: Node) -> Node:
        columns, members, progress = self.room.columns, self.room.members, self.progress
        if progress.columns < len(columns) and progress.members + 2 * len(node.choices) <= len(members):
            return nodes.with_room(node)
        columns, members = (
            resized(columns, len(columns), 2 * len(columns)),
            resized(members, len(members), 2 * len(members)),
        )
        self.room = self.room._replace(columns=columns, members=members)
        return node

    def price(self, node: Node) -> tuple[Node, float]:
        """The node, which may have had to grow, and step 6's sum at its multipliers. New columns are in the room."""
        progress = self.progress
        progress.is_paused = False
        while True:
            progress.lacks_room, progress.pause_at = (
                False,
                min(progress.work + LIMITS.work_at_a_time, progress.most_work),
            )
            stations_j = self.call(pricing.price, self.drop, node, self.room)
            if not progress.is_paused or self.must_stop():
                break
            if progress.lacks_room:
                node = self._make_room(node)
        bound = node.multipliers.sum() + stations_j - 1e-12 * np.abs(node.multipliers).sum()  # less their rounding
        return node, -math.inf if math.isnan(bound) else float(bound)
