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

import pandas as pd
import torch
from matplotlib.figure import Figure
from tabulate import tabulate

import hasgpu
from experiments.benchmark.contenders import WARM_UP, Contender, Process, evaluations
from experiments.benchmark.guard import require_below
from hasgpu.reports import painting, style

log = logging.getLogger("hasgpu.benchmark")


@dataclasses.dataclass
class Options:
    device: str = "auto"
    parts: list[str] = dataclasses.field(default_factory=list)  # none stands for all
    drops: int = 16
    iterations: int = 200  # of each phase of HAS; all others get as many evaluations
    repeats: int = 3
    commit: str = "84ca364"  # that `against` and the parts on spaces install and run side by side
    fresh_drops: int = 0  # of each regime, at high effort, which takes minutes for each
    networks: int = 40  # of each space
    seeds: str = "figures"  # of those networks; tune on "tuning" alone
    references: list[str] = dataclasses.field(default_factory=lambda: ["seeds", "annealer", "has"])  # or "high" too
    other_seeds: int = 2  # of `structured`, for the reference "seeds" and the part `hard`
    keep_best: bool = False  # whether the part `quality` replaces the reference decisions that it beats
    output_dir: str = "outputs/benchmark"


def markdown(rows: list[dict[str, Any]]) -> str:
    return tabulate(rows, headers="keys", tablefmt="github", disable_numparse=True)


def spread(values: pd.Series, form: str) -> str:
    return f"{values.median():{form}} ({values.min():{form}} to {values.max():{form}})"


def race(contenders: list[Contender], options: Options, name: str, shorter: tuple[int, ...] = ()) -> pd.DataFrame:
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
        process.close()
    frame = pd.DataFrame(runs)
    frame["rate"] = frame["drops"] * frame["iterations"].map(evaluations) / frame["seconds"]
    frame.to_csv(Path(options.output_dir, f"{name}.csv"), index=False)
    return frame


def _plot_cost_against_time(runs: pd.DataFrame, bound: float, folder: Path) -> None:
    runs = runs[(runs["stage"] != "start") & runs["cost"].notna()]
    medians = runs.groupby(["name", "iterations"], sort=False)[["seconds", "drops", "cost"]].median().reset_index()
    with painting.in_our_style():
        figure = Figure((8, 4), layout="constrained")
        axes = figure.add_subplot(xlabel="Time for each drop (s)", ylabel="Mean cost (J)")
        for (name, own), marker in zip(medians.groupby("name", sort=False), "ohsD^v*PX", strict=False):
            axes.plot(own["seconds"] / own["drops"], own["cost"], marker=marker, markerfacecolor="white", label=name)
        axes.axhline(bound, color="black", linewidth=0.9, linestyle=":", label="lower bound")
        style.log_scale_if_wide(axes, pd.concat([medians["cost"], pd.Series([bound])]))
        style.log_scale_if_wide(axes, medians["seconds"] / medians["drops"], "x")
        axes.grid()
        figure.legend(loc="outside right center")
        painting.paint(folder, lambda: [("cost_vs_time", "", figure)])


def peers(options: Options) -> str:
    entries: list[tuple[str, str, dict[str, Any]]] = [
        ("has", "has", {}),
        ("has, eager", "has", {"compile": False}),
        ("hgp", "hgp", {}),
        ("structured", "structured", {}),
        ("fitness alone", "fitness", {}),
        ("evosax PSO", "evosax", {}),
        ("EvoX PSO, traced fitness", "evox", {"inlined": True}),
        ("EvoX PSO, our kernel", "evox", {"inlined": False}),
        ("EvoTorch GA", "evotorch", {}),
        ("pymoo GA", "pymoo", {}),
    ]
    contenders = [Contender(name, kind, options.drops, settings) for name, kind, settings in entries]
    runs = race(contenders, options, "peers", (max(options.iterations // 16, 2), max(options.iterations // 4, 3)))
    mean_bound = hasgpu.lower_bound(hasgpu.draw_scenarios(options.drops)).mean()
    require_below(mean_bound, torch.tensor(runs.query("stage != 'start'")["cost"].to_numpy()))
    bound = mean_bound.item()
    _plot_cost_against_time(runs, bound, Path(options.output_dir))
    timed, start = runs[runs["stage"] == "timed"], runs[runs["stage"] == "start"].set_index("name")["seconds"]
    ours = timed[timed["name"] == "has"]["rate"].median()
    rows = [
        {
            "": name,
            "1000 evaluations/s": "" if "structured" in str(name) else spread(own["rate"] / 1e3, ".1f"),
            "has is faster by": "" if "structured" in str(name) else f"{ours / own['rate'].median():.3g}",
            "s for each drop": f"{(own['seconds'] / own['drops']).median():.3f}",
            "cost (J)": "" if own["cost"].isna().all() else f"{own['cost'].median():.2f}",
            "peak MB": f"{own['peak_mb'].max():.0f}",
            "first call (s)": f"{start[name]:.0f}",
        }
        for name, own in timed.groupby("name", sort=False)
    ]
    return f"{markdown(rows)}\n\nThe lower bound on these drops is {bound:.2f} J."


def growth(options: Options) -> str:
    contenders = [
        Contender("35 devices, 35 small cells, 3 tasks", "has", options.drops),
        Contender("350 devices, 350 small cells", "has", options.drops, size={"devices": 350, "small_cells": 350}),
        Contender("10 tasks", "has", options.drops, size={"tasks": 10}),
        Contender("ten times the drops", "has", 10 * options.drops),
    ]
    timed = race(contenders, options, "growth").query("stage == 'timed'")
    base = timed[timed["name"] == contenders[0].name]["seconds"].median()
    return markdown(
        [
            {
                "": name,
                "seconds": spread(own["seconds"], ".2f"),
                "ratio": f"{own['seconds'].median() / base:.1f}",
                "peak MB": f"{own['peak_mb'].max():.0f}",
            }
            for name, own in timed.groupby("name", sort=False)
        ]
    )


def size(options: Options) -> str:
    """One drop, with a small cell for every ten devices."""
    contenders = [
        Contender(f"{kind}, {devices:,} devices", kind, 1, size={"devices": devices, "small_cells": devices // 10})
        for kind in ("structured", "bound")
        for devices in (1000, 10_000)
    ]
    timed = (
        race(contenders, dataclasses.replace(options, repeats=1), "size").query("stage == 'timed'").to_dict("records")
    )
    joules = torch.tensor([run["cost"] for run in timed])
    require_below(joules[2:], joules[:2])
    return markdown(
        [
            {
                "": run["name"],
                "seconds": f"{run['seconds']:.1f}",
                "ratio": f"{run['seconds'] / timed[number // 2 * 2]['seconds']:.1f}",
                "J": f"{run['cost']:.0f}",
                "peak MB": f"{run['peak_mb']:.0f}",
            }
            for number, run in enumerate(timed)
        ]
    )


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
    return markdown(rows)
