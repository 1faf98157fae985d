"""Whole commands as a user runs them, beside those of an earlier commit."""

import contextlib
import io
import logging
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from experiments.benchmark.contenders import evaluations
from experiments.benchmark.parts import Options, markdown
from hasgpu import InputError
from hasgpu.backend import allowance

log = logging.getLogger("hasgpu.benchmark")

_ROOT = Path(__file__).resolve().parents[2]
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
_FITNESS_ALONE = """
import sys
from experiments.benchmark.contenders import Contender, _measure
alone, device, iterations = Contender("", "fitness", int(sys.argv[1])), sys.argv[2], int(sys.argv[3])
print(sorted([_measure(alone, device, count)["seconds"] for count in [1, *[iterations] * 5]][1:])[2])
"""


class _Version:
    """A source tree with caches of its own, which start empty. It uses this environment's libraries."""

    def __init__(self, source: Path, scratch: Path) -> None:
        self.scratch = scratch
        scratch.mkdir()
        caches = {name: str(scratch / name) for name in ("HASGPU_CACHE_DIR", "TORCHINDUCTOR_CACHE_DIR", "TMPDIR")}
        Path(caches["TMPDIR"]).mkdir()
        self.env = os.environ | caches | {"PYTHONPATH": str(source)}

    def python(self, *arguments: str) -> tuple[float, str]:
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, *arguments], cwd=self.scratch, env=self.env, capture_output=True, text=True
        )
        if done.returncode:
            raise InputError(f"{self.scratch.name} failed: {done.stderr[-500:]}")
        return time.perf_counter() - start, done.stdout

    def density(self, options: Options, *start: str) -> float:
        settings = "+sweep=density", f"device={options.device}", f"output_dir={uuid.uuid4().hex}"
        seconds, _ = self.python(*(start or ("-m", "hasgpu.run")), *settings)
        log.info("%s: %.1f s", self.scratch.name, seconds)
        return seconds

    def fitness_rate(self, options: Options) -> float:
        _, seconds = self.python("-c", _FITNESS_ALONE, str(options.drops), options.device, str(options.iterations))
        return options.drops * evaluations(options.iterations) / float(seconds)


def _installed(commit: str, folder: Path) -> Path:
    done = subprocess.run(["git", "archive", "--end-of-options", commit], cwd=_ROOT, capture_output=True)
    if done.returncode:
        raise InputError(f"commit is {commit!r}; it must be in this clone's history ({done.stderr.decode().strip()}).")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return folder


@contextlib.contextmanager
def _every_core_busy() -> Iterator[None]:
    spin = f"import os\nwhile os.getppid() == {os.getpid()}: sum(range(10**6))"
    spinners = [subprocess.Popen([sys.executable, "-c", spin]) for _ in range(allowance.cores())]
    try:
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()


def against(options: Options) -> str:
    with tempfile.TemporaryDirectory() as folder:
        old = _Version(_installed(options.commit, Path(folder, "source")), Path(folder, "earlier"))
        new = _Version(_ROOT, Path(folder, "present"))
        first, second = ([version.density(options) for version in (old, new)] for _ in range(2))
        with _every_core_busy():
            busy = new.density(options)
        starts = pd.DataFrame(
            (
                new.density(options, "-c", _UNTIL_THE_FIRST_ITERATION),
                new.python("-c", "import os, torch; os._exit(0)")[0],
            )
            for _ in range(5)
        ).median()
        turns = pd.DataFrame([version.fitness_rate(options) for version in (new, old)] for _ in range(options.repeats))
        alone = tuple(turns.median() / 1e3)
    pairs = {
        f"Density sweep on empty caches, s: {options.commit}, and now": first,
        f"Its second run, s: {options.commit}, and now": second,
        "The second run, s: with a busy process on every core, and quiet": (busy, second[1]),
        "To the first iteration of the second run, s, and `import torch`": tuple(starts),
        f"The fitness alone, 1000 evaluations/s: now, and {options.commit}": alone,
    }
    return markdown(
        [
            {"": name, "first": f"{a:.4g}", "second": f"{b:.4g}", "ratio": f"{a / b:.2f}"}
            for name, (a, b) in pairs.items()
        ]
    )
