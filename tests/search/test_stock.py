"""The stock baselines, each against its published equations, and the table that compares them."""

import dataclasses
import itertools
import re
from collections import Counter

import numpy as np
import pytest
import torch
from helpers import calls_of, cost, rows, run, same, study, uneven, with_gaps, with_radio
from scipy import stats

import hasgpu
from hasgpu import InputError
from hasgpu.backend import streams
from hasgpu.backend.layout import tensors_in
from hasgpu.model.constraints import require_bounds
from hasgpu.search.methods import SOLVERS
from hasgpu.search.stock import de, gwo, population, pso, woa

SHORT = {"population": 8, "evaluations": 400, "compile": False}


def flat(points):
    """[individual, variable], of the first drop."""
    return torch.cat([part[0].permute(2, 1, 0).flatten(1) for part in tensors_in(points)], 1).double().numpy()


def after_some_steps(name, **keys):
    """The state, and what the step reads."""
    calls = calls_of(name, uneven(0, small_cells=5), evaluations=16 * 11, **keys)
    (call,) = (call for call in calls.values() if call.steps)
    state, constants = call.arguments
    for _ in range(3):
        state, _ = call.function(state, constants)
    return state, constants, population.next_key(state.generation, constants.task)


def pairs(key):
    draws = streams.uniform_pair(key, torch.arange(25).view(1, 1, -1, 1), torch.arange(16))
    return (each[0, 0].T.double().numpy() for each in draws)


def test_pso_follows_its_equations():
    state, constants, key = after_some_steps("pso", pso_cognitive=1.5)
    (r1, r2), x, best = pairs(key), flat(state.generation.points), flat(state.generation.best)
    pull = 1.5 * r1 * (flat(state.personal) - x) + 2 * r2 * (best - x)
    velocity = ((0.9 - 0.5 * 3 / 10) * flat(state.velocity) + pull).clip(-0.2, 0.2)
    new, _ = pso.step(state, constants)
    assert flat(new.velocity) == pytest.approx(velocity, abs=1e-6)
    assert flat(new.generation.points) == pytest.approx((x + velocity).clip(0, 1), abs=1e-6)
    improved = (new.generation.fitness > state.personal_fitness).view(-1, 1).numpy()
    assert (flat(new.personal) == np.where(improved, flat(new.generation.points), flat(state.personal))).all()


@pytest.mark.parametrize("crossover", [0.0, 0.6])
def test_de_follows_its_equations(crossover):
    state, constants, key = after_some_steps("de", de_crossover=crossover)
    x, (chance, _) = flat(state.generation.points), pairs(streams.part(key, 1))
    r1, r2, r3 = (x[each.flatten()] for each in de.three_others(key, constants.task.individual))
    surely = (25 * streams.uniform(key, 0, constants.task.individual)).int().view(-1, 1).numpy() == np.arange(25)
    trials = np.where((chance < crossover) | surely, r1 + 0.5 * (r2 - r3), x).clip(0, 1)
    problem = hasgpu.Problem(uneven(0, small_cells=5), compile=False)
    gains = problem(x) / problem(trials) - 1
    survivors, is_clear = flat(de.step(state, constants)[0].generation.points), abs(gains) > 1e-4
    assert (gains > 1e-4).any() and (gains < -1e-4).any()
    assert survivors[is_clear] == pytest.approx(np.where(gains[:, None] > 0, trials, x)[is_clear], abs=1e-6)


def test_de_picks_any_three_others_equally_often():
    key, individual = (
        streams.make_key(0, "test", torch.arange(3000).view(-1, 1, 1, 1)),
        torch.arange(5).view(1, 1, 1, -1),
    )
    picks = torch.stack([individual.expand(3000, 1, 1, 5), *de.three_others(key, individual)], -1).view(-1, 4)
    counts = Counter(map(tuple, picks.tolist()))
    assert (
        set(counts) == set(itertools.permutations(range(5), 4)) and stats.chisquare(list(counts.values())).pvalue > 0.01
    )


