"""`structured` and the bound with a weight on latency, with whole tasks, and with both."""

import logging
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import torch

import hasgpu
from experiments.benchmark.answers import answer
from experiments.benchmark.guard import require_below
from experiments.benchmark.parts import Options, markdown
from experiments.benchmark.wide import cost_of, gaps_of, spread
from experiments.wide import enumeration, space
from hasgpu.backend.system import resources

log = logging.getLogger("hasgpu.benchmark")


def _answers(seed: int, objective: str, is_tiny: bool, device: str) -> dict[str, float]:
    """The rival is the enumerated optimum of a tiny network, or else `has`."""
    scenario = space.with_objective((space.tiny_network if is_tiny else space.network)(seed), seed, objective)

    if is_tiny:
        rival = enumeration.optimum(scenario)
    else:
        rival = cost_of(scenario, hasgpu.solve(scenario, "has", device=device, compile=True, workers=1).decision)
    return {"seed": seed, "rival": rival} | answer(scenario, device, workers=1)


def _frame(objective: str, is_tiny: bool, options: Options) -> pd.DataFrame:
    first = space.FIRST_SEED[options.seeds] + space.FOR_OBJECTIVES
    with ThreadPoolExecutor(resources.cores()) as pool:
        seeds = range(first, first + options.networks)
        frame = pd.DataFrame(pool.map(lambda seed: _answers(seed, objective, is_tiny, options.device), seeds))
    require_below(*(torch.tensor(frame[name].to_numpy()) for name in ("bound", "cost", "rival")))
    log.info("Done: %s, on %s networks.", objective, "tiny" if is_tiny else "wide")
    return frame.assign(objective=objective, is_tiny=is_tiny)


def objectives(options: Options) -> str:
    rows, frames = [], []
    for objective in space.OBJECTIVES:
        frames.append(frame := _frame(objective, False, options))
        rows.append(spread(f"The gap, %: {objective}", gaps_of(frame)))
        rows.append(spread(f"Above `has`, %: {objective}", frame["cost"] / frame["rival"] - 1))
    for objective in ("whole", "both"):
        frames.append(frame := _frame(objective, True, options))
        rows.append(spread(f"Above the optimum of a tiny network, %: {objective}", frame["cost"] / frame["rival"] - 1))
    pd.concat(frames).to_csv(Path(options.output_dir, "objectives.csv"), index=False)
    return markdown(rows)
