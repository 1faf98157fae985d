"""How near the optimum `structured` is proven to be in each regime, and what that costs in time."""

import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor

import hasgpu
from experiments.benchmark.guard import require_below
from experiments.benchmark.parts import Options, markdown

log = logging.getLogger("hasgpu.benchmark")

INSTANCES = Path(__file__).parent.parent / "instances"
REGIMES: dict[str, dict[str, Any]] = {
    "paper": {},
    "crowded": {"devices": 100},
    "tight": {"deadline_s": [1, 2]},
    "manytasks": {"tasks": 10},
    "weak": {"radius_m": 1000, "max_power_dbm": 5},
}
_FRESH_SEED = 2024
_PINS = (1e-20, 0.03, 0.06, 0.1, 0.15, 0.2, 0.3)


def _timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    seconds = []
    for _ in range(repeats):
        start, result = time.perf_counter(), work()
        seconds.append(time.perf_counter() - start)
    return result, float(pd.Series(seconds).median())


def _regime(name: str, options: Options) -> tuple[dict[str, str], pd.DataFrame]:
    paths = sorted(INSTANCES.glob(f"{name}-*.scenario.json"))
    parts = [hasgpu.load_scenario(path) for path in paths]
    parts += [hasgpu.draw_scenarios(options.fresh_drops, _FRESH_SEED, **REGIMES[name])] if options.fresh_drops else []
    scenario = hasgpu.Scenario.cat(parts)

    def solve(solver: str, **search: Any) -> hasgpu.Decision:
        return hasgpu.solve(scenario, solver, device=options.device, compile=True, **search).decision

    def cost(decision: hasgpu.Decision) -> Tensor:
        return -hasgpu.evaluate(scenario, decision).fitness

    solve("has", ga_iterations=1, pso_iterations=1)  # these compile
    hasgpu.lower_bound(scenario[0])
    pinned = torch.stack([cost(solve("structured", macro_band_share=pin)) for pin in _PINS]).amin(0)
    has, has_s = _timed(lambda: solve("has"), options.repeats)
    normal, normal_s = _timed(lambda: solve("structured"), options.repeats)
    bound, bound_s = _timed(lambda: hasgpu.lower_bound(scenario))
    high, high_s = _timed(lambda: solve("structured", effort="high"))
    certificate, certificate_s = _timed(lambda: hasgpu.lower_bound(scenario, effort="high"))
    for number, path in enumerate(paths if options.keep_best else []):
        reference = path.with_name(path.name.replace("scenario", "best"))
        rivals = hasgpu.load_decision(reference), normal[number], high[number]
        hasgpu.save_decision(max(rivals, key=lambda d: hasgpu.evaluate(parts[number], d).fitness.item()), reference)

    columns = {
        "has": cost(has),
        "structured": cost(normal),
        "high": cost(high),
        "pinned": pinned,
        "bound": bound,
        "certificate": certificate,
    }
    require_below(
        torch.maximum(bound, certificate), *(columns[name] for name in ("has", "structured", "high", "pinned"))
    )
    frame = pd.DataFrame({key: values.numpy() for key, values in columns.items()}).assign(regime=name)

    def gaps(effort: str, low: str, found: str) -> dict[str, str]:
        gap = 100 * (1 - frame[low] / frame[found])
        figures = {"instances": gap[: len(paths)].mean(), "fresh": gap[len(paths) :].mean(), "worst": gap.max()}
        return {f"{effort} gap, %: {key}": f"{value:.2g}" for key, value in figures.items()}

    seconds = {"structured": normal_s, "bound": bound_s, "high": high_s, "certificate": certificate_s}
    row = {
        "regime": name,
        **gaps("default", "bound", "structured"),
        **gaps("high", "certificate", "high"),
        "free over pinned, worst %": f"{100 * (frame['structured'] / frame['pinned'] - 1).max():+.2f}",
        **{f"time: {key}": f"{value / has_s:.3g}" for key, value in seconds.items()},
    }
    log.info("%s", row)
    return row, frame


def quality(options: Options) -> str:
    """Times are multiples of the whole HAS's on the same drops and cores."""
    rows, frames = zip(*(_regime(name, options) for name in REGIMES), strict=True)
    pd.concat(frames).to_csv(Path(options.output_dir, "quality.csv"), index_label="drop")
    return markdown(list(rows))
