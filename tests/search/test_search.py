import pytest
import torch
from helpers import SHORT, same, uneven

import hasgpu
from hasgpu.backend import streams
from hasgpu.backend.layout import map_tensors
from hasgpu.model.constraints import require_bounds
from hasgpu.model.network import Genes, chromosomes
from hasgpu.search.has import genetic, operators, swarm
from hasgpu.search.has.problem import diversity, make_problem, pick
from hasgpu.search.rules import rules_from
from hasgpu.search.settings import HAS_PARTS, SearchSettings


def rules(kind, **changes):
    return rules_from(kind, SearchSettings.with_defaults(changes))


def row(*values):
    return torch.tensor(values).view(1, 1, 1, -1)


def flat(values):
    return values.flatten().tolist()


def test_eq_19_crossover():
    fitness = row(-10.0, -7.0, -3.0, -2.0, -1.0, -1.0)  # the mean is -4; neighbours are three places apart
    got = genetic.crossover_probability(fitness, rules(genetic.Rules, crossover_fit=0.9))
    assert flat(got) == pytest.approx([0, 0.8 * 3 / 6, 0.9] * 2)


def test_eq_20_mutation():
    got = genetic.mutation_probability(row(-1.0, -2.0, -4.0, -9.0), rules(genetic.Rules, mutation_unfit=0.5))
    assert flat(got) == pytest.approx([0, 0.3 * 1 / 3, 0.3, 0.5])


def test_a_population_of_equals_gets_n2_and_n4():
    equals, own = row(*[-0.1] * 7), rules(genetic.Rules, crossover_fit=0.9, mutation_unfit=0.5)
    assert flat(genetic.crossover_probability(equals, own)) == pytest.approx([0.9] * 7)
    assert flat(genetic.mutation_probability(equals, own)) == pytest.approx([0.5] * 7)


def test_eq_26_diversity():
    """Two individuals at opposite corners of a box are each half its diagonal from the centre."""
    problem = make_problem(uneven(0), SearchSettings.with_defaults({}))
    tops = [top.expand(1, -1, 4, 1) for top in problem.high[:4]] + [problem.high.macro_band_share]
    corners = Genes(*[torch.cat([0 * top, top], -1) for top in tops])
    assert diversity(corners, problem.diagonal).item() == pytest.approx(0.5)
    alike = map_tensors(torch.zeros_like, corners)._replace(macro_band_share=row(0.2, 0.6))
    assert diversity(alike, problem.diagonal).item() == pytest.approx(0.2 / 5)


def test_eq_28_guided_mutation():
    got = genetic.guided_probability(row(0.009, 0.01, 0.24, 0.25), rules(genetic.Rules))
    assert flat(got) == pytest.approx([0.6, 0.03, 0.03, 1e-5])


def test_eq_34_inertia():
    inertia, is_best, tenth = row(0.6, 0.6, 0.88, 0.42), row(True, False, True, False), torch.tensor(50)
    assert flat(swarm.next_inertia(inertia, is_best, tenth, rules(swarm.Rules))) == pytest.approx(
        [0.65, 0.55, 0.9, 0.4]
    )
    assert flat(
        swarm.next_inertia(inertia, is_best, tenth, rules(swarm.Rules, adaptive_inertia=False))
    ) == pytest.approx([0.85] * 4)


def test_eq_50_beta():
    streak, improved = row(15.0, 14.0, -5.0, -4.0, 20.0), row(True, True, False, False, False)
    beta, streak = swarm.next_beta(torch.ones(5), streak, improved, rules(swarm.Rules))
    assert (flat(beta), flat(streak)) == ([2, 1, 0.5, 1, 1], [16, 15, -6, -5, -1])


def assert_in_bounds(genes, problem):
    for values, low, high in zip(*map(chromosomes, (genes, problem.low, problem.high)), strict=True):
        assert ((values >= low) & (values <= high)).all()
    assert (genes.forwarded_bits <= genes.offloaded_bits).all()
    assert torch.equal(genes.station, genes.station.round())


