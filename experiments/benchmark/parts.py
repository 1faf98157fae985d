"""The measurements. Each part returns its tables as Markdown, and saves its raw figures."""

import dataclasses
import logging
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import matplotlib.style
import pandas as pd
from matplotlib.figure import Figure
from tabulate import tabulate

import hasgpu
from experiments.benchmark.contenders import WARM_UP, Contender, Process, evaluations
from hasgpu.backend import hardware
from hasgpu.report import style

log = logging.getLogger("hasgpu.benchmark")

INSTANCES = Path(__file__).parent.parent / "instances"


@dataclasses.dataclass
class Options:
    device: str = "auto"
    parts: list[str] = dataclasses.field(default_factory=lambda: ["peers", "growth", "quality", "memory"])
    drops: int = 16
    iterations: int = 200  # of each phase of HAS; all others get as many evaluations
    repeats: int = 3
    output_dir: str = "outputs/benchmark"


def _markdown(rows: list[dict[str, Any]]) -> str:
    return tabulate(rows, headers="keys", tablefmt="github", disable_numparse=True)


def _spread(values: pd.Series, form: str) -> str:
    return f"{values.median():{form}} ({values.min():{form}} to {values.max():{form}})"


def _race(contenders: list[Contender], options: Options, name: str, shorter: tuple[int, ...] = ()) -> pd.DataFrame:
    """Contenders take turns, so that a slow spell of the machine falls on all alike."""
    processes, runs = [Process(contender, options.device) for contender in contenders], []
    stages = [
        ("start", WARM_UP),
        *(("short", count) for count in shorter),
        *[("timed", options.iterations)] * options.repeats,
    ]
    for stage, iterations in stages:
        for process in processes:
            if stage != "short" or process.contender.kind not in ("structured", "fitness"):
                runs.append({"stage": stage} | process.measure(iterations))
                log.info("%s, %s: %.1f s", process.contender.name, stage, runs[-1]["seconds"])
    for process in processes:
        process.pool.shutdown()
    frame = pd.DataFrame(runs)
    frame["rate"] = frame["drops"] * frame["iterations"].map(evaluations) / frame["seconds"]
    frame.to_csv(Path(options.output_dir, f"{name}.csv"), index=False)
    return frame


def _plot_cost_against_time(runs: pd.DataFrame, bound: float, folder: Path) -> None:
    runs = runs[(runs["stage"] != "start") & runs["cost"].notna()]
    medians = runs.groupby(["name", "iterations"], sort=False)[["seconds", "drops", "cost"]].median().reset_index()
    with matplotlib.style.context(["default", style.RC]):
        figure = Figure((8, 4), layout="constrained")
        axes = figure.add_subplot(xlabel="Time for each drop (s)", ylabel="Mean cost (J)")
        for (name, own), marker in zip(medians.groupby("name", sort=False), "ohsDd^v*P", strict=False):
            axes.plot(own["seconds"] / own["drops"], own["cost"], marker=marker, markerfacecolor="white", label=name)
        axes.axhline(bound, color="black", linewidth=0.9, linestyle=":", label="lower bound")
        style.log_scale_if_wide(axes, pd.concat([medians["cost"], pd.Series([bound])]))
        style.log_scale_if_wide(axes, medians["seconds"] / medians["drops"], "x")
        axes.grid()
        figure.legend(loc="outside right center")
        style.save(folder, "cost_vs_time", "", figure)


