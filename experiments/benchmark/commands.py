"""Whole commands as a user runs them, beside those of an earlier commit."""

import contextlib
import json
import logging
import os
import subprocess
import sys
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from experiments.benchmark.parts import Options, markdown
from experiments.benchmark.versions import ROOT, Version, installed
from hasgpu.backend import resources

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
    bound_s: float  # summed over the workers
    gap: float  # proven for `structured` at the last point, as a mean in %


class _Version(Version):
    def _density(self, options: Options, *start: str) -> tuple[float, Path]:
        folder = self.scratch / uuid.uuid4().hex
        seconds, _ = self.python(*start, "+sweep=density", f"device={options.device}", f"output_dir={folder.name}")
        log.info("%s: %.1f s", self.scratch.name, seconds)
        return seconds, folder

    def sweep(self, options: Options) -> _Sweep:
        seconds, folder = self._density(options, "-m", "hasgpu.run")
        timings = json.loads((folder / "run.json").read_bytes())["attempts"][-1]["seconds"]
        rows = pd.read_csv(folder / "results.csv").query("solver == 'structured' and devices == devices.max()")
        return _Sweep(seconds, timings["lower_bound"], 100 * (1 + rows["lower_bound"] / rows["fitness"]).mean())

    def first_iteration_s(self, options: Options) -> float:
        return self._density(options, "-c", _UNTIL_THE_FIRST_ITERATION)[0]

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


def against(options: Options) -> str:
    """The two versions take turns, and each figure but the first is the median of those."""
    with tempfile.TemporaryDirectory() as folder:
        old = _Version(installed(options.commit, Path(folder, "source")), Path(folder, "earlier"))
        new = _Version(ROOT, Path(folder, "present"))
        first = [version.sweep(options).seconds for version in (old, new)]
        turns = [[version.sweep(options) for version in (old, new)] for _ in range(options.repeats)]
        second = pd.DataFrame(np.median(turns, axis=0), columns=_Sweep._fields)
        has_s = np.median([[version.has_s(options) for version in (old, new)] for _ in range(options.repeats)], axis=0)
        with _every_core_busy():
            busy = new.sweep(options).seconds
        importing = "-c", "import os, torch; os._exit(0)"
        starts = np.median([(new.first_iteration_s(options), new.python(*importing)[0]) for _ in range(5)], axis=0)
    pairs = {
        f"Density sweep on empty caches, s: {options.commit}, and now": first,
        f"Its second run, s: {options.commit}, and now": second["seconds"],
        f"The bound in that run, s of all workers: {options.commit}, and now": second["bound_s"],
        f"Its mean proven gap at 35 devices, %: {options.commit}, and now": second["gap"],
        f"Whole HAS on {options.drops} drops, s: {options.commit}, and now": has_s,
        "The second run, s: with a busy process on every core, and quiet": (busy, second["seconds"][1]),
        "To the first iteration of the second run, s, and `import torch`": starts,
    }
    return markdown(
        [
            {"": name, "first": f"{a:.4g}", "second": f"{b:.4g}", "ratio": f"{a / b:.2f}"}
            for name, (a, b) in pairs.items()
        ]
    )
