"""hasgpu.allocate: the best powers and speeds for given stations, bits and lambda."""

import dataclasses

import pytest
import torch
from helpers import cost, random_decision, same, uneven, with_gaps, with_radio

import hasgpu
from hasgpu.model.constraints import require_bounds

SERVERS, DEVICES = {"server_cpu": "allocated"}, {"device_cpu": "allocated"}
GIVEN = ("station", "offloaded_bits", "forwarded_bits", "macro_band_share")


def powers_on_a_grid(scenario, decision, centre_w, decades):
    """[drop, power, device]: each device's cost when all scale their powers alike."""
    factors = torch.logspace(-decades, decades, 401, dtype=torch.float64)[:, None]
    copies = decision._map(lambda values: values[:, None].expand(-1, len(factors), *values.shape[1:]))
    power_w = (centre_w[:, None] * factors).minimum(scenario.max_power_w[:, None])
    return hasgpu.cost(scenario, dataclasses.replace(copies, power_w=power_w))


@pytest.mark.parametrize("radio", ["paper", "antennas", "dedicated"])
@pytest.mark.parametrize("weight", [0, 0.02, 1])
def test_no_device_has_a_better_power(radio, weight):
    scenario = dataclasses.replace(with_radio(uneven(0, 24, 5, 2, 5), radio), latency_weight=weight)
    scenario = dataclasses.replace(scenario, gain=scenario.gain * 100, penalty_per_s=scenario.penalty_per_s / 100)
    given = dataclasses.replace(random_decision(scenario, 0), macro_band_share=0.4)
    best = hasgpu.allocate(scenario, given)
    assert ((best.power_w > 1e-9) & (best.power_w < scenario.max_power_w)).float().mean() > 0.1
    for centre_w, decades in ((scenario.max_power_w, 8), (best.power_w, 0.05)):
        least = powers_on_a_grid(scenario, given, centre_w, decades).amin(1)
        assert (hasgpu.cost(scenario, best) <= least * (1 + 1e-7)).all()


@pytest.mark.parametrize("keys", [{}, pytest.param({"latency_weight": 0.3, **SERVERS}, marks=pytest.mark.slow)])
def test_a_label_with_spoilt_powers_gets_its_cost_back(keys):
    scenario = hasgpu.draw_scenarios(2, **keys)
    label = hasgpu.solve(scenario, "structured", gap=1, compile=True).decision
    spoilt = dataclasses.replace(label, power_w=label.power_w / 2)
    assert (cost(scenario, spoilt) > cost(scenario, label) * (1 + 1e-5)).all()
    assert (cost(scenario, hasgpu.allocate(scenario, spoilt)) <= cost(scenario, label) * (1 + 1e-6)).all()


@pytest.mark.parametrize("cpus", [SERVERS, DEVICES, SERVERS | DEVICES])
def test_powers_and_speeds_are_best_together(cpus):
    """With fixed power, it finds the best speeds for any other powers. None of those does better."""
    scenario = dataclasses.replace(uneven(1, 6, 3, 1, 2), **cpus)
    scenario = dataclasses.replace(scenario, gain=scenario.gain * 30, deadline_s=scenario.deadline_s * 4)
    given = dataclasses.replace(random_decision(scenario, 1), macro_band_share=0.4)
    best, copies = hasgpu.allocate(scenario, given), torch.arange(6).repeat(12)
    factors = (1 + torch.cat([torch.eye(3) * step for step in (-0.3, -0.03, 0.03, 0.3)])).repeat_interleave(6, 0)
    others_w = (best.power_w[copies] * factors).minimum(scenario.max_power_w[copies]).clamp(min=1e-15)
    fixed = dataclasses.replace(scenario[copies], max_power_w=others_w, power="fixed")
    least = cost(fixed, hasgpu.allocate(fixed, given[copies])).view(12, 6).amin(0)
    assert (cost(scenario, best) <= least * (1 + 1e-5)).all()


@pytest.mark.parametrize("radio", ["paper", "noma"])
@pytest.mark.parametrize("keys", [{}, {"latency_weight": 1}, {"power": "fixed"}, SERVERS | DEVICES])
def test_it_keeps_what_is_given_and_the_constraints_and_never_costs_more(radio, keys):
    scenario = dataclasses.replace(with_gaps(with_radio(uneven(2, 32, 5, 2, 3), radio)), **keys)
    given = random_decision(scenario, 2)
    if "power" in keys:
        given = dataclasses.replace(given, power_w=scenario.max_power_w)
    best = hasgpu.allocate(scenario, given)
    require_bounds(scenario, best)
    assert all(torch.equal(getattr(best, name), getattr(given, name)) for name in GIVEN)
    assert (cost(scenario, best) <= cost(scenario, given) * (1 + 1e-12)).all()


def test_it_takes_a_population_in_float32_with_no_powers_yet():
    scenario = hasgpu.draw_scenarios(3, devices=4)
    station = torch.stack([scenario.gain.argmax(2), 0 * scenario.gain.argmax(2)], 1)
    bits = torch.stack([scenario.task_bits] * 2, 1).float().requires_grad_()
    population = hasgpu.Decision(station, 0, bits, 0, 0.5)
    best = hasgpu.allocate(scenario, population)
    first = hasgpu.allocate(scenario, population._map(lambda values: values[:, 0]))
    assert same(best._map(lambda values: values[:, 0]), first) and torch.equal(first.offloaded_bits, scenario.task_bits)
    assert (hasgpu.evaluate(scenario, first).support_ratio == 1).all() and not best.offloaded_bits.requires_grad