def peers(options: Options) -> str:
    entries: list[tuple[str, str, dict[str, Any]]] = [
        ("has", "has", {}),
        ("has, eager", "has", {"compile": False}),
        ("hgp", "hgp", {}),
        ("structured", "structured", {}),
        ("structured, high", "structured", {"effort": "high"}),
        ("fitness alone", "fitness", {}),
        ("EvoX PSO, traced fitness", "evox", {"inlined": True}),
        ("EvoX PSO, our kernel", "evox", {"inlined": False}),
        ("EvoTorch GA", "evotorch", {}),
        ("pymoo GA", "pymoo", {}),
    ]
    contenders = [Contender(name, kind, options.drops, settings) for name, kind, settings in entries]
    runs = _race(contenders, options, "peers", (max(options.iterations // 16, 2), max(options.iterations // 4, 3)))
    bound = hasgpu.lower_bound(hasgpu.draw_scenarios(options.drops)).mean().item()
    _plot_cost_against_time(runs, bound, Path(options.output_dir))
    timed, start = runs[runs["stage"] == "timed"], runs[runs["stage"] == "start"].set_index("name")["seconds"]
    ours = timed[timed["name"] == "has"]["rate"].median()
    rows = [
        {
            "": name,
            "1000 evaluations/s": "" if "structured" in str(name) else _spread(own["rate"] / 1e3, ".1f"),
            "has is faster by": "" if "structured" in str(name) else f"{ours / own['rate'].median():.3g}",
            "s for each drop": f"{(own['seconds'] / own['drops']).median():.3f}",
            "cost (J)": "" if own["cost"].isna().all() else f"{own['cost'].median():.2f}",
            "peak MB": f"{own['peak_mb'].max():.0f}",
            "first call (s)": f"{start[name]:.0f}",
        }
        for name, own in timed.groupby("name", sort=False)
    ]
    return f"{_markdown(rows)}\n\nThe lower bound on these drops is {bound:.2f} J."


def growth(options: Options) -> str:
    contenders = [
        Contender("35 devices, 35 small cells, 3 tasks", "has", options.drops),
        Contender("350 devices, 350 small cells", "has", options.drops, size={"devices": 350, "small_cells": 350}),
        Contender("10 tasks", "has", options.drops, size={"tasks": 10}),
        Contender("ten times the drops", "has", 10 * options.drops),
    ]
    timed = _race(contenders, options, "growth").query("stage == 'timed'")
    base = timed[timed["name"] == contenders[0].name]["seconds"].median()
    return _markdown(
        [
            {
                "": name,
                "seconds": _spread(own["seconds"], ".2f"),
                "ratio": f"{own['seconds'].median() / base:.1f}",
                "peak MB": f"{own['peak_mb'].max():.0f}",
            }
            for name, own in timed.groupby("name", sort=False)
        ]
    )


def quality(options: Options) -> str:
    """On the instances, as a batch of four for each regime, against the paper's whole HAS."""
    rows, runs, device = [], [], hardware.choose_device(options.device)
    for regime in ("paper", "crowded", "tight", "manytasks", "weak"):
        scenario = hasgpu.Scenario.cat(
            [hasgpu.load_scenario(p) for p in sorted(INSTANCES.glob(f"{regime}-*.scenario.json"))]
        )
        known = hasgpu.Decision.cat([hasgpu.load_decision(p) for p in sorted(INSTANCES.glob(f"{regime}-*.best.json"))])
        scenario = scenario.to(device)

        def measure(
            method: str, scenario: hasgpu.Scenario = scenario, known: hasgpu.Decision = known, **search: Any
        ) -> tuple[float, float]:
            start = time.perf_counter()
            if method == "bound":
                cost = hasgpu.lower_bound(scenario)
            else:
                decision = hasgpu.solve(scenario, method, device=options.device, compile=True, **search).decision
                cost = -hasgpu.evaluate(scenario, decision).fitness
            percent = 100 * (cost / -hasgpu.evaluate(scenario, known).fitness - 1).mean().item()
            return percent, time.perf_counter() - start

        measure("has", ga_iterations=2, pso_iterations=2)  # these two compile
        measure("structured")
        own = pd.DataFrame(
            [(regime, m, *measure(m)) for _ in range(options.repeats) for m in ("has", "structured", "bound")]
            + [(regime, "high", *measure("structured", effort="high"))],
            columns=["regime", "method", "percent", "seconds"],
        )
        runs.append(own)
        medians = own.groupby("method", sort=False)[["percent", "seconds"]].median()
        ratio = medians["seconds"] / medians["seconds"]["has"]
        rows.append(
            {"regime": regime}
            | {m: f"{medians['percent'][m]:+.2f}% in {ratio[m]:.1f}×" for m in ("structured", "high", "bound", "has")}
        )
        log.info("%s", rows[-1])
    pd.concat(runs).to_csv(Path(options.output_dir, "quality.csv"), index=False)
    return _markdown(rows)


def memory(options: Options) -> str:
    """Whole studies through the command, with short searches so that storing and reporting show."""
    rows = []
    for drops in (1000, 10_000):
        with tempfile.TemporaryDirectory() as folder:
            settings = [f"drops={drops}", f"device={options.device}", f"output_dir={folder}", "compile=false"]
            settings += [
                "solvers=[has,cmt,cm]",
                "lower_bound=false",
                "search.ga_iterations=1",
                "search.pso_iterations=1",
            ]
            start = time.perf_counter()
            process = subprocess.Popen([sys.executable, "-m", "hasgpu.run", *settings], stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                raise hasgpu.InputError(f"The study of {drops} drops failed.")
            rows.append(
                {
                    "drops": drops,
                    "seconds": f"{time.perf_counter() - start:.0f}",
                    "peak MB": f"{usage.ru_maxrss / 1024:.0f}",
                }
            )
    return _markdown(rows)
