"""What the other radios cost in time, and how near the optimum `structured` is proven to be with them."""

from typing import Any

import hasgpu
from experiments.benchmark.contenders import Contender
from experiments.benchmark.guard import require_below
from experiments.benchmark.parts import Options, markdown, race, spread

_RADIOS: dict[str, dict[str, Any]] = {
    "the paper's": {},
    "64 antennas": {"macro_antennas": 64},
    "NOMA": {"access": "noma"},
}


def _times(options: Options) -> str:
    sizes = _RADIOS | {"NOMA, 350 devices": {"access": "noma", "devices": 350}}
    contenders = [Contender(name, "has", options.drops, size=size) for name, size in sizes.items()]
    seconds = dict(list(race(contenders, options, "radios").query("stage == 'timed'").groupby("name")["seconds"]))
    against = dict.fromkeys(sizes, "the paper's") | {"NOMA, 350 devices": "NOMA"}
    return markdown(
        [
            {
                "has with": name,
                "seconds": spread(seconds[name], ".3f"),
                "ratio": f"{seconds[name].median() / seconds[base].median():.2f}",
                "to": base,
            }
            for name, base in against.items()
        ]
    )


def _gaps(name: str, deadline_s: list[int], options: Options) -> dict[str, str]:
    scenario = hasgpu.draw_scenarios(options.drops, deadline_s=deadline_s, **_RADIOS[name])
    decision = hasgpu.solve(scenario, "structured", device=options.device, compile=True).decision
    cost = -hasgpu.evaluate(scenario, decision).fitness
    require_below(bound := hasgpu.lower_bound(scenario), cost)
    gap = 100 * (1 - bound / cost)
    return {
        "radio": name,
        "deadlines (s)": str(deadline_s),
        "structured (J)": f"{cost.mean():.2f}",
        "gap, %": f"{gap.mean():.3g}",
        "worst": f"{gap.max():.3g}",
    }


def radios(options: Options) -> str:
    gaps = [_gaps(name, deadline_s, options) for deadline_s in ([5, 10], [1, 2]) for name in _RADIOS]
    return f"{_times(options)}\n\n{markdown(gaps)}"
