"""The flat problem's speed, and the stock baselines' speed and fairness, on Table I."""

import dataclasses
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats

import hasgpu
from experiments.benchmark import independent
from experiments.benchmark.contenders import POPULATION, evaluations
from experiments.benchmark.parts import Options, markdown, spread
from hasgpu.backend.system import resources

_OTHERS = {
    "pso": ("pymoo", "pymoo_pso"),
    "de": ("SciPy", "scipy_de"),
    "woa": ("mealpy", "mealpy_woa"),
    "gwo": ("mealpy", "mealpy_gwo"),
}
_TURNS, _TURN_S = 9, 0.2


def plain_cost(scenario: hasgpu.Scenario) -> Callable[[np.ndarray], float]:
    """Eq. 17 of one point, as one would write it in NumPy, for the paper's radio and the default encoding."""
    given: Any = dataclasses.make_dataclass("Given", scenario.SPECS)(
        *(getattr(scenario, name)[0].numpy() for name in scenario.SPECS)
    )
    devices, tasks, cells, row = scenario.devices, scenario.tasks, scenario.small_cells, np.arange(scenario.devices)
    candidates = np.c_[np.zeros(devices, int), 1 + np.argsort(-given.gain[:, 1:])[:, :4]]

    def cost(x: np.ndarray) -> float:
        x = x.clip(0, 1)
        station = candidates[row, np.minimum((5 * x[:devices]).astype(int), 4)]
        power, share = np.maximum(x[devices : 2 * devices] * given.max_power_w, 1e-20), max(x[-1], 1e-20)
        offloaded_share, forwarded_share = x[2 * devices : -1].reshape(2, devices, tasks)
        on_macro, offloaded = (station == 0)[:, None], offloaded_share * given.task_bits
        forwarded = np.where(on_macro, 0, forwarded_share * offloaded)
        at_macro = np.where(on_macro, offloaded, forwarded) * given.task_cycles_per_bit
        at_cell = offloaded * given.task_cycles_per_bit - at_macro
        local = (given.task_bits - offloaded) * given.task_cycles_per_bit

        band = np.where(station == 0, share, max(1 - share, 1e-20) / cells) * given.bandwidth_hz
        snr = power * given.gain[row, station] / given.noise_w
        upload_s = offloaded / (band / np.bincount(station)[station] * np.log1p(snr) / np.log(2))[:, None]
        cell_s = np.bincount(station, at_cell.sum(1))[station] / given.station_cpu_hz[station]
        remote_s = upload_s + (at_cell > 0) * cell_s[:, None] + forwarded / given.backhaul_bps
        remote_s += (at_macro > 0) * (at_macro.sum() / given.station_cpu_hz[0])
        all_local, cpu_hz = local.sum(1, keepdims=True), given.device_cpu_hz[:, None]
        latency_s = np.maximum(remote_s, (local > 0) * all_local / cpu_hz).sum(1)

        energy_j = given.switched_capacitance * (local * (cpu_hz * local / np.maximum(all_local, 1e-30)) ** 2).sum()
        energy_j += power @ upload_s.sum(1) + forwarded.sum() * given.backhaul_power_w / given.backhaul_bps
        energy_j += at_cell.sum(1) @ given.station_joule_per_cycle[station]
        energy_j += at_macro.sum() * given.station_joule_per_cycle[0]
        return float(energy_j + given.penalty_per_s @ np.maximum(latency_s - given.deadline_s, 0))

    return cost


def _calls_a_second(calls: dict[str, Callable[[], Any]]) -> pd.DataFrame:
    """In turns, so that a slow spell of the machine falls on all alike."""

    def rate(call: Callable[[], Any]) -> float:
        call()
        start, count = time.perf_counter(), 0
        while (seconds := time.perf_counter() - start) < _TURN_S:
            for _ in range(20):
                call()
            count += 20
        return count / seconds

    return pd.DataFrame({name: rate(call) for name, call in calls.items()} for _ in range(_TURNS))


