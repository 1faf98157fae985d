"""How far `structured` misses, and how near the optimum it is proven to be, on fresh networks and on hard ones."""

import functools
import json
import logging
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd
import torch

import hasgpu
from experiments.benchmark import answers
from experiments.benchmark.guard import require_below
from experiments.benchmark.parts import Options, markdown
from experiments.benchmark.quality import INSTANCES
from experiments.benchmark.versions import Version, installed
from experiments.wide import space
from experiments.wide.annealer import anneal
from hasgpu.backend.system import resources

log = logging.getLogger("hasgpu.benchmark")

REFERENCES = ("high", "seeds", "annealer", "has")
_PROVEN = 1e-3  # a gap
_ANNEALER_STEPS = 10_000  # for each device


def cost_of(scenario: hasgpu.Scenario, decision: hasgpu.Decision) -> float:
    return float(-hasgpu.evaluate(scenario, decision).fitness)


def _references(scenario: hasgpu.Scenario, cost: float, bound: float, options: Options) -> dict[str, float]:
    """Where the bound is close, it stands for the long searches, which can only overstate the miss."""

    def solved(solver: str, **keys: Any) -> float:
        solution = hasgpu.solve(scenario, solver, device=options.device, compile=True, workers=1, **keys)
        return cost_of(scenario, solution.decision)

    find = {
        "high": lambda: solved("structured", effort="high"),
        "seeds": lambda: min(solved("structured", seed=seed) for seed in range(1, 1 + options.other_seeds)),
        "annealer": lambda: cost_of(scenario, anneal(scenario, 0, _ANNEALER_STEPS * scenario.devices)),
        "has": lambda: solved("has"),
    }
    is_proven = bound > (1 - _PROVEN) * cost
    return {name: bound if is_proven and name != "has" else find[name]() for name in options.references}


def earlier_answers(paths: list[str], folder: Path, options: Options) -> pd.DataFrame:
    earlier = Version(installed(options.commit, folder / "source"), folder / "earlier")
    return pd.DataFrame(json.loads(earlier.python("-P", answers.__file__, options.device, *paths)[1]))


def spread(name: str, shares: pd.Series) -> dict[str, str]:
    figures = {
        "mean": shares.mean(),
        "median": shares.median(),
        "ninth decile": shares.quantile(0.9),
        "worst": shares.max(),
    }
    return {"": name} | {key: f"{100 * share:.3g}" for key, share in figures.items()}


def seeds_of(options: Options) -> range:
    return range(space.FIRST_SEED[options.seeds], space.FIRST_SEED[options.seeds] + options.networks)


def gaps_of(answered: pd.DataFrame) -> pd.Series:
    """A network that costs nothing has none."""
    return (1 - answered["bound"] / answered["cost"]).fillna(0)


def compared(name: str, network: Callable[[int], hasgpu.Scenario], options: Options) -> str:
    """On one space. The best known cost is the least of all that were found, so no miss is below 0."""
    seeds = seeds_of(options)
    networks = [network(seed) for seed in seeds]
    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder, f"{seed}.json")) for seed in seeds]
        for scenario, path in zip(networks, paths, strict=True):
            hasgpu.save_scenario(scenario, path)
        now = pd.DataFrame(answers.answers(paths, options.device))
        then = earlier_answers(paths, Path(folder), options)
    log.info("Both versions have answered; finding the references.")
    with ThreadPoolExecutor(resources.cores()) as pool:
        others = pd.DataFrame(
            pool.map(functools.partial(_references, options=options), networks, now["cost"], now["bound"])
        )
    best = pd.concat([now["cost"], then["cost"], others], axis=1).min(axis=1)
    frame = pd.concat([now, then.add_prefix("earlier_"), others], axis=1).assign(seed=seeds, best=best)
    frame.to_csv(Path(options.output_dir, f"{name}.csv"), index=False)
    require_below(torch.tensor(now["bound"].to_numpy()), torch.tensor(best.to_numpy()))
    # Not against `best`, in which the present bound may stand for a cost.
    require_below(*(torch.tensor(each.to_numpy()) for each in (then["bound"], then["cost"], now["cost"])))

    rows, lines = [], []
    for version, own in (("now", now), (options.commit, then)):
        rows.append(spread(f"The miss, %: {version}", (own["cost"] / best - 1).fillna(0)))
        rows.append(spread(f"The gap, %: {version}", gaps_of(own)))
        lines.append(f"Seconds for a network, {version}: {own['seconds'].mean():.3g}.")
    seconds = [own["seconds"].sum() for own in (now, then)]
    lines.append(f"`structured` and the bound together take {seconds[0] / seconds[1]:.2f} times as long.")
    if "has" in others:
        lines.append(f"`structured` is at most {100 * (now['cost'] / others['has'] - 1).max():+.2g}% above `has`.")
    return "\n\n".join([markdown(rows), *lines])


def hard(options: Options) -> str:
    """Networks that each show one cause of a miss or of a loose bound. A miss below 0 beats the stored decision."""
    rows = []
    for path in sorted((INSTANCES / "hard").glob("*.scenario.json")):
        scenario, name = hasgpu.load_scenario(path), path.name.removesuffix(".scenario.json")
        known = cost_of(scenario, hasgpu.load_decision(path.with_name(f"{name}.best.json")))
        solutions = [
            hasgpu.solve(scenario, "structured", seed, device=options.device, compile=True)
            for seed in range(1 + options.other_seeds)
        ]
        costs = [cost_of(scenario, solution.decision) for solution in solutions]
        bound: Any = solutions[0].lower_bound
        require_below(bound, torch.tensor(min(known, *costs), dtype=torch.float64))
        rows.append(
            {
                "network": name,
                "miss, %": f"{100 * (costs[0] / known - 1):.2f}",
                "worst of the seeds": f"{100 * (max(costs) / known - 1):.2f}",
                "gap, %": f"{100 * (1 - bound.item() / costs[0]):.3g}",
            }
        )
    return markdown(rows)
