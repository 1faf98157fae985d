"""Each inequality of docs/quick-bound.md on its own, against brute force."""

import itertools
import math

import numpy as np
import pytest

from experiments.wide import space
from hasgpu.backend.compiler.loops import scalar
from hasgpu.search.bound.quick import (
    device,
    entries,
    loads,
    node,
    noma,
    routes,
    selection,
    spans,
    splits,
    stations,
    uplink,
    whole_tasks,
)
from hasgpu.search.bound.quick.ascent import workspace_for
from hasgpu.search.bound.quick.drop import device_of, lay_out
from hasgpu.search.bound.quick.multipliers import value_at
from hasgpu.search.bound.quick.subproblem import Conditions, Point
from hasgpu.search.bound.quick.ways import cost_ways, usage_of

PLANS = 20_000


def readable(record):
    """The loops run here as plain Python, which needs this to read a record's fields by name."""
    return record._make(part.view(np.recarray) if np.asarray(part).dtype.names else part for part in record)


def subproblem(seed, objective=None):
    """A device of the wide space, in conditions where either server, or neither, may be the better."""
    chance = np.random.default_rng(seed)
    scenario = space.network(seed, devices=1, small_cells=1, access="orthogonal")
    drop = lay_out(space.with_objective(scenario, seed, objective) if objective else scenario, 0)
    own = device_of(readable(drop), 0)

    def about(value, factor):
        return float(value * factor ** chance.uniform(-1, 1))

    share_s, bits = own.deadline_s / own.task_count, float((own.tasks.cycles / own.tasks.cycles_per_bit).mean())
    conditions = Conditions(
        link=uplink.make_link(about(bits / share_s, 4), about(1e3, 100), 0.1, 0.0),
        cpu_hz=about(own.all_cycles / share_s, 5),
        busy_s=about(share_s / 3, 5) * int(chance.integers(2)),
        joule_per_cycle=about(1e-9, 3),
        macro_busy_s=about(share_s / 10, 10),
        macro_joule_per_cycle=about(1e-9, 3),
        backhaul_joule_per_bit=about(1e-9, 10),
        backhaul_s_per_bit=about(share_s / bits / 4, 10),
    )
    return drop, own, conditions, chance


def random_shares(own, chance):
    """[local, forwarded or power, plan, task], many of them at an end."""
    shares = (chance.random((3, PLANS, own.task_count)) * 2 - 0.5).clip(0, 1)
    shares[0, ::4], shares[1, ::3] = 0, shares[1, ::3].round()
    return shares


def true_cost(own, conditions, shares):
    """Eq. 5-17 for one device that meets just these conditions."""
    link, local = conditions.link, shares[0] * own.tasks.cycles
    forwarded = (own.tasks.cycles - local) * shares[1]
    at_station, all_local = own.tasks.cycles - local - forwarded, local.sum(1, keepdims=True)
    power_w = link.max_power_w * shares[2][:, :1].clip(min=0.02) ** 3
    upload_s = (
        (at_station + forwarded) / own.tasks.cycles_per_bit / (link.bps_per_nat * np.log1p(power_w * link.snr_per_watt))
    )
    forwarded_bits = forwarded / own.tasks.cycles_per_bit
    busy_s = np.maximum(at_station.sum(1, keepdims=True) / conditions.cpu_hz, conditions.busy_s)
    remote_s = upload_s + (at_station > 0) * busy_s
    remote_s += (forwarded > 0) * conditions.macro_busy_s + forwarded_bits * conditions.backhaul_s_per_bit
    latency_s = np.maximum(remote_s, (local > 0) * all_local / own.cpu_hz).sum(1)
    energy_j = own.joule_per_cycle * local**3 / all_local.clip(min=1e-9) ** 2 + power_w * upload_s
    energy_j += at_station * conditions.joule_per_cycle + forwarded * conditions.macro_joule_per_cycle
    energy_j += forwarded_bits * conditions.backhaul_joule_per_bit
    return (
        energy_j.sum(1) + own.latency_weight * latency_s + own.penalty_per_s * (latency_s - own.deadline_s).clip(min=0)
    )


def least_cost(own, conditions, chance):
    """By random plans, and then ever smaller changes to the best of them."""
    shares = random_shares(own, chance)
    for width in np.geomspace(0.3, 0.003, 12):
        best = shares[:, np.argsort(true_cost(own, conditions, shares))[:20]].repeat(100, 1)
        changes = chance.normal(0, width, best.shape) * (chance.random(best.shape) < 0.4)
        changes[:, ::100] = 0
        shares = (best + changes).clip(0, 1)
    return true_cost(own, conditions, shares).min()


