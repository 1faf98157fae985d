"""What `structured` finds and proves on fresh networks of the usual and the plausible space, and on tiny ones."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import torch

import hasgpu
from experiments.benchmark import answers
from experiments.benchmark.guard import require_below
from experiments.benchmark.parts import Options, markdown
from experiments.benchmark.wide import earlier_answers, spread
from experiments.wide import plausible, space, usual

_TINY_GAP = 1e-3


def _seeds(options: Options) -> range:
    return range(space.FIRST_SEED[options.seeds], space.FIRST_SEED[options.seeds] + options.networks)


def _compared(name: str, network: Callable[[int], hasgpu.Scenario], options: Options) -> str:
    """The best known cost is the lower of the two versions', so the misses may be understated."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder, f"{seed}.json")) for seed in _seeds(options)]
        for seed, path in zip(_seeds(options), paths, strict=True):
            hasgpu.save_scenario(network(seed), path)
        now = pd.DataFrame(answers.answers(paths, options.device))
        then = earlier_answers(paths, Path(folder), options)
    best = pd.concat([now["cost"], then["cost"]], axis=1).min(axis=1)
    for own in (now, then):
        require_below(torch.tensor(own["bound"].to_numpy()), torch.tensor(best.to_numpy()))
    frame = pd.concat([now, then.add_prefix("earlier_")], axis=1).assign(seed=_seeds(options))
    frame.to_csv(Path(options.output_dir, f"{name}.csv"), index=False)
    rows = []
    for version, own in (("now", now), (options.commit, then)):
        rows.append(spread(f"The gap, %: {version}", (1 - own["bound"] / own["cost"]).fillna(0)))
        rows.append(spread(f"The miss, %: {version}", (own["cost"] / best - 1).fillna(0)))
    seconds = [own["seconds"].mean() for own in (now, then)]
    timed = f"A network takes {seconds[0]:.3g} s, which is {seconds[0] / seconds[1]:.2f} times as long."
    return "\n\n".join([markdown(rows), timed])


def of_the_usual_space(options: Options) -> str:
    return _compared("usual", usual.network, options)


def of_the_plausible_space(options: Options) -> str:
    return _compared("plausible", plausible.network, options)


def tiny(options: Options) -> str:
    """Networks of the plausible space: of one device at the default gap, and of up to four at a tenth of it."""

    def gaps(devices: tuple[int, int], **keys: float) -> pd.Series:
        found = [answers.answer(plausible.network(seed, devices), options.device, **keys) for seed in _seeds(options)]
        frame = pd.DataFrame(found)
        return (1 - frame["bound"] / frame["cost"]).fillna(0)

    lone, few = gaps((1, 1)), gaps((1, 4), gap=_TINY_GAP)
    table = markdown([spread("The gap, %: one device", lone), spread(f"Up to four, with gap={_TINY_GAP}", few)])
    return f"{table}\n\n{(few <= _TINY_GAP).mean():.0%} of the latter reach it."