def test_woa_follows_its_equations():
    state, constants, key = after_some_steps("woa", woa_first_a=4.0, woa_spiral_shape=0.7)
    x, best, a, ways = flat(state.generation.points), flat(state.generation.best)[0], 4 * (1 - 3 / 10), set()
    draws = [streams.uniform(key, number, constants.task.individual).flatten().tolist() for number in range(5)]
    for here, there, (r1, r2, p, turn, other) in zip(
        x, flat(woa.step(state, constants)[0].generation.points), zip(*draws, strict=True), strict=True
    ):
        big_a, big_c, turns = 2 * a * r1 - a, 2 * r2, 2 * turn - 1
        prey = best if abs(big_a) < 1 else x[int(16 * other)]
        spiral = abs(best - here) * np.exp(0.7 * turns) * np.cos(2 * np.pi * turns) + best
        assert there == pytest.approx(
            (spiral if p < 0.5 else prey - big_a * abs(big_c * prey - here)).clip(0, 1), abs=1e-5
        )
        ways.add("spiral" if p < 0.5 else abs(big_a) < 1)
    assert len(ways) == 3


def test_gwo_follows_its_equations_and_the_three_best_so_far():
    state, constants, key = after_some_steps("gwo")
    x, a, steps = flat(state.generation.points), 2 * (1 - 3 / 10), []
    for rank, leader in enumerate(flat(leader.point) for leader in state.leaders):
        r1, r2 = pairs(streams.part(key, rank))
        steps.append(leader - (2 * a * r1 - a) * abs(2 * r2 * leader - x))
    assert flat(gwo.step(state, constants)[0].generation.points) == pytest.approx(
        np.mean(steps, 0).clip(0, 1), abs=1e-6
    )
    seen = {leader.fitness.item(): flat(leader.point)[0] for leader in state.leaders}
    for _ in range(6):
        state, _ = gwo.step(state, constants)
        seen |= dict(zip(state.generation.fitness.flatten().tolist(), flat(state.generation.points), strict=True))
        best = [seen[fitness] for fitness in sorted(seen, reverse=True)[:3]]
        assert (np.concatenate([flat(leader.point) for leader in state.leaders]) == best).all()


def literal_greedy(scenario, share):
    """Each trial is costed in a network of the devices so far."""
    tasks, stations, routes = scenario.tasks, [], []

    def decision_for(stations, routes):
        own = {
            name: getattr(scenario, name)[:, : len(stations)]
            for name, spec in scenario.SPECS.items()
            if "devices" in spec.axes
        }
        so_far, route = dataclasses.replace(scenario, **own), torch.tensor([routes])
        bits = so_far.task_bits
        return so_far, hasgpu.Decision(
            torch.tensor([stations]), so_far.max_power_w, bits * (route > 0), bits * (route == 2), share
        )

    for gains in scenario.gain[0]:
        candidates, own = [0, *(1 + gains[1:].argsort(descending=True)[:2]).tolist()], [0] * tasks
        for changed in [range(tasks), *([task] for task in range(tasks))]:
            trials = [(s, [r if k in changed else own[k] for k in range(tasks)]) for s in candidates for r in range(3)]
            station, own = min(trials, key=lambda t: cost(*decision_for([*stations, t[0]], [*routes, t[1]])).item())
        stations, routes = [*stations, station], [*routes, own]
    return cost(*decision_for(stations, routes)).item()


@pytest.mark.parametrize("radio", ["paper", "antennas", "noma"])
def test_greedy_is_the_literal_one(radio):
    scenario = with_radio(uneven(3, small_cells=3), radio)
    solution = hasgpu.solve(scenario, "greedy", compile=False, strongest=2, greedy_band_shares=[0.1, 0.6])
    expected = min(literal_greedy(scenario, share) for share in (0.1, 0.6))
    assert cost(scenario, solution.decision).item() == pytest.approx(expected, rel=1e-5)
    assert solution.history["evaluations"].tolist() == [[2 * (4 * 3 * 9 + 1)]]


