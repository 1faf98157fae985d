"""The schedule: sixteen plans at different lambda are improved in lanes, and the best are bred."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend import streams
from hasgpu.backend.engine import Engine
from hasgpu.backend.layout import DEVICE, INDIVIDUAL, TASK, map_tensors, positions, take, tensors_in, with_tensors
from hasgpu.model.decision import THETA, Decision
from hasgpu.model.network import to_network
from hasgpu.model.scenario import Scenario
from hasgpu.search.problem import gene_numbers, metrics
from hasgpu.search.settings import SearchSettings
from hasgpu.search.structured import association, splits
from hasgpu.search.structured.finish import finish
from hasgpu.search.structured.plans import Plan, Survey, lanes_of, survey
from hasgpu.search.structured.response import Split, respond, top_power

# Most good decisions give the macro cell little of the band.
_FIRST_SHARES = (THETA, THETA, 0.008, 0.016, 0.028, 0.042, 0.06, 0.085, 0.12, 0.16, 0.22, 0.3, 0.42, 0.6, 0.8, 1.0)
# With a handful of devices, one task's route can decide the association. Lanes are cheap there, so
# many more are run. They try routes at random, and half of them stations too.
_HANDFUL, _HANDFUL_LANES = 4, 256


class Effort(NamedTuple):
    small_cells: int  # the strongest ones that each device considers
    parents: tuple[int, ...]  # the plans that are kept after each round of association
    line_steps: int
    anneal_steps: int
    generations: int
    polish_steps: int


EFFORTS = {
    "normal": Effort(6, (4, 2, 1), 9, 250, 8, 20),
    "high": Effort(10, (8, 8, 4, 4, 2, 1), 14, 1200, 60, 30),
}


class _Search:
    def __init__(self, scenario: Scenario, settings: SearchSettings, seed: int, engine: Engine) -> None:
        self.engine, self.effort, self.pinned = engine, EFFORTS[settings.effort], settings.macro_band_share
        self.network = network = to_network(scenario, torch.float32, engine.device)
        links = network.snr_per_watt.view(len(scenario), 1, scenario.devices, -1)
        self.top_power_w = top_power(links, network).view_as(network.snr_per_watt)
        self.candidates = association.candidate_stations(network, self.effort.small_cells)
        self.handful = scenario.devices <= _HANDFUL
        self.lanes = _HANDFUL_LANES if self.handful else len(_FIRST_SHARES)
        self.lane = torch.arange(self.lanes, device=engine.device).view(1, 1, 1, -1)
        self.roaming = self.lane >= _HANDFUL_LANES // 2
        key = streams.make_key(seed, "structured", scenario.drop.to(engine.device).view(-1, 1, 1, 1))
        self.keys = (streams.fold(key, counter) for counter in itertools.count())
        self.history: list[Tensor] = []
        self.best = lanes_of(self.first_plans(), self.lane[..., :1])
        self.least = torch.full_like(network.bandwidth_hz, torch.inf)

    def uniform(self, like: Tensor | None = None) -> Tensor:
        """A number for each lane, or for each lane and device of `like`."""
        return streams.uniform(next(self.keys), 0 if like is None else positions(like, DEVICE), self.lane)

    def first_plans(self) -> Plan:
        """The macro cell takes the devices that gain most by it, as many as its share of the band."""
        network, strongest = self.network, self.candidates[:, 1:2]
        shares: tuple[float, ...] = _FIRST_SHARES if self.pinned is None else (self.pinned,)
        shares *= self.lanes // len(shares)
        share = network.bandwidth_hz.new_tensor(shares) + 0 * network.bandwidth_hz
        gain = network.snr_per_watt.view(len(share), 1, -1, network.stations)
        order = (gain.gather(-1, strongest) / gain[..., :1]).argsort(dim=DEVICE, stable=True).argsort(dim=DEVICE)
        station = torch.where(order + 0.5 < share * order.shape[DEVICE], 0, strongest)
        if self.handful:
            option = streams.below(self.candidates.shape[TASK], self.uniform(station))
            station = torch.where(self.roaming, take(self.candidates, TASK, option), station)
        bits = network.task_bits.expand(-1, -1, -1, self.lanes)
        return self.reroute(Plan(station, share, Split(bits, torch.zeros_like(bits))))

    def reroute(self, plan: Plan) -> Plan:
        """In the extra lanes, some tasks are forwarded whole and some not at all."""
        if not self.handful:
            return plan
        share = plan.split.forwarded_share
        chosen, way = streams.uniform_pair(next(self.keys), gene_numbers(share), self.lane)
        changed = (chosen < 2 * self.uniform() - 0.3) & (self.lane >= len(_FIRST_SHARES))
        return plan._replace(split=plan.split._replace(forwarded_share=torch.where(changed, way.round(), share)))

    def survey(self, plan: Plan) -> Survey:
        """Evaluate every lane, and remember the best plan so far."""
        now = survey(self.network, self.top_power_w, plan)
        least, lane = now.cost.min(INDIVIDUAL, keepdim=True)
        pairs = zip(tensors_in(lanes_of(plan, lane)), tensors_in(self.best), strict=True)
        self.best = with_tensors(plan, [torch.where(least < self.least, new, old) for new, old in pairs])
        self.least = torch.minimum(least, self.least)
        self.history.append(metrics(-self.least, -now.cost))
        return now

    def restart_splits(self, plan: Plan) -> Plan:
        """Take the line search's split wherever it beats the device's own."""
        seat, share = self.survey(plan).seat, plan.split.forwarded_share
        offloaded, priced = splits.search_lines(self.network, seat, share, self.effort.line_steps + 4, self.engine)
        better = priced < respond(self.network, seat, plan.split).priced
        return plan._replace(split=Split(torch.where(better, offloaded, plan.split.offloaded_bits), share))

    def polish(self, plan: Plan, steps: int, explore: bool = False, pool: bool = False) -> Plan:
        """With `explore`, some devices may change what they forward, and all misjudge their tolls.

        With `pool`, the lanes hold one plan, and each device takes the best split that any lane finds for it.
        """
        seat = self.survey(plan).seat
        may_forward = torch.zeros_like(seat.band_hz)
        if explore:  # in most lanes only a few at once, or they would swamp the macro cell together
            one_device = 1 / may_forward.shape[DEVICE]
            few = (1 + 2 * one_device) * torch.exp2(-(self.lane % 8).float()) + one_device
            may_forward = ((self.uniform(may_forward) < few) & (self.lane % 2 == 0)).float()
            factor = torch.where(self.lane % 4 < 2, 1, 2 * self.uniform())
            seat = seat._replace(small_cell_toll=seat.small_cell_toll * factor, macro_toll=seat.macro_toll * factor)
        start = splits.Incumbent(plan.split, respond(self.network, seat, plan.split).priced, self.lane.new_zeros(()))
        constants = splits.Polishing(self.network, seat, may_forward, next(self.keys))
        end, _ = self.engine.iterate(splits.polish_step, start, constants, steps)
        lane = end.priced.argmin(INDIVIDUAL, keepdim=True) + 0 * self.lane
        return plan._replace(split=map_tensors(lambda v: take(v, INDIVIDUAL, lane), end.split) if pool else end.split)

    def associate(self, plan: Plan, heat: float) -> Plan:
        network, effort, engine = self.network, self.effort, self.engine
        costs = association.tabulate(
            network, self.top_power_w, self.candidates, plan, self.survey(plan), effort.line_steps, engine
        )
        key = next(self.keys)
        station = association.anneal(
            costs, self.candidates, plan, network.stations, heat, effort.anneal_steps, key, engine
        )
        plan = plan._replace(station=torch.where(self.roaming, plan.station, station))
        plan = self.restart_splits(self.restart_splits(plan))
        return self.polish(self.polish(plan, effort.polish_steps, explore=True), effort.polish_steps)

    def vary_share(self, plan: Plan, spread: Tensor) -> Plan:
        """Multiply the odds of lambda by e^spread. With nobody's bits on the macro cell, it needs no band."""
        if self.pinned is not None:
            return plan
        share = plan.macro_band_share.clamp(1e-9, 1 - 1e-6)
        odds = share * torch.exp(spread)
        uploads = (plan.station == 0) & (plan.split.offloaded_bits > THETA).any(TASK, keepdim=True)
        varied = torch.where(spread == 0, plan.macro_band_share, odds / (odds + 1 - share))
        varied = torch.where((plan.station == 0).all(DEVICE, keepdim=True), 1, varied)
        return plan._replace(macro_band_share=torch.where(uploads.any(DEVICE, keepdim=True), varied, THETA))

    def move_one(self, plan: Plan, lanes: Tensor | bool = True) -> Plan:
        """One device takes another station. If it joins or leaves the macro cell, some band goes with it."""
        devices = plan.station.shape[DEVICE]
        mover = positions(plan.station, DEVICE) == streams.below(devices, self.uniform())
        wish = take(self.candidates, TASK, streams.below(self.candidates.shape[TASK], self.uniform() * self.uniform()))
        station = torch.where(mover & lanes, wish, plan.station)
        joined = ((station == 0).sum(DEVICE, keepdim=True) - (plan.station == 0).sum(DEVICE, keepdim=True)).float()
        share = (plan.macro_band_share + 1.5 * joined * self.uniform() / devices).clamp(THETA, 1)
        return plan._replace(station=station, macro_band_share=plan.macro_band_share if self.pinned else share)

    def run(self) -> Plan:
        effort, steps = self.effort, self.effort.polish_steps
        plan = self.restart_splits(self.first_plans())
        for number, parents in enumerate(effort.parents):
            plan = self.associate(plan, heat=0.1 if number < len(effort.parents) - 1 else 0.03)
            ranking = self.survey(plan).cost.argsort(dim=INDIVIDUAL, stable=True)
            parents *= self.lanes // len(_FIRST_SHARES)
            spread = ((self.lane // parents + 0.5) * parents / self.lanes * 2 - 1) * 0.5 / (1 + number / 2)
            plan = self.vary_share(lanes_of(plan, take(ranking, INDIVIDUAL, self.lane % parents)), spread)
            if self.handful:
                plan = self.reroute(self.move_one(plan, self.roaming))

        for generation in range(effort.generations):
            plan = self.polish(lanes_of(self.best, 0 * self.lane), steps, pool=True)
            plan = self.polish(plan, steps, pool=True)
            self.survey(plan)
            if generation % 4 == 2 or (self.handful and generation % 4 == 0):
                plan = self.restart_splits(self.reroute(self.move_one(plan)))
            reach = 0.3 ** (generation % 4) * (2 * self.uniform() - 1)
            plan = self.vary_share(plan, torch.where(self.lane % 4 == 0, 0, reach))
            self.survey(self.polish(self.polish(plan, steps, explore=True), steps))
        plan = lanes_of(self.best, 0 * self.lane)
        for _ in range(3):
            plan = self.polish(plan, steps, pool=True)
        self.survey(plan)
        return self.best


def structured(scenario: Scenario, settings: SearchSettings, seed: int, engine: Engine) -> tuple[Decision, Tensor]:
    """The decision, and METRICS as [drop, metric, pass], where a pass evaluates every lane."""
    search = _Search(scenario, settings, seed, engine)
    best = search.run()
    return finish(scenario, best, settings), torch.cat(search.history, -1)[:, :, 0]
