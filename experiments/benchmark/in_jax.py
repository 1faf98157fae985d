"""evosax's PSO on eq. 17 written in JAX: the fastest peer that we know. It has the paper's model alone."""

import functools
import os
import time
from collections.abc import Callable
from typing import Any

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # torch shares the card

import jax
import jax.numpy as jnp
import torch
from evosax.algorithms import PSO

from hasgpu import Scenario
from hasgpu.backend.engine import CPU
from hasgpu.model.decision import THETA
from hasgpu.model.network import Network, saturation, to_network

_TRIAL_GENERATIONS = 30
_MOST = saturation(torch.float32)
AtStations = Callable[[jax.Array, jax.Array, int], tuple[jax.Array, jax.Array]]


def _by_scatter(station: jax.Array, cycles: jax.Array, stations: int) -> tuple[jax.Array, jax.Array]:
    """The head count and the load at each device's station."""
    sums = jnp.zeros((stations, 2)).at[station].add(jnp.stack([jnp.ones_like(cycles), cycles], -1))[station]
    return sums[:, 0], sums[:, 1]


def _by_pairs(station: jax.Array, cycles: jax.Array, _stations: int) -> tuple[jax.Array, jax.Array]:
    shares_it = station[:, None] == station
    return shares_it.sum(-1, jnp.float32), jnp.where(shares_it, cycles, 0).sum(-1)


def cost(network: Network, x: jax.Array, at_stations: AtStations = _by_scatter) -> jax.Array:
    """Of one drop and one vector, which peers.cost reads in the same way. Tensors are [task, device]."""
    net: Any = network
    (tasks, devices), stations = net.task_bits.shape, net.station_axis.shape[1]
    share, genes = jnp.maximum(x[0], THETA), x[1:].reshape(-1, devices)
    station = jnp.round(genes[0] * net.small_cells[0]).astype(jnp.int32)
    power_w, on_macro = jnp.maximum(genes[1] * net.max_power_w[0], THETA), station == 0
    offloaded = jnp.maximum(genes[2 : 2 + tasks] * net.task_bits, THETA)
    forwarded = jnp.where(on_macro, 0, jnp.maximum(genes[2 + tasks :] * offloaded, THETA))
    macro_bits = jnp.where(on_macro, offloaded, forwarded)
    local, at_cell, at_macro = (
        bits * net.task_cycles_per_bit for bits in (net.task_bits - offloaded, offloaded - macro_bits, macro_bits)
    )

    def over_tasks(values: jax.Array) -> Any:
        return sum(values[1:], values[0])  # written out, it fuses

    heads, load = at_stations(station, over_tasks(at_cell), stations)
    band_hz = jnp.where(on_macro, share, jnp.maximum(1 - share, THETA) / net.small_cells[0]) * net.bandwidth_hz[0]
    snr = power_w * net.snr_per_watt[0][jnp.arange(devices) * stations + station]
    upload_s = jnp.minimum(offloaded * jnp.minimum(heads * jnp.log(2) / (band_hz * jnp.log1p(snr)), _MOST), _MOST)
    remote_s = upload_s + jnp.where(at_cell > 0, load * net.small_cell_s_per_cycle, 0)
    remote_s += forwarded * net.backhaul_s_per_bit + jnp.where(at_macro > 0, at_macro.sum() * net.macro_s_per_cycle, 0)
    local_s = jnp.where(local > 0, over_tasks(local) * net.device_s_per_cycle, 0)
    late_s = jnp.maximum(over_tasks(jnp.maximum(remote_s, local_s)) - net.deadline_s[0], 0)
    energy_j = net.device_joule_per_cycle * local * (local / jnp.maximum(over_tasks(local), 1e-30)) ** 2
    energy_j += power_w * upload_s + forwarded * net.backhaul_joule_per_bit
    energy_j += at_cell * net.small_cell_joule_per_cycle + at_macro * net.macro_joule_per_cycle
    return jnp.minimum((over_tasks(energy_j) + net.penalty_per_s[0] * late_s).sum(), _MOST)


def networks(scenario: Scenario) -> Network:
    """Tensors are [drop, task, device]."""
    network = to_network(scenario, torch.float32, CPU)._replace(added=None)
    laid_out: Network = jax.tree.map(lambda values: jnp.asarray(values[..., 0].numpy()), network)
    return laid_out


def _one_drop(pso: PSO, at_stations: AtStations, network: Network, key: jax.Array, generations: jax.Array) -> jax.Array:
    costs = jax.vmap(functools.partial(cost, network, at_stations=at_stations))

    def generation(number: jax.Array, state: Any) -> Any:
        asking, telling = jax.random.split(jax.random.fold_in(key, number))
        points, state = pso.ask(asking, state, pso.default_params)
        points = points.clip(0, 1)
        return pso.tell(telling, points, costs(points), state, pso.default_params)[0]

    first = jax.random.uniform(key, (pso.population_size, pso.num_dims))
    least: jax.Array = jax.lax.fori_loop(
        1, generations, generation, pso.init(key, first, costs(first), pso.default_params)
    ).best_fitness
    return least


def search(scenario: Scenario, population: int, length: int, hardware: torch.device) -> Callable[[int], torch.Tensor]:
    """The whole search is one compiled loop. Four forms of it are timed on this hardware, and the fastest is taken."""
    place = jax.devices("gpu" if hardware.type == "cuda" else "cpu")[hardware.index or 0]
    pso = PSO(population, jnp.zeros(length))
    drops = jax.device_put((networks(scenario), jax.random.split(jax.random.key(0), len(scenario))), place)

    def side_by_side(one: Callable[..., Any], drops: Any, generations: jax.Array) -> Any:
        return jax.vmap(one, (0, 0, None))(*drops, generations)

    def in_turn(one: Callable[..., Any], drops: Any, generations: jax.Array) -> Any:
        return jax.lax.map(lambda drop: one(*drop, generations), drops)

    def seconds(form: Callable[..., Any]) -> float:
        start = time.perf_counter()
        form(drops, _TRIAL_GENERATIONS).block_until_ready()
        return time.perf_counter() - start

    forms = [
        jax.jit(functools.partial(over_drops, functools.partial(_one_drop, pso, at_stations)))
        for over_drops in (side_by_side, in_turn)
        for at_stations in (_by_scatter, _by_pairs)
    ]
    fastest = min(forms, key=lambda form: min(seconds(form) for _ in range(4)))  # the first call compiles
    return lambda evaluations: torch.tensor(fastest(drops, evaluations // population).tolist())
