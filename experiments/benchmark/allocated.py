"""Allocated CPUs: against an exact optimum, the proven gaps on each space, and what the options do to the times."""

import dataclasses
import statistics
import time
from pathlib import Path
from typing import Any

import pandas as pd
import torch

import hasgpu
from experiments.benchmark.answers import answer, compile_the_bound
from experiments.benchmark.guard import require_below
from experiments.benchmark.parts import Options, markdown
from experiments.benchmark.wide import gaps_of, seeds_of, spread
from experiments.wide import space, subsets, usual

_SERVERS: dict[str, Any] = {"server_cpu": "allocated"}
_DEVICES: dict[str, Any] = {"device_cpu": "allocated"}
_CPUS = {"proportional": {}, "servers": _SERVERS, "devices": _DEVICES, "both": _SERVERS | _DEVICES}
_SMALL, _LARGE = (11, 5), (68, 20)  # devices and servers


def exact(options: Options) -> str:
    """`scenario=weighted`."""
    networks = [subsets.network(seed, *_SMALL) for seed in seeds_of(options)]
    small = pd.DataFrame(answer(each, options.device) | {"optimum": subsets.optimum(each)} for each in networks)
    require_below(*(torch.tensor(small[name].to_numpy()) for name in ("bound", "optimum")))
    large = pd.DataFrame(answer(subsets.network(seed, *_LARGE), options.device) for seed in seeds_of(options))
    rows = [
        spread("Above the optimum, %: {} devices and {} servers".format(*_SMALL), small["cost"] / small["optimum"] - 1),
        spread("The gap, %: {} devices and {} servers".format(*_LARGE), gaps_of(large)),
    ]
    return markdown(rows)


def _timed(scenario: hasgpu.Scenario, device: str) -> dict[str, float]:
    hasgpu.solve(scenario, "structured", device=device, compile=True, gap=1)  # it may compile
    return answer(scenario, device)


def on_the_spaces(options: Options) -> str:
    """Allocating never raises the optimum, so each bound must be below the cost with proportional shares too."""
    compile_the_bound()
    rows, frames = [], []
    for name, network in (("wide", space.network), ("usual", usual.network)):
        networks = [network(seed + space.FOR_ALLOCATION) for seed in seeds_of(options)]
        found = {
            cpus: pd.DataFrame(_timed(dataclasses.replace(each, **keys), options.device) for each in networks)
            for cpus, keys in _CPUS.items()
        }
        for cpus, own in found.items():
            costs = own["cost"], found["proportional"]["cost"]
            require_below(*(torch.tensor(each.to_numpy()) for each in (own["bound"], *costs)))
            ratio = own["seconds"].sum() / found["proportional"]["seconds"].sum()
            rows.append(spread(f"The gap, %: {name}, {cpus}", gaps_of(own)) | {"time": f"{ratio:.2f}"})
            frames.append(own.assign(space=name, cpus=cpus))
    pd.concat(frames).to_csv(Path(options.output_dir, "allocated.csv"), index=False)
    return markdown(rows)


def of_has(options: Options) -> str:
    """On Table I. Every turn makes as many evaluations."""
    keys: dict[str, Any] = {"ga_iterations": options.iterations, "pso_iterations": options.iterations}
    seconds: dict[str, list[float]] = {cpus: [] for cpus in _CPUS}
    for _ in range(1 + options.repeats):  # the first turn may compile
        for cpus, changes in _CPUS.items():
            scenario, start = hasgpu.draw_scenarios(options.drops, **changes), time.perf_counter()
            hasgpu.solve(scenario, "has", device=options.device, compile=True, **keys)
            seconds[cpus].append(time.perf_counter() - start)
    median = {cpus: statistics.median(turns[1:]) for cpus, turns in seconds.items()}
    ratios = {cpus: f"{median['proportional'] / own:.2f}" for cpus, own in median.items()}
    return markdown([{"CPUs": cpus, "evaluations a second of `has`": ratio} for cpus, ratio in ratios.items()])
