"""The lower bound stays a proof."""

import dataclasses
import itertools

import exhaustive
import pytest
import torch
from helpers import cost, extreme, instance, random_decision, uneven, with_radio

import hasgpu
from experiments.wide import space
from hasgpu.search.bound.quick import quick_bound, tuning
from hasgpu.search.bound.quick.crowd import crowd_bound
from hasgpu.search.bound.quick.drop import lay_out
from hasgpu.search.bound.quick.pseudocosts import MACRO_CELL, SMALL_CELLS, Forecast, Pseudocosts
from hasgpu.search.bound.quick.work import Budget


@pytest.mark.parametrize("seed", range(12))
def test_both_efforts_lie_below_the_enumerated_optimum(seed, shorter_certificate):
    shape, pin = [(2, 1, 1), (2, 2, 2), (3, 1, 2), (1, 1, 3)][seed % 4], [None, None, 0.3][seed % 3]
    scenario = uneven(100 + seed, 1, *shape) if seed < 8 else extreme(seed, *shape)
    optimum = exhaustive.optimum(scenario, 150, floor=0, pinned=pin)
    normal, high = (
        hasgpu.lower_bound(scenario, macro_band_share=pin, effort=effort).item() for effort in ("normal", "high")
    )
    assert 0 <= normal <= high <= optimum
    assert seed >= 8 or high > 0.8 * optimum


@pytest.mark.parametrize("pin", [None, 1e-20, 0.3, 1])
@pytest.mark.slow
def test_both_efforts_lie_below_what_structured_finds(pin, shorter_certificate):
    scenario = uneven(50, 24, 4, 2, 2)
    found = cost(scenario, hasgpu.solve(scenario, "structured", macro_band_share=pin, compile=True).decision)
    assert (hasgpu.lower_bound(scenario, macro_band_share=pin) <= found).all()
    assert (hasgpu.lower_bound(scenario[:4], macro_band_share=pin, effort="high") <= found[:4]).all()


@pytest.mark.slow
def test_no_accepted_input_breaks_the_bound_or_structured():
    scenario = hasgpu.Scenario.cat([extreme(seed, 3, 2, 2) for seed in range(100, 180)])
    faint = {"gain": 1e-300, "noise_w": 1e3, "penalty_per_s": 1e12}
    faint = dataclasses.replace(
        uneven(0, 1, 3), **{k: torch.full_like(getattr(scenario[0], k), v) for k, v in faint.items()}
    )
    scenario = hasgpu.Scenario.cat([scenario, faint])
    bound = hasgpu.lower_bound(scenario)
    assert (bound >= 0).all()
    for decision in (hasgpu.solve(scenario, "structured", compile=True).decision, random_decision(scenario, 0)):
        assert (bound <= cost(scenario, decision)).all()


