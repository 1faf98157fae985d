"""What `structured` finds and proves on each space of networks, on tiny ones, and within a time limit."""

import pandas as pd

from experiments.benchmark.answers import answer
from experiments.benchmark.parts import Options, markdown
from experiments.benchmark.wide import compared, gaps_of, seeds_of, spread
from experiments.wide import plausible, space, usual

_TINY_GAP = 1e-3
_LIMIT_S = 0.5


def of_the_wide_space(options: Options) -> str:
    return compared("wide", space.network, options)


def of_the_usual_space(options: Options) -> str:
    return compared("usual", usual.network, options)


def of_the_plausible_space(options: Options) -> str:
    return compared("plausible", plausible.network, options)


def tiny(options: Options) -> str:
    """Networks of the plausible space: of one device at the default gap, and of up to four at a tenth of it."""

    def gaps(devices: tuple[int, int], **keys: float) -> pd.Series:
        networks = (plausible.network(seed, devices) for seed in seeds_of(options))
        return gaps_of(pd.DataFrame(answer(scenario, options.device, **keys) for scenario in networks))

    lone, few = gaps((1, 1)), gaps((1, 4), gap=_TINY_GAP)
    table = markdown([spread("The gap, %: one device", lone), spread(f"Up to four, with gap={_TINY_GAP}", few)])
    return f"{table}\n\n{(few <= _TINY_GAP).mean():.0%} of the latter reach it."


def limit(options: Options) -> str:
    """Networks of the usual space. Each is solved twice, as the first time may compile."""
    networks = [usual.network(seed) for seed in seeds_of(options)]
    for _ in range(2):
        found = pd.DataFrame(answer(scenario, options.device, time_limit_s=_LIMIT_S) for scenario in networks)
    times = spread(f"The time, % of time_limit_s={_LIMIT_S}", found["seconds"] / _LIMIT_S)
    return markdown([times, spread("The gap, %", gaps_of(found))])