@pytest.mark.parametrize("seed", range(6))
def test_every_operator_keeps_the_bounds(seed):
    scenario = uneven(seed, 2, devices=1 + seed, small_cells=1 + seed % 3, tasks=1 + seed % 4)
    settings = SearchSettings.with_defaults({"macro_band_share": 0.3 if seed == 4 else None})
    problem, key = (
        make_problem(scenario, settings),
        streams.make_key(seed, "test", scenario.drop.view(-1, 1, 1, 1)),
    )
    genes, always = operators.initialise(key, problem, torch.arange(7 + seed)), torch.ones(2, 1, 1, 7 + seed)
    for operator in (
        lambda genes: genes,
        lambda genes: operators.cross(key, genes, always),
        lambda genes: operators.mutate(key, genes, always, problem, each_gene=False),
        lambda genes: operators.mutate(key, genes, always, problem, each_gene=True),
        lambda genes: operators.select(key, genes, genes.power_w[:, :, :1], 2)[0],
    ):
        genes = operator(genes)
        assert_in_bounds(genes, problem)
    constants = swarm.Constants(problem, rules(swarm.Rules), key)
    state = swarm.init(genes, -1e30 * always, constants.rules)
    for _ in range(10):
        state, _ = swarm.step(state, constants)
        assert_in_bounds(state.position, problem)


def test_crossover_swaps_one_run_of_genes_between_neighbours():
    problem = make_problem(uneven(0, devices=9), SearchSettings.with_defaults({}))
    key = streams.make_key(0, "test", torch.zeros(1, 1, 1, 1, dtype=torch.int64))
    genes = operators.initialise(key, problem, torch.arange(32))
    crossed, partner = operators.cross(key, genes, torch.ones(1, 1, 1, 32)), torch.arange(32).view(1, 1, 1, -1) ^ 16
    assert torch.equal(crossed.power_w + pick(crossed, partner).power_w, genes.power_w + pick(genes, partner).power_w)
    swapped = (crossed.power_w != genes.power_w)[0, 0].int()
    assert swapped.any() and (swapped.diff(dim=0).abs().sum(0) <= 2).all()


@pytest.mark.parametrize("solver", ["has", "hgp"])
@pytest.mark.parametrize("seed", range(3))
def test_the_best_fitness_never_falls_and_is_returned(solver, seed):
    scenario = uneven(seed, 3)
    solution = hasgpu.solve(scenario, solver, seed, population=9, ga_iterations=25, pso_iterations=25)
    best = solution.history["best_fitness"]
    assert best.shape == (3, 51) and (best.diff() >= 0).all() and (best[:, -1] > best[:, 0]).all()
    require_bounds(scenario, solution.decision)
    assert flat(hasgpu.evaluate(scenario, solution.decision).fitness) == pytest.approx(flat(best[:, -1]), rel=1e-4)


def test_the_callers_default_dtype_changes_nothing():
    expected = hasgpu.solve(uneven(1), "has", **SHORT).decision
    torch.set_default_dtype(torch.float64)
    try:
        assert same(hasgpu.solve(uneven(1), "has", **SHORT).decision, expected)
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


def test_ten_thousand_devices():
    scenario = hasgpu.draw_scenarios(devices=10_000)
    solution = hasgpu.solve(scenario, "has", **SHORT)
    fitness = hasgpu.evaluate(scenario, solution.decision).fitness.item()
    assert fitness == pytest.approx(solution.history["best_fitness"][0, -1].item(), rel=1e-4)


def test_hgp_evaluates_each_generation_once(monkeypatch):
    evaluated, evaluate = [], genetic.evaluate
    monkeypatch.setattr(genetic, "evaluate", lambda *arguments: evaluated.append(1) or evaluate(*arguments))
    hasgpu.solve(uneven(0), "hgp", compile=False, **SHORT)
    assert len(evaluated) == 1 + SHORT["ga_iterations"]


def test_hgp_is_has_with_every_part_off():
    scenario, off = uneven(1, 2), dict.fromkeys(HAS_PARTS, False)
    assert same(hasgpu.solve(scenario, "hgp", **SHORT).decision, hasgpu.solve(scenario, "has", **SHORT, **off).decision)
    assert not same(hasgpu.solve(scenario, "hgp", **SHORT).decision, hasgpu.solve(scenario, "has", **SHORT).decision)


@pytest.mark.parametrize("solver", ["has", "hgp", "cmt", "cm"])
def test_a_pinned_lambda_is_returned_exactly(solver):
    decision = hasgpu.solve(uneven(2), solver, macro_band_share=0.3, **SHORT).decision
    assert decision.macro_band_share.item() == 0.3