@pytest.mark.parametrize("name", [name for name, solver in SOLVERS.items() if solver.is_stock])
@pytest.mark.parametrize(
    ("sizes", "radio", "keys"),
    [
        ({}, "paper", {}),
        ({}, "noma", {"encoding": "index", "exact_zeros": False, "macro_band_share": 0.3}),
        ({"small_cells": 0, "tasks": 1}, "antennas", {"evaluations": 3}),
    ],
)
def test_decisions_pass_match_the_history_and_ignore_the_batch(name, sizes, radio, keys):
    scenario = with_gaps(with_radio(uneven(1, 3, **sizes), radio))
    solution = hasgpu.solve(scenario, name, **SHORT | keys)
    require_bounds(scenario, solution.decision)
    best = solution.history["best_fitness"]
    assert cost(scenario, solution.decision).tolist() == pytest.approx((-best[:, -1]).tolist(), rel=1e-4)
    assert (best.diff() >= 0).all() and (solution.history["evaluations"] <= (SHORT | keys)["evaluations"]).all()
    assert same(hasgpu.solve(scenario[2], name, **SHORT | keys).decision, solution.decision[2])
    assert "macro_band_share" not in keys or (solution.decision.macro_band_share == 0.3).all()


def test_individuals_beyond_the_budget_do_not_count():
    scenario = uneven(0, 40)
    costs = {
        n: cost(scenario, hasgpu.solve(scenario, "random", **SHORT | {"evaluations": n}).decision) for n in (8, 9, 16)
    }
    assert 0 < (costs[9] < costs[8]).sum() < (costs[16] < costs[8]).sum() / 2 and (costs[16] <= costs[9]).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, solver in SOLVERS.items() if solver.is_stock])
def test_compiled_code_takes_the_same_first_steps(name, caplog):
    scenario, keys = uneven(0, 4), {"population": 8, "evaluations": 2000 if name == "greedy" else 24}
    eager, compiled = (
        hasgpu.solve(scenario, name, compile=mode, **keys).history["best_fitness"] for mode in (False, True)
    )
    assert torch.allclose(eager, compiled, rtol=1e-3) and "runs eagerly" not in caplog.text


def test_too_small_a_population_is_refused():
    with pytest.raises(InputError, match="search.population is 3; de needs 4"):
        hasgpu.solve(uneven(0), "de", population=3)


def test_the_sweep_has_every_baseline_and_yields_to_solvers():
    assert set(study("+sweep=baselines").run.solvers) == {
        "has",
        "hgp",
        "structured",
        *[name for name, solver in SOLVERS.items() if solver.is_stock],
    }
    assert study("+sweep=baselines", "solvers=[de,mine.method]").run.solvers == ["de", "mine.method"]


@pytest.mark.slow
@pytest.mark.usefixtures("without_figures")
def test_the_report_leads_with_the_ranking():
    path = run("solvers=[has,random,greedy]", "drops=12", "lower_bound=true", "search.evaluations=2000")
    table = rows(path / "results.csv")
    costs = {
        name: np.array([-float(row["fitness"]) for row in table if row["solver"] == name])
        for name in ("has", "random", "greedy")
    }
    bound, ranking = np.array([float(row["lower_bound"]) for row in table[:12]]), rows(path / "ranking.csv")
    assert [(row["solver"], row["rank"]) for row in ranking] == [
        (name, str(n)) for n, name in enumerate(sorted(costs, key=lambda name: costs[name].mean()), 1)
    ]
    by_name, ranks = {row["solver"]: row for row in ranking}, stats.rankdata(list(costs.values()), axis=0).mean(1)
    for (name, own), mean_rank in zip(costs.items(), ranks, strict=True):
        assert float(by_name[name]["proven_gap_mean"]) == pytest.approx((1 - bound / own).mean())
        assert float(by_name[name]["mean_rank"]) == pytest.approx(mean_rank)
    assert [by_name[name]["evaluations"] for name in costs] == ["104", "2000", "1505"]
    corrected = {(row["solver"], row["rival"]): row["claimed_holm_p"] for row in rows(path / "comparisons.csv")}
    assert by_name["greedy"]["reference_holm_p"] == corrected["has", "greedy"]
    assert float(by_name["greedy"]["reference_win_rate"]) == (costs["greedy"] < costs["has"]).mean()

    page, latex = (path / "report.html").read_text(), (path / "ranking.tex").read_text()
    assert "proven gap (%)" in page.partition("</table>")[0] and re.search(r"greedy.* beats? the paper&#39;s has", page)
    for text in (page, latex):
        assert "budget of 2,000 evaluations" in text and "encoding strongest" in text and "over those tests" in text
    assert re.search(r"^greedy & 1 & [\d.]+ \$\\pm\$", latex, re.MULTILINE)
