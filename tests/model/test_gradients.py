"""hasgpu.cost: the value of hasgpu.evaluate, with gradients that are true, and finite at every corner."""

import dataclasses
import itertools

import pytest
import torch
from helpers import ALLOCATED, OBJECTIVES, RADIOS, VECTORS, extreme, uneven, with_gaps, with_radio, write_vector

import hasgpu

RADIO_NAMES = ("paper", "antennas", "noma", "dedicated")
OPTIONS = [
    {},
    {"latency_weight": 0.3, "offloading": "whole", "power": "fixed"},
    {"server_cpu": "allocated"},
    {"device_cpu": "allocated", "server_cpu": "allocated", "latency_weight": 0.3},
]
EVERY_MODEL = pytest.mark.parametrize(("radio", "options"), list(itertools.product(RADIO_NAMES, OPTIONS)))


def decided(scenario, share, seed=0, individuals=()):
    """`share` turns uniform numbers into shares of each variable's range."""
    generator = torch.Generator().manual_seed(seed)

    def of(high):
        high = high[:, None].expand(-1, *individuals, *high.shape[1:]) if individuals else high
        return high * share(torch.rand(high.shape, generator=generator, dtype=torch.float64))

    offloaded, power_w = of(scenario.task_bits), of(scenario.max_power_w)
    speeds = {cpu: of(torch.full_like(scenario.task_bits, 3e8)) for cpu in ("local_hz", "small_cell_hz", "macro_hz")}
    return hasgpu.Decision(
        station=torch.randint(scenario.small_cells + 1, power_w.shape, generator=generator),
        power_w=power_w,
        offloaded_bits=offloaded,
        forwarded_bits=offloaded * of(torch.ones_like(scenario.task_bits)),
        macro_band_share=of(torch.ones_like(scenario.noise_w)),
        **speeds,
    )


def inside(uniform):
    return 0.1 + 0.8 * uniform


def at_corners(uniform):
    return torch.tensor([0, 1e-20, 1e-9, 0.5, 1, 1], dtype=torch.float64)[(6 * uniform).long()]


def floats_of(batch):
    return {name: v for name, v in vars(batch).items() if torch.is_tensor(v) and v.is_floating_point()}


@pytest.mark.parametrize("path", [*VECTORS, *RADIOS, *OBJECTIVES, *ALLOCATED], ids=lambda path: path.stem)
def test_it_sums_to_minus_the_fitness_of_each_vector(path):
    expected = write_vector(path)
    cost = hasgpu.cost(hasgpu.load_scenario("scenario.json"), hasgpu.load_decision("decision.json"))
    assert cost.shape == (1, len(expected["latency_s"]))
    assert cost.sum().item() == pytest.approx(-expected["fitness"], rel=1e-9)


