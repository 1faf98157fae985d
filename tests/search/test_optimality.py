"""The structured solver and the lower bound."""

import dataclasses

import exhaustive
import pytest
import torch
from helpers import CPU, ROOT, cost, instance, random_decision, same, uneven, with_radio

import hasgpu
from experiments.wide import space
from hasgpu.model import fitness as model
from hasgpu.model.constraints import require_bounds
from hasgpu.model.network import to_network
from hasgpu.search.settings import SearchSettings
from hasgpu.search.structured import annealing, plans, trials
from hasgpu.search.structured.response import slowest_upload
from hasgpu.search.structured.solver import _constants
from hasgpu.search.structured.tuning import EFFORTS, Restarts


@pytest.mark.parametrize(("seed", "shape"), list(enumerate([(1, 1, 1), (5, 3, 5), (7, 2, 3), (45, 40, 1)])))
@pytest.mark.slow
def test_no_decision_is_below_the_bound_and_structured_beats_the_fixed_policies(seed, shape):
    scenario = uneven(seed, 4, *shape)
    pin = {"macro_band_share": 0.4} if seed == 2 else {}
    bound = hasgpu.lower_bound(scenario, **pin)
    names = ("structured", "has", "hgp", "cmt", "cm")
    decisions = {
        name: hasgpu.solve(scenario, name, ga_iterations=15, pso_iterations=15, exact_zeros=False, **pin).decision
        for name in names
    }
    best = decisions["structured"]
    require_bounds(scenario, best)
    assert not pin or (best.macro_band_share == 0.4).all()
    assert all(values.min() >= 1e-20 for name, values in vars(best).items() if name != "station")
    for policy in ("cmt", "cm"):
        assert (cost(scenario, best) <= cost(scenario, decisions[policy]) * (1 + 1e-9)).all()
    # Exact zeros wait for no server, so they can beat the optimum that theta allows.
    zeros = dataclasses.replace(best, forwarded_bits=best.forwarded_bits * (best.forwarded_bits > 1e-20))
    free = hasgpu.solve(scenario, "structured", **pin).decision
    require_bounds(scenario, free)
    assert (free.forwarded_bits == 0).any()
    for decision in (*decisions.values(), zeros, free, *([] if pin else [random_decision(scenario, seed)])):
        assert (bound <= cost(scenario, decision)).all()
    # The bound is not vacuous: it beats pricing every cycle at the cheapest place that could run it.
    local_price = scenario.switched_capacitance[:, None] * (scenario.device_cpu_hz / scenario.tasks) ** 2
    price = torch.minimum(local_price, scenario.station_joule_per_cycle.amin(1, keepdim=True))
    assert (bound > (price * (scenario.task_bits * scenario.task_cycles_per_bit).sum(2)).sum(1)).all()


@pytest.mark.slow
def test_prices_of_zero():
    base, fields = (
        uneven(5, devices=5, small_cells=1, tasks=1),
        ("switched_capacitance", "station_joule_per_cycle", "penalty_per_s"),
    )
    scenario = hasgpu.Scenario.cat([dataclasses.replace(base, **{name: 0 * getattr(base, name)}) for name in fields])
    bound, found = hasgpu.lower_bound(scenario), cost(scenario, hasgpu.solve(scenario, "structured").decision)
    assert ((bound >= 0) & (bound <= found) & found.isfinite()).all()


@pytest.mark.parametrize("shape", [(2, 1, 1), (3, 2, 2)])
@pytest.mark.slow
def test_tiny_scenarios_against_every_association(shape):
    scenario = uneven(sum(shape), 2, *shape)
    optimum = torch.tensor([exhaustive.optimum(scenario[drop]) for drop in range(2)], dtype=torch.float64)
    found = cost(scenario, hasgpu.solve(scenario, "structured", exact_zeros=False).decision)
    assert found.tolist() == pytest.approx(optimum.tolist(), rel=2e-3)
    assert (hasgpu.lower_bound(scenario) <= optimum).all()