@pytest.mark.parametrize("seed", range(5))
def test_a_cut_lies_below_the_energy_at_every_power_and_touches_it(seed):
    chance = np.random.default_rng(seed)
    for _ in range(40):
        link = uplink.make_link(10 ** chance.uniform(4, 8), 10 ** chance.uniform(-2, 8), 0.2, 0.0)
        cut, power_w = uplink.cut_for(link, 10 ** chance.uniform(-6, 2)), np.geomspace(1e-12, 0.2, 4000)
        least = ((power_w + cut.per_s) / (link.bps_per_nat * np.log1p(power_w * link.snr_per_watt))).min()
        assert 0.999 * least < cut.per_bit <= least * (1 + 1e-12)


@pytest.mark.parametrize("seed", [*range(8), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 24))])
@pytest.mark.parametrize("objective", [None, "weighted"])
def test_the_ways_lie_below_every_plan_of_their_span_at_any_multipliers(seed, objective):
    """This has the backhaul's time, the weight on a device's own queue, and tasks at both servers."""
    _, own, conditions, chance = subproblem(seed, objective)
    span = spans.room_for_spans(1).view(np.recarray)[0]
    held = chance.choice([routes.FREE, routes.FREE, routes.STATION, routes.MACRO, routes.BOTH], own.task_count)
    shares = random_shares(own, chance)
    shares[1][:, held == routes.STATION], shares[1][:, held == routes.MACRO] = 0, 1
    shares[1][:, held == routes.BOTH] = shares[1][:, held == routes.BOTH].clip(1e-6, 1 - 1e-6)
    shares[0][:, held >= routes.MACRO] = shares[0][:, held >= routes.MACRO].clip(max=1 - 1e-6)
    costs, local = true_cost(own, conditions, shares), shares[0] @ own.tasks.cycles
    for count in range(1, own.task_count + 1):
        spans.open_span(span, own, count, count, 0.0)
        span.routes = sum(int(route) << 2 * task for task, route in enumerate(held))
        members = np.flatnonzero((shares[0] > 0).sum(1) == count)
        for plan in members[np.argsort(costs[members])[:30:3]]:
            per_s = (own.latency_weight + own.penalty_per_s) * chance.choice([1, chance.random() ** 4])
            at = local[plan] if chance.random() < 0.7 else chance.uniform(0, span.high)
            with np.errstate(all="ignore"):
                dual = device.best_dual(own, conditions, span, at, per_s, 1e-3 * costs[plan], math.inf)
                assert value_at(own, span, dual.point, local[plan]) <= costs[plan] * (1 + 1e-9)
                point = Point(at, per_s, dual.point.local_multiplier * chance.uniform(0.5, 1.5))
                cost_ways(own, conditions, span, uplink.cut_for(conditions.link, per_s), at, point.local_multiplier)
                assert value_at(own, span, point, local[plan]) <= costs[plan] * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_a_task_at_both_servers_gets_the_best_of_all_cuts(seed):
    _, own, conditions, chance = subproblem(seed)
    link, task, way = conditions.link, own.tasks[0], own.ways[0, 0]
    for _ in range(20):
        local_cycles, per_s = chance.uniform(0.1, 0.9) * own.all_cycles, own.penalty_per_s * chance.random()
        local_multiplier = own.joule_per_cycle * chance.uniform(-1, 1)
        at = local_cycles, local_cycles / own.cpu_hz, local_multiplier
        split = splits.Split(link, uplink.cut_for(link, per_s), own.joule_per_cycle, *at)
        wait_s, ends = chance.uniform(0, split.local_s), []
        for joule, seconds in chance.random((2, 2)):
            ends.append(routes.Route(4e-9 * joule, seconds * split.local_s / task.cycles, wait_s, 0.0))

        def bound(cut, split=split, ends=ends):
            values = []
            for end in ends:
                splits.cost_split(way, split, task, end, cut)
                values.append(way.value)
            return min(values)

        found = bound(splits.best_cut_for_both(split, task, tuple(ends), 0.0))
        best = max(bound(uplink.cut_for(link, each)) for each in per_s * np.geomspace(1e-6, 1, 200))
        assert found >= best - 2e-3 * way.size


def test_a_plan_that_is_late_for_want_of_search_has_no_time_to_spare():
    _, own, conditions, _ = subproblem(0)
    span, cut = spans.room_for_spans(1).view(np.recarray)[0], uplink.cut_for(conditions.link, 1e-12)
    spans.open_span(span, own, 0, 0, 0.0)
    cost_ways(own, conditions, span, cut, 0.0, 0.0)
    value_at(own, span, Point(0.0, cut.per_s, 0.0), 0.0)
    usage = usage_of(own, conditions, span, cut.per_s, 0.0)
    assert usage.upload_s > 10 * own.deadline_s and usage.spare_s < own.deadline_s


