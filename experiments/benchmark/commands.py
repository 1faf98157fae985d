"""Whole commands as a user runs them, beside those of an earlier commit."""

import contextlib
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from experiments.benchmark.parts import Options, markdown, spread
from experiments.benchmark.versions import ROOT, Version, installed
from hasgpu.backend.system import hardware, resources

log = logging.getLogger("hasgpu.benchmark")

_UNTIL_THE_FIRST_ITERATION = """
import os, runpy
from hasgpu.backend.engine import Engine
iterate = Engine.iterate
def once(engine, step, state, constants, count):
    iterate(engine, step, state, constants, 1)
    os._exit(0)
Engine.iterate = once
runpy.run_module("hasgpu.run", run_name="__main__")
"""
_WHOLE_HAS = """
import sys, time, hasgpu
scenario, seconds = hasgpu.draw_scenarios(int(sys.argv[1])), []
for _ in range(6):
    start = time.perf_counter()
    hasgpu.solve(scenario, "has", device=sys.argv[2], compile=True)
    seconds.append(time.perf_counter() - start)
print(sorted(seconds[1:])[2])
"""


class _Sweep(NamedTuple):
    seconds: float
    rows: pd.DataFrame


class _Version(Version):
    def _density(self, device: str, start: tuple[str, str], *keys: str) -> tuple[float, Path]:
        folder = self.scratch / uuid.uuid4().hex
        seconds, _ = self.python(*start, "+sweep=density", f"device={device}", f"output_dir={folder.name}", *keys)
        log.info("%s, %s: %.1f s", self.scratch.name, " ".join([device, *keys]), seconds)
        return seconds, folder

    def sweep(self, device: str, *keys: str) -> _Sweep:
        seconds, folder = self._density(device, ("-m", "hasgpu.run"), *keys)
        return _Sweep(seconds, pd.read_csv(folder / "results.csv", dtype=str))

    def first_sweep(self, device: str) -> _Sweep:
        shutil.rmtree(self.env["HASGPU_CACHE_DIR"], ignore_errors=True)
        return self.sweep(device)

    def first_iteration_s(self, options: Options) -> float:
        return self._density(options.device, ("-c", _UNTIL_THE_FIRST_ITERATION), "workers=1")[0]

    def torch_s(self) -> float:
        return self.python("-c", "import os, torch; os._exit(0)")[0]

    def has_s(self, options: Options) -> float:
        return float(self.python("-c", _WHOLE_HAS, str(options.drops), options.device)[1])


@contextlib.contextmanager
def _every_core_busy() -> Iterator[None]:
    spin = f"import os\nwhile os.getppid() == {os.getpid()}: sum(range(10**6))"
    spinners = [subprocess.Popen([sys.executable, "-c", spin]) for _ in range(resources.cores())]
    try:
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()


def _in_turns(name: str, options: Options, first: Callable[[], float], second: Callable[[], float]) -> dict[str, str]:
    """A row of the table. The machine's speed drifts, so each turn has a ratio of its own."""
    turns = pd.DataFrame([(first(), second()) for _ in range(options.repeats)])
    row = {"": name, "first, s": f"{turns[0].median():.3g}", "second, s": f"{turns[1].median():.3g}"}
    log.info("%s", row := row | {"ratio": spread(turns[0] / turns[1], ".2f")})
    return row


def _same_rows(first: _Sweep, second: _Sweep) -> str:
    differs = (first.rows != second.rows[first.rows.columns]).drop(columns="lower_bound").any(axis=1)
    counts = first.rows[differs]["solver"].value_counts()
    bounds = (first.rows["lower_bound"] != second.rows["lower_bound"]).sum()
    return f"Of {len(first.rows)} rows, these differ: {counts.to_dict() or 'none'}; and the bound in {bounds}."


def against(options: Options) -> str:
    """An earlier commit is the first, and the present source the second."""
    with tempfile.TemporaryDirectory() as folder:
        old = _Version(installed(options.commit, Path(folder, "source")), Path(folder, "earlier"))
        new, device = _Version(ROOT, Path(folder, "present")), options.device
        measures: dict[str, Callable[[_Version], float]] = {
            "The density sweep on empty caches": lambda version: version.first_sweep(device).seconds,
            "The same, warm": lambda version: version.sweep(device).seconds,
            "The same, warm, with two drops": lambda version: version.sweep(device, "drops=2", "compile=true").seconds,
            f"Whole HAS on {options.drops} drops": lambda version: version.has_s(options),
        }
        rows = [
            _in_turns(f"{name}: {options.commit}, and now", options, partial(measure, old), partial(measure, new))
            for name, measure in measures.items()
        ]
        starting = partial(new.first_iteration_s, options)
        rows.append(_in_turns("To the first iteration, and `import torch`", options, starting, new.torch_s))
        with _every_core_busy():
            busy_s = new.sweep(device).seconds
        same = _same_rows(old.sweep(device), quiet := new.sweep(device))
    return f"{markdown(rows)}\n\n{same}\nA busy process on every core slows the sweep by {busy_s / quiet.seconds:.1f}."


def sweep(options: Options) -> str:
    """The density sweep without the card, which is the first, and with it."""
    if hardware.choose_device(options.device).type != "cuda":
        return "Not measured, as no GPU is in use."
    with tempfile.TemporaryDirectory() as folder:
        cpu, card = (_Version(ROOT, Path(folder, name)) for name in ("cpu", "card"))
        with_it, without = card.first_sweep(options.device), cpu.first_sweep("cpu")
        log.info("%s", same := _same_rows(without, with_it))
        warm = (lambda: cpu.sweep("cpu").seconds), (lambda: card.sweep(options.device).seconds)
        rows = [
            _in_turns("Warm: without the card, and with it", options, *warm),
            _in_turns("On empty caches", replace(options, repeats=1), lambda: without.seconds, lambda: with_it.seconds),
        ]
    return f"{markdown(rows)}\n\n{same}"