@pytest.mark.parametrize(("name", "above", "below"), [("paper-2", 0.001, 0.002), ("weak-0", 0.01, 0.06)])
@pytest.mark.slow
def test_quality_on_an_instance_and_deadlines_after_saving(name, above, below):
    scenario, known = instance(name)
    hasgpu.save_decision(hasgpu.solve(scenario, "structured").decision, "found.json")
    outcome = hasgpu.evaluate(scenario, hasgpu.load_decision("found.json"))
    assert known * (1 - below) <= hasgpu.lower_bound(scenario) <= -outcome.fitness <= known * (1 + above)
    lateness = outcome.latency_s / scenario.deadline_s - 1
    assert ((lateness > -1e-4) & (lateness <= 0)).sum() > 20
    assert not ((lateness > 0) & (lateness < 1e-4)).any()


def test_an_upload_that_is_just_hidden_behind_local_work_still_meets_the_deadline():
    scenario = hasgpu.draw_scenarios(devices=1, small_cells=0, tasks=2)
    network = to_network(scenario, torch.float64, CPU)
    routes = model.route(
        network, torch.tensor(True), network.task_bits * torch.tensor([[[0.5]], [[1.0]]]), 0 * network.task_bits
    )
    idle = model.Servers(0 * network.deadline_s, 0 * network.deadline_s)
    local_s = model.local_time(network, routes)[:, :1]
    per_bit_s = local_s / routes.offloaded_bits[:, :1] * (1 - 5e-7)
    network = network._replace(deadline_s=local_s + per_bit_s * routes.offloaded_bits[:, 1:])
    found = slowest_upload(network, routes, idle, 1e-9, passes=2)
    assert per_bit_s * (1 - 1e-8) < found < per_bit_s


def test_results_do_not_depend_on_the_batch():
    scenario = uneven(3, 3, 7, 2, 2)
    together, alone = (hasgpu.solve(batch, "structured", seed=1) for batch in (scenario, scenario[1]))
    assert same(together.decision[1], alone.decision)
    assert (together.history["best_fitness"].diff() >= 0).all()
    assert hasgpu.lower_bound(scenario)[1] == hasgpu.lower_bound(scenario[1])


@pytest.mark.slow
def test_a_free_lambda_is_within_a_percent_of_the_best_pinned_one():
    scenario = hasgpu.Scenario.cat([instance(name)[0] for name in ("weak-0", "weak-1", "tight-0", "tight-3")])
    free, *pinned = (
        cost(scenario, hasgpu.solve(scenario, "structured", macro_band_share=pin).decision)
        for pin in (None, 0.03, 0.07, 0.15)
    )
    assert (free <= 1.01 * torch.stack(pinned).amin(0)).all()


@pytest.mark.slow
def test_each_drop_stops_when_it_has_no_more_to_gain():
    easy, hard = (hasgpu.draw_scenarios(devices=12, deadline_s=limits) for limits in ([5, 10], [0.3, 0.6]))
    both = hasgpu.solve(hasgpu.Scenario.cat([easy, hard]), "structured", compile=True)
    rounds = (both.history["mean_fitness"].diff() != 0).sum(1)
    assert rounds[0] == 0 < rounds[1]
    assert same(both.decision[0], hasgpu.solve(easy, "structured", compile=True).decision)


@pytest.mark.slow
def test_a_warm_start_is_never_lost():
    scenario, known = instance("tight-1")
    start = hasgpu.load_decision(ROOT / "experiments/instances/tight-1.best.json")
    assert cost(scenario, hasgpu.solve(scenario, "structured", start=start).decision) <= known
    scenario = uneven(2, 5)
    start = random_decision(scenario, 2)
    assert (cost(scenario, hasgpu.solve(scenario, "structured", start=start).decision) < cost(scenario, start)).all()


@pytest.mark.parametrize(
    ("solver", "start", "search", "message"),
    [
        ("has", lambda d: d, {}, "has takes none"),
        ("structured", lambda d: d[0], {}, "start: station has 1 drops, but the scenario has 2"),
        ("structured", lambda d: "best.json", {}, "must be a hasgpu.Decision"),
        ("structured", lambda d: dataclasses.replace(d, power_w=2 * d.power_w), {}, "start: The decision breaks C3"),
        ("structured", lambda d: d, {"macro_band_share": 0.5}, "must be 0.5, where lambda is pinned"),
        ("structured", lambda d: dataclasses.replace(d, station=d.station + 1), {"exact_zeros": False}, "exact_zeros"),
    ],
)
def test_a_start_that_does_not_fit_is_refused(solver, start, search, message):
    scenario = uneven(0, 2)
    with pytest.raises(hasgpu.InputError, match=message):
        hasgpu.solve(scenario, solver, start=start(hasgpu.solve(scenario, "cm").decision), **search)