def bound_in(drop, conditions, tolerance_j):
    return device.device_bound(
        device_of(drop, 0), conditions, drop.spans, device.no_start(), tolerance_j, math.inf
    ).value


@pytest.mark.parametrize("objective", [None, "weighted"])
@pytest.mark.slow
def test_a_devices_bound_lies_just_below_its_least_cost(objective):
    ratios = []
    for seed in range(200):
        drop, own, conditions, chance = subproblem(seed, objective)
        least_j, conditions = (
            least_cost(own, conditions, chance),
            Conditions(conditions.link, *map(float, conditions[1:])),
        )
        ratios.append(
            scalar.compiled(bound_in, drop, conditions, 0.0)(drop, conditions, float(1e-4 * least_j)) / least_j
        )
    assert max(ratios) <= 1 + 1e-9 and np.median(ratios) > 0.995 and np.quantile(ratios, 0.1) > 0.9


@pytest.mark.parametrize("objective", ["whole", "both"])
@pytest.mark.parametrize("seed", range(12))
def test_a_device_with_whole_tasks_gets_its_least_cost_or_less_if_branches_run_out(seed, objective):
    _, own, conditions, _ = subproblem(seed, objective)
    plans = np.array(list(itertools.product(range(3), repeat=own.task_count))).repeat(600, 0)
    power = np.resize(np.linspace(0.02, 1, 600), len(plans))[:, None] + 0 * plans
    least_j = true_cost(own, conditions, np.stack([plans == 0, plans == 2, power])).min()
    exact, cut_short = (whole_tasks.enumerated(own, conditions, branches) for branches in (1000, 2))
    assert exact.is_exact and 0.99 * least_j < exact.value <= least_j
    assert cut_short.value <= least_j and cut_short.branches <= 3 * own.task_count


def divided_at_random(seed):
    """The macro cell of four devices under NOMA, whose entries have been divided and given random values."""
    chance = np.random.default_rng(seed)
    drop = readable(
        lay_out(
            space.network(seed, devices=4, small_cells=0, access="noma", macro_antennas=1, small_cell_antennas=1), 0
        )
    )
    root = readable(node.roomier(node.root_node(drop, 1.0, 1.0), 1, 100))
    for entry in root.entries[:4]:
        node.new_solution(root, entry)
    for _ in range(24):
        noma._branch(drop, root, chance.integers(root.state[0].entries), chance.random() < 0.6, chance.uniform(0, 6))
    used = root.entries[: root.state[0].entries]
    used.value = chance.random(len(used)) - root.solutions.rate_low[used.solution] / 3
    root.assignments.multiplier = 0.7
    return drop, root, chance


def cheapest_path(root, used):
    paths = [(0.0, 0.0)]
    for link in range(4):
        own = np.flatnonzero(used.link == link)
        longer = [(noma._passed_on(root, n, nats), value + used.value[n] - 0.7) for n in own for nats, value in paths]
        paths += [path for path in longer if path[0] < math.inf]
    return min(value for _, value in paths)


@pytest.mark.parametrize("resolution_j", [0.0, 0.2])
@pytest.mark.parametrize("seed", range(12))
def test_the_knapsack_lies_below_every_set_of_powers(seed, resolution_j):
    drop, root, chance = divided_at_random(seed)
    room, knapsack = workspace_for(drop).room, readable(noma.room_for_knapsack(4))._replace(resolution_j=resolution_j)
    room.least[:] = -math.inf
    selection.find_hopefuls(drop, root, 0, room)
    found = noma.select(drop, root, 0, room, knapsack, math.inf).value
    used = root.entries[: root.state[0].entries]
    ranges, least = root.solutions[used.solution], 0.0
    top_snr = drop.links.snr_per_watt * drop.devices.max_power_w[drop.links.sender]
    snr = top_snr * np.minimum(10 ** chance.uniform(-6, 1, (PLANS, 4)), 1)
    for senders in itertools.product([False, True], repeat=4):
        noise, value = np.ones(PLANS), np.zeros(PLANS)
        for link in np.flatnonzero(senders):  # from the one that is decoded last
            rate, interference = np.log1p(snr[:, link] / noise)[:, None], np.log(noise)[:, None]
            holds = (used.link == link) & (ranges.rate_low <= rate) & (rate <= ranges.rate_high)
            holds &= (ranges.interference_low <= interference) & (interference <= ranges.interference_high)
            assert holds.any(1).all()
            value, noise = value + np.where(holds, used.value - 0.7, np.inf).min(1), noise + snr[:, link]
        least = min(least, value.min())
    cheapest = cheapest_path(root, used)
    assert 1.02 * cheapest - 4 * resolution_j <= found <= cheapest <= least + 1e-12