def test_the_certificate_is_tighter(shorter_certificate):
    scenario, known = instance("paper-0")
    assert hasgpu.lower_bound(scenario) < hasgpu.lower_bound(scenario, effort="high") <= known


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.slow
def test_tiny_networks_of_the_wide_space_against_every_association(seed, shorter_certificate):
    """The band is narrow enough for so few devices to compete."""
    radio = {"access": "noma", "macro_antennas": 1, "small_cell_antennas": 1} if seed % 3 == 0 else {}
    sizes = {"devices": 2 + seed % 2, "small_cells": 2 - seed % 2, "tasks": 1 + seed // 8}
    scenario = space.network(seed, bandwidth_hz=3e6, **sizes, **radio)
    optimum = exhaustive.optimum(scenario, 200, floor=0)
    normal, high = (hasgpu.lower_bound(scenario, effort=effort).item() for effort in ("normal", "high"))
    assert 0.8 * optimum < normal <= high <= optimum


def test_work_follows_need():
    def work_on(scenario):
        shares = []
        quick_bound(scenario, (0, 1), "normal", float("inf"), lambda share, _: shares.append(share))
        return shares[-1]

    easy, hard = (hasgpu.draw_scenarios(devices=12, deadline_s=limits) for limits in ([5, 10], [0.3, 0.6]))
    assert 5 * work_on(easy) < work_on(hard)


def test_more_than_the_usual_work_goes_only_to_a_bound_whose_rise_pays_for_it():
    effort = tuning.EFFORTS["normal"]

    def work_for_a_task(bound_after):
        budget = Budget(lay_out(hasgpu.draw_scenarios(devices=20), 0), effort)
        while budget.allows_more(bound_after(budget.spent), slack_j=1e12):
            budget.spent += 60_000
        return budget.spent / 60

    assert work_for_a_task(lambda work: 1.0) == effort.usual_work
    assert effort.usual_work < work_for_a_task(lambda work: (1.0 + work) ** 0.1) < effort.most_work / 2
    assert work_for_a_task(lambda work: 1.0 + work) == effort.most_work


def test_pseudocosts_follow_what_came_true_for_each_tier():
    pseudocosts, macro, small_cells = Pseudocosts(), Forecast(MACRO_CELL, 10.0), Forecast(SMALL_CELLS, 10.0)
    for _ in range(20):
        pseudocosts.learn(macro, 1.0, tolerance_j=0.1)
        pseudocosts.learn(small_cells, 0.0, tolerance_j=20.0)  # too coarse to tell
    assert (pseudocosts.expected_j(macro), pseudocosts.expected_j(small_cells)) == pytest.approx((1, 10), rel=1e-4)


@pytest.mark.slow
def test_small_cells_that_list_only_some_devices(monkeypatch):
    scenario = uneven(9, 6, 7, 5, 2)
    found = cost(scenario, hasgpu.solve(scenario, "structured", compile=True).decision)
    monkeypatch.setattr("hasgpu.search.bound.quick.drop.LISTING", tuning.Listing(small_cells=1))
    assert (hasgpu.lower_bound(scenario) <= found).all()


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_for_crowds_lies_below_the_enumerated_optimum(seed):
    scenario = uneven(400 + seed, 1, 3, 2, 1) if seed < 4 else extreme(seed, 3, 2, 1)
    scenario, pin = with_radio(scenario, ["paper", "antennas", "noma"][seed % 3], seed), [None, 0.3][seed % 2]
    bound, _ = crowd_bound(lay_out(scenario, 0), (0, 1) if pin is None else (pin, pin), lambda *_: False)
    optimum = exhaustive.optimum(scenario, 100, floor=0, pinned=pin)
    assert (0.3 * optimum if seed < 4 else 0) <= bound <= optimum * (1 + 1e-9)


@pytest.mark.slow
def test_a_large_crowd_and_links_too_weak_to_use_get_a_useful_bound():
    crowd = hasgpu.draw_scenarios(devices=300, small_cells=40, bandwidth_hz=6e6)
    found = cost(crowd, hasgpu.solve(crowd, "structured").decision)
    assert 0.8 * found < hasgpu.lower_bound(crowd) <= found
    for gain in (1e-22, 1e-40, 0):
        alone = dataclasses.replace(hasgpu.draw_scenarios(devices=2, small_cells=1, tasks=1), gain=gain)
        local = cost(alone, hasgpu.solve(alone, "cmt").decision)
        assert 0.99 * local < hasgpu.lower_bound(alone) <= local


@pytest.mark.slow
def test_many_slow_senders_under_noma_are_seen_to_interfere():
    """Twenty at the macro cell would be far cheaper than the optimum, if their small rates were rounded away."""
    scenario = space.network(84)
    found = cost(scenario, hasgpu.solve(scenario, "structured", compile=True).decision)
    assert 0.9 * found < hasgpu.lower_bound(scenario) <= found


@pytest.mark.parametrize(
    ("seed", "proven"),
    [
        pytest.param(32, 0.97, id="devices that change tier cheaply"),
        pytest.param(30, 0.82, id="a bound that is still rising at the usual limit"),
        pytest.param(3_000_005, 0.995, id="a stale entry that was solved at a coarse tolerance"),
        pytest.param(2_000_025, 0.9, id="a stale entry whose split ties with staying local"),
    ],
)
@pytest.mark.slow
def test_the_search_goes_on_until_the_bound_is_tight(seed, proven):
    scenario = space.network(seed)
    found = cost(scenario, hasgpu.solve(scenario, "structured", compile=True).decision)
    assert proven * found < hasgpu.lower_bound(scenario) <= found


def test_the_bound_is_below_a_decision_where_float32_rounds_the_penalty_up():
    scenario, known = instance("hard/rounded-multiplier")
    assert 0.9999 * known < hasgpu.lower_bound(scenario) <= known


@pytest.mark.slow
def test_no_multiplier_passes_its_limit_at_numbers_that_float32_cannot_hold():
    scenario, _ = instance("hard/rounded-multiplier")
    for penalty, weight in itertools.product([0.1, 0.3, 1.1, 8.1, 33.7, 1000.1], [0, 0.1, 0.7]):
        same = torch.ones_like(scenario.deadline_s)
        own = dataclasses.replace(scenario, penalty_per_s=penalty * same, latency_weight=weight * same)
        assert hasgpu.lower_bound(own) <= cost(own, hasgpu.solve(own, "structured", compile=True).decision)