@pytest.mark.parametrize(
    ("name", "seeds"),
    [
        ("cheap-macro", (1, 2)),
        ("slow-cells", (1, 2)),
        ("uneven-servers", (1, 2)),
        ("noma-tight", (1, 2)),
        ("one-task", range(12)),  # its chain of moves leads through a weak cell that is taken
    ],
)
@pytest.mark.slow
def test_structured_solves_the_hard_networks_with_any_seed(name, seeds):
    scenario, known = instance(f"hard/{name}")
    for seed in seeds:
        assert cost(scenario, hasgpu.solve(scenario, "structured", seed, compile=True).decision) < 1.02 * known


@pytest.mark.slow
def test_structured_clears_the_macro_cells_queue_for_the_device_that_needs_it():
    scenario = space.network(5_000_002)
    bound = hasgpu.lower_bound(scenario)
    for seed in range(3):
        assert cost(scenario, hasgpu.solve(scenario, "structured", seed, compile=True).decision) < 1.02 * bound


@pytest.mark.parametrize("radio", ["paper", "noma"])
def test_changes_that_annealing_judges_apart_add_up_to_the_true_cost(radio):
    scenario = with_radio(uneven(11, 2, 9, 4, 2), radio)
    constants, _ = _constants(scenario, SearchSettings.with_defaults({}), 0, EFFORTS["normal"])
    plan = trials.ladder(constants, torch.arange(9.0).view(1, 1, 9, 1), constants.key)
    forwards = (constants.individual % 2 == 0) & (torch.arange(9).view(1, 1, 9, 1) < 3)
    plan = plan._replace(split=plan.split._replace(forwarded_share=plan.split.forwarded_share * forwards))
    state = first = annealing.init(constants, plan)
    cold = annealing.Constants(constants, 0 * constants.least_share, 0.3 + 0 * constants.least_share, constants.key)
    for _ in range(40):
        state, _ = annealing.step(state, cold)
    cost = state.standing.cost.sum(2, keepdim=True)
    torch.testing.assert_close(cost, plans.score(constants, state.plan).cost, rtol=1e-4, atol=0)
    assert (cost < first.standing.cost.sum(2, keepdim=True)).all()


@pytest.mark.slow
def test_structured_finds_two_devices_that_share_a_cell_at_their_deadlines():
    """One of them must start to compute a little itself as the other joins it."""
    scenario = space.network(1_000_038)
    has, structured = (hasgpu.solve(scenario, solver, compile=True).decision for solver in ("has", "structured"))
    assert cost(scenario, structured) < cost(scenario, has)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_structured_changes_lambda_and_forwarding_together(seed):
    """A device has the time to forward only if the small cells get more band. Without that the cost is 9% higher."""
    scenario = space.network(236)
    found = cost(scenario, hasgpu.solve(scenario, "structured", seed, compile=True).decision)
    assert found < 1.05 * hasgpu.lower_bound(scenario)


@pytest.mark.slow
@pytest.mark.parametrize(("few_devices", "restarted"), [(16, [False, True]), (17, [True, True])])
def test_only_a_small_drop_or_one_that_gains_late_is_restarted(few_devices, restarted, monkeypatch):
    monkeypatch.setattr("hasgpu.search.structured.solver.RESTARTS", Restarts(few_devices=few_devices))
    easy, hard = hasgpu.draw_scenarios(devices=17, small_cells=2, tasks=5), space.network(77)
    both = hasgpu.solve(hasgpu.Scenario.cat([easy, hard]), "structured", compile=True)
    cooling = EFFORTS["normal"].most_rounds
    before, after = both.history["mean_fitness"][:, cooling : cooling + 2].T
    assert (before != after).tolist() == restarted
    assert same(both.decision[1], hasgpu.solve(hard, "structured", compile=True).decision)
