import dataclasses
import random

import literal
import pytest
import torch
from helpers import ALLOCATED, OBJECTIVES, RADIOS, VECTORS, random_decision, same, uneven, with_radio, write_vector
from scipy import stats

import hasgpu
from hasgpu.backend import streams


def as_population(decision):
    return hasgpu.Decision(**{name: values[:, None] for name, values in vars(decision).items()})


def test_the_vectors_are_there():
    assert (len(VECTORS), len(RADIOS), len(OBJECTIVES), len(ALLOCATED)) == (12, 7, 4, 6)


@pytest.mark.parametrize("path", VECTORS + RADIOS + OBJECTIVES + ALLOCATED, ids=lambda path: path.stem)
def test_vector_in_float64(path):
    expected = write_vector(path)
    outcome = hasgpu.evaluate(hasgpu.load_scenario("scenario.json"), hasgpu.load_decision("decision.json"))
    for name, value in expected.items():
        assert getattr(outcome, name)[0].tolist() == pytest.approx(value, rel=1e-9, abs=0), name


@pytest.mark.parametrize("compiled", [False, True])
def test_vectors_on_the_search_path(compiled):
    for path in VECTORS + RADIOS + OBJECTIVES + ALLOCATED:
        expected = write_vector(path)
        fitness = hasgpu.population_fitness(hasgpu.load_scenario("scenario.json"), compile=compiled)
        population = as_population(hasgpu.load_decision("decision.json"))
        for _ in range(2):  # the second call skips the guards
            assert fitness(population).item() == pytest.approx(expected["fitness"], rel=1e-4), path.name


@pytest.mark.parametrize("radio", ["paper", "antennas", "noma"])
@pytest.mark.parametrize("seed", range(25))
def test_model_agrees_with_literal_loops(seed, radio):
    shape = random.Random(seed)
    scenario = uneven(seed, 3, shape.randint(1, 9), shape.randint(1, 5), shape.randint(1, 4))
    scenario = with_radio(scenario, radio, seed)
    decision = random_decision(scenario, seed)
    outcome = hasgpu.evaluate(scenario, decision)
    searched = hasgpu.population_fitness(scenario, compile=False)(as_population(decision))
    for drop in range(3):
        expected = literal.evaluate(literal.as_lists(scenario, drop), literal.as_lists(decision, drop))
        for name, value in expected.items():
            assert getattr(outcome, name)[drop].tolist() == pytest.approx(value, rel=1e-9), name
        assert searched[drop].item() == pytest.approx(expected["fitness"], rel=1e-4)


@pytest.mark.parametrize("floor", [0, 1e-20])
def test_fitness_saturates_and_is_never_nan(floor):
    scenario = uneven(0, 4)
    decision = random_decision(scenario, 0)
    decision = dataclasses.replace(
        decision, power_w=decision.power_w * floor, macro_band_share=decision.macro_band_share * floor
    )
    assert hasgpu.evaluate(scenario, decision).fitness.isfinite().all()
    assert (hasgpu.population_fitness(scenario, compile=False)(as_population(decision)) >= -1.01e30).all()


def test_a_drop_depends_on_its_seed_and_number_alone():
    drops = hasgpu.draw_scenarios(5, seed=3)
    assert same(drops[2:4], hasgpu.draw_scenarios(2, seed=3, first=2))
    assert not torch.equal(drops.gain, hasgpu.draw_scenarios(5, seed=4).gain)
    fewer = hasgpu.draw_scenarios(5, seed=3, devices=10, small_cells=7, tasks=2)
    assert torch.equal(fewer.gain, drops.gain[:, :10, :8])
    assert torch.equal(fewer.task_bits, drops.task_bits[:, :10, :2])


@pytest.mark.parametrize(
    ("solver", "mean", "deviation", "support"),
    [
        ("cmt", 294.3, 11.4, 1),
        ("cm-0.25", 90.9, 19.1, 0.127),
        ("cm-0.5", 56.5, 9.6, 0.520),
        ("cm-0.75", 45.0, 6.5, 0.741),
        ("cm-1", 39.3, 4.9, 0.850),
    ],
)
def test_baselines_match_an_independent_implementation(solver, mean, deviation, support):
    scenario = hasgpu.draw_scenarios(256)
    outcome = hasgpu.evaluate(scenario, hasgpu.solve(scenario, solver).decision)
    assert abs(outcome.energy_j.mean() - mean) < 4 * deviation * (1 / 256 + 1 / 4000) ** 0.5
    assert outcome.support_ratio.mean().item() == pytest.approx(support, abs=0.02)


def test_streams_are_uniform_and_independent():
    key = streams.fold(streams.make_key(0, "test", torch.arange(8).view(-1, 1, 1, 1)), torch.arange(8).view(-1, 1, 1))
    rows, columns = torch.arange(64)[:, None], torch.arange(64)
    draws = streams.uniform(key, rows, columns)
    assert stats.kstest(draws.flatten().numpy(), "uniform").pvalue > 1e-3
    neighbours = [(draws.narrow(a, 0, draws.shape[a] - 1), draws.narrow(a, 1, draws.shape[a] - 1)) for a in range(4)]
    for first, second in [*neighbours, streams.uniform_pair(key, rows, columns)]:
        cells = ((first * 16).long() * 16 + (second * 16).long()).flatten().bincount(minlength=256)
        assert stats.chisquare(cells.numpy()).pvalue > 1e-3