@pytest.mark.parametrize("seed", range(6))
def test_an_entrys_link_is_no_worse_than_any_in_its_rectangle(seed):
    drop, root, chance = divided_at_random(seed)
    for entry in root.entries[: root.state[0].entries]:
        ranges, link = root.solutions[entry.solution], entries._link_of(drop, root, root.cases[0], entry)
        heard = drop.links[entry.link].snr_per_watt * np.exp(-ranges.interference_low - chance.exponential(1, 1000))
        power_w = drop.devices[entry.sender].max_power_w * 10 ** chance.uniform(-6, 0, 1000)
        rate = np.log1p(power_w * heard)
        assert (heard <= link.snr_per_watt).all() and (rate[rate <= ranges.rate_high] <= link.top_nats).all()
        assert link.top_nats <= ranges.rate_high + 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_entries_stay_true_when_the_macro_multiplier_falls(seed):
    """A device's least cost is the least of some lines in it, whose slopes are its forwarded cycles."""
    chance = np.random.default_rng(seed)
    drop = readable(lay_out(space.network(seed, devices=20, small_cells=1), 0))
    root = readable(node.root_node(drop, 0.0, 1.0))
    small = root.entries[20:]
    starts, slopes = chance.random((5, 20)), chance.random((5, 20)) * drop.devices.all_cycles[small.sender]

    def least(multiplier):
        return (starts + slopes * multiplier).min(0)

    small.without_macro_multiplier, small.value, root.state[0].macro_multiplier = least(0), least(4e-9), 4e-9
    loads.narrow(drop, root, node.Ranges(0.0, 1.0, 0.0, 1.0, 1e-9))
    assert (least(0) < small.value).all() and (small.value <= least(1e-9)).all()


@pytest.mark.parametrize("seed", range(6))
def test_entries_stay_true_as_both_load_multipliers_move(seed):
    """A device's least cost is the least of some planes in them, whose slopes are its cycles at each server."""
    chance = np.random.default_rng(seed)
    drop = readable(lay_out(space.network(seed, devices=20, small_cells=1), 0))
    root = readable(node.root_node(drop, 0.0, 1.0))
    case, small, lowest = root.cases[1], root.entries[20:], np.full(40, np.inf)
    starts = chance.random((5, 20))
    staying, forwarded, _ = (
        chance.dirichlet([1, 1, 1], (5, 20)).T.swapaxes(1, 2) * drop.devices.all_cycles[small.sender]
    )

    def least():
        return (starts + staying * case.multiplier + forwarded * root.state[0].macro_multiplier).min(0)

    small.value = small.at_anchor = small.without_macro_multiplier = least()
    loads.set_multiplier(drop, root, case, 8e-9, lowest)
    small.value = least()
    loads.set_multiplier(drop, root, case, 1e-9, lowest)
    assert (starts.min(0) < small.value).all()
    for _ in range(60):
        if chance.random() < 0.7:
            loads.set_multiplier(drop, root, case, 8e-9 * chance.random(), lowest)
        else:
            loads.narrow(drop, root, node.Ranges(0.0, 1.0, 0.0, 1.0, 8e-9 * chance.random()))
        assert (small.value <= least()).all()
        small.value = np.where(chance.random(20) < 0.5, least(), small.value)  # some are solved again


@pytest.mark.parametrize("seed", range(3))
def test_skipping_cases_loses_no_selection(seed):
    scenario = space.network(seed, devices=8, small_cells=1, tasks=1, access="orthogonal", deadline_s=[0.1, 0.2])
    drop = readable(lay_out(scenario, 0))
    root, room = readable(node.roomier(node.root_node(drop, 0.4, 0.5), 1, 5000)), workspace_for(drop).room
    room.least[:], chance = -math.inf, np.random.default_rng(seed)
    for _ in range(4):
        root.assignments.multiplier = drop.devices.alone_j * chance.uniform(0.3, 1, 8)
        tolerance_j, most_work = 0.01 * drop.devices.alone_j.mean(), root.state[0].work + 1500
        best, _ = stations.best_selection(
            drop, root, 1, room, None, stations.Tolerances(tolerance_j, tolerance_j, most_work, most_work)
        )
        own = np.flatnonzero(root.cases.station[: root.state[0].cases] == 1)
        assert best.value == min(0, *(selection.select(drop, root, number, room, math.inf).value for number in own))
    assert len(own) > 2