def _problem_speed() -> str:
    scenario = hasgpu.draw_scenarios()
    problem, fitness, plain = hasgpu.Problem(scenario), hasgpu.population_fitness(scenario), plain_cost(scenario)
    points = np.random.default_rng(0).random((POPULATION, problem.dimension))
    one, decisions = points[0], hasgpu.Decision.cat([problem.decision(x) for x in points])
    population = hasgpu.Decision(**{name: values[None].float() for name, values in vars(decisions).items()})
    np.testing.assert_allclose(problem(points), [plain(x) for x in points], rtol=1e-9)
    rates = _calls_a_second(
        {
            "`problem(x)`, 64 points": lambda: problem(points),
            "`population_fitness`": lambda: fitness(population),
            "`problem(x)`, one point": lambda: problem(one),
            "plain NumPy": lambda: plain(one),
        }
    )
    return markdown(
        [
            {
                "": ours,
                "microseconds": f"{1e6 / rates[ours].median():.3g}",
                "against": theirs,
                "its microseconds": f"{1e6 / rates[theirs].median():.3g}",
                "times as fast": spread(rates[ours] / rates[theirs], ".2f"),
            }
            for ours, theirs in zip(rates.columns[::2], rates.columns[1::2], strict=True)
        ]
    )


def _solved(solver: Any, drops: int, first: int, iterations: int, **keys: Any) -> np.ndarray:
    scenario = hasgpu.draw_scenarios(drops, first=first)
    solution = hasgpu.solve(scenario, solver, compile=True, evaluations=evaluations(iterations), **keys)
    return np.asarray(-hasgpu.evaluate(scenario, solution.decision).fitness)


def _stock_speed(options: Options) -> str:
    scenario = hasgpu.draw_scenarios(options.drops)

    def rate(solver: str) -> float:
        start = time.perf_counter()
        solution = hasgpu.solve(scenario, solver, device=options.device, compile=True)
        made = evaluations(500) if solver == "has" else solution.history["evaluations"][0, -1].item()
        return options.drops * made / (time.perf_counter() - start)

    turns = [{solver: rate(solver) for solver in ("has", *_OTHERS)} for _ in range(1 + options.repeats)]
    rates = pd.DataFrame(turns[1:])  # the first compiles
    return markdown(
        [
            {"": name, "1000 evaluations/s": spread(own / 1e3, ".0f"), "against has": spread(own / rates["has"], ".2f")}
            for name, own in rates.items()
        ]
    )


def flat(options: Options) -> str:
    return f"{_problem_speed()}\n\n{_stock_speed(options)}"


def _by_another(function: str, drop: int, iterations: int, aligned: bool) -> float:
    torch.set_num_threads(1)
    return float(_solved(getattr(independent, function), 1, drop, iterations, options={"aligned": aligned})[0])


def fairness(options: Options) -> str:
    """Costs have long tails, so the test is on ranks. Ours and theirs have the same drops and other random numbers."""
    rows, drops, iterations = [], options.drops, options.iterations
    with ProcessPoolExecutor(resources.cores(), multiprocessing.get_context("spawn")) as pool:
        for solver, (library, function) in _OTHERS.items():
            ours = _solved(solver, drops, 0, iterations, device=options.device)
            row = {"": solver, "ours (J)": f"{ours.mean():.1f}", "library": library}
            for label, aligned in (("as it is", False), ("aligned", True)):
                asked = [pool.submit(_by_another, function, drop, iterations, aligned) for drop in range(drops)]
                theirs = np.array([each.result() for each in asked])
                row |= {
                    f"{label} (J)": f"{theirs.mean():.1f}",
                    f"p, {label}": f"{stats.wilcoxon(ours, theirs).pvalue:.2g}",
                }
            rows.append(row)
    return f"{markdown(rows)}\n\nMeans over {drops} drops, with {evaluations(iterations):,} evaluations in each."