@EVERY_MODEL
def test_gradients_agree_with_central_differences(radio, options):
    """Small cells are alike here, and must still each get a gradient of their own."""
    scenario = dataclasses.replace(with_radio(uneven(3, 1, 5, 2, 2), radio), station_cpu_hz=2e9, **options)
    scenario = dataclasses.replace(scenario, gain=scenario.gain * 100)
    decision = decided(scenario, inside)
    given = floats_of(scenario) | floats_of(decision)

    def cost(logarithms):
        factors = dict(zip(given, logarithms.exp().split([values.numel() for values in given.values()]), strict=True))
        scaled = (
            dataclasses.replace(batch, **{n: v * factors[n].view(v.shape) for n, v in floats_of(batch).items()})
            for batch in (scenario, decision)
        )
        return hasgpu.cost(*scaled) / hasgpu.cost(scenario, decision)

    at = torch.zeros(sum(values.numel() for values in given.values()), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(cost, at, eps=1e-5, rtol=1e-6, atol=1e-9, fast_mode=radio != "paper")


def test_a_weight_of_zero_has_the_latency_for_its_gradient():
    weight = torch.zeros(1, 4, dtype=torch.float64, requires_grad=True)
    scenario = dataclasses.replace(uneven(0), latency_weight=weight)
    decision = decided(scenario, inside)
    hasgpu.cost(scenario, decision).sum().backward()
    assert torch.allclose(weight.grad, hasgpu.evaluate(scenario, decision).latency_s)


@EVERY_MODEL
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradients_are_finite_at_zeros_bounds_and_blocked_links(radio, options, dtype):
    for seed, plain in enumerate([with_gaps(uneven(1, 16, 5, 2, 3)), extreme(2, 4, 2, 2), uneven(3, 4, 3, 0, 5)]):
        scenario = dataclasses.replace(with_radio(plain, radio), **options)
        decision = decided(scenario, at_corners, seed, individuals=(16,))
        decision = dataclasses.replace(decision, **{n: v.to(dtype) for n, v in floats_of(decision).items()})
        leaves = [values.requires_grad_() for values in (floats_of(scenario) | floats_of(decision)).values()]
        cost = hasgpu.cost(scenario, decision)
        gradients = torch.autograd.grad(cost.sum(), leaves, allow_unused=True, materialize_grads=True)
        assert cost.dtype == dtype and cost.isfinite().all() and all(each.isfinite().all() for each in gradients)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("tiny", [0, 1e-20])
def test_a_corner_of_one_device_leaves_the_true_gradients_of_the_rest(dtype, tiny):
    """Device 0 sends nothing, with no power and no speed at the servers. Its local work still has a slope."""
    scenario = dataclasses.replace(uneven(0), server_cpu="allocated")

    def gradients(share):
        decision = decided(scenario, inside)
        decision.station[0, 0], decision.offloaded_bits[0, 0], decision.forwarded_bits[0, 0] = 1, 0, 0
        for name in ("power_w", "small_cell_hz", "macro_hz"):
            getattr(decision, name)[0, 0] *= share
        leaves = {name: values.to(dtype).requires_grad_() for name, values in floats_of(decision).items()}
        hasgpu.cost(scenario, dataclasses.replace(decision, **leaves)).sum().backward()
        by_bits = leaves["offloaded_bits"].grad[0]
        assert (by_bits[0] < 0).all()
        return leaves["macro_band_share"].grad, by_bits[1:], leaves["power_w"].grad

    for at_the_corner, away in zip(gradients(tiny), gradients(1), strict=True):
        assert away.abs().sum() > 0 and torch.allclose(at_the_corner, away, rtol=1e-5, atol=0)


@EVERY_MODEL
def test_a_population_has_the_costs_of_its_individuals_and_no_value_is_read(radio, options):
    """torch's `meta` tensors have no values, so whatever would wait for a card fails on them."""
    scenario = dataclasses.replace(with_radio(uneven(0, 3), radio), **options)
    population = decided(scenario, inside, individuals=(2,))
    each = [hasgpu.evaluate(scenario, population._map(lambda values, n=n: values[:, n])) for n in range(2)]
    assert torch.allclose(hasgpu.cost(scenario, population).sum(2), -torch.stack([o.fitness for o in each], 1))

    unread = population.to("meta")
    unread.power_w.requires_grad_()
    cost = hasgpu.cost(scenario.to("meta"), unread)
    cost.sum().backward()
    assert cost.shape == (3, 2, 4) and cost.is_meta and unread.power_w.grad.is_meta


def test_values_without_a_meaning_count_as_at_their_bound_and_bad_shapes_are_refused():
    scenario = uneven(0)
    decision = dataclasses.replace(decided(scenario, inside), offloaded_bits=scenario.task_bits, forwarded_bits=0)
    beyond = dataclasses.replace(decision, offloaded_bits=2 * scenario.task_bits, forwarded_bits=-1)
    assert torch.equal(hasgpu.cost(scenario, beyond), hasgpu.cost(scenario, decision))
    with pytest.raises(hasgpu.InputError, match="power_w has 3 devices"):
        hasgpu.cost(scenario, dataclasses.replace(decision, power_w=decision.power_w[:, :3]))
    with pytest.raises(hasgpu.InputError, match="stations 0 to 2"):
        hasgpu.cost(scenario, dataclasses.replace(decision, station=decision.station + 3))


def test_evaluate_has_no_gradient():
    scenario = uneven(0)
    decision = decided(scenario, inside)
    decision.power_w.requires_grad_()
    assert not hasgpu.evaluate(scenario, decision).fitness.requires_grad
