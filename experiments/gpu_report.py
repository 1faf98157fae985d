"""python -m experiments.gpu_report: all that a machine with a GPU can tell, as one file to send. It needs no network.

The most important steps go first, and the file grows line by line, so that a run that is cut off still tells something.
"""

import contextlib
import dataclasses
import os
import platform
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import psutil
import torch

import hasgpu
from experiments.options import from_command_line
from hasgpu import console
from hasgpu.backend.system import hardware, resources
from hasgpu.files import storage
from hasgpu.settings import number

_ROOT = Path(__file__).resolve().parent.parent
_SPARE_S = 20  # for starting this command, and for ending the last step


@dataclasses.dataclass
class Options:
    device: str = "cuda"
    parts: list[str] = dataclasses.field(default_factory=lambda: ["sweep", "card"])  # of the benchmark
    minutes: float = 8.0  # after which it has ended, whatever is left
    output_dir: str = "outputs/gpu-report"


class Step(NamedTuple):
    title: str
    command: list[str]
    share: float  # of the time, after which it is cut off. What it leaves goes to the later steps


def steps(options: Options, folder: Path) -> list[Step]:
    python, device = [sys.executable, "-m"], f"device={options.device}"
    bits, benchmark = [*python, "experiments.gpu_bits", device], [*python, "experiments.benchmark", device]
    short = ["drops=2", "iterations=3", "solvers=[has,structured,de,greedy]"]
    return [
        Step("The card", ["nvidia-smi"], 1),
        Step("The commit", ["git", "describe", "--always", "--dirty"], 1),
        Step("Whole searches on Table I, against the CPU's bits", bits, 20),
        *(
            Step(f"The benchmark's part {part}", [*benchmark, f"parts=[{part}]", f"output_dir={folder / part}"], 25)
            for part in options.parts
        ),
        Step("The gpu tests", [*python, "pytest", "-m", "gpu", "-v", "--tb=short"], 20),
        Step("Whole searches under each radio and objective", [*bits, "networks=others", "iterations=50"], 8),
        Step("Short searches under compute-sanitizer", ["compute-sanitizer", "--error-exitcode=9", *bits, *short], 2),
    ]


def _end(process: psutil.Popen) -> None:
    with contextlib.suppress(psutil.Error):
        for each in [*process.children(recursive=True), process]:
            with contextlib.suppress(psutil.Error):
                each.kill()


def run_step(command: list[str], seconds: float, write: Callable[[str], None]) -> str:
    """Returns how it ended. A failure is part of the report."""
    if not shutil.which(command[0]):
        return f"not run, as there is no {command[0]}"
    variables = os.environ | {"PYTHONUNBUFFERED": "1", resources.PARENTS_CORES: str(resources.cores())}
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "errors": "replace"}
    start, process = time.monotonic(), psutil.Popen(command, cwd=_ROOT, env=variables, **output)

    def copy() -> None:
        for line in process.stdout:
            write(line.rstrip())

    (copying := threading.Thread(target=copy, daemon=True)).start()
    try:
        status = process.wait(seconds)
    except psutil.TimeoutExpired:
        return f"CUT OFF after {seconds:.0f} s"
    finally:
        _end(process)
        copying.join(1)
    return f"{'FAILED with status ' + str(status) if status else 'passed'} after {time.monotonic() - start:.0f} s"


def run_steps(to_do: list[Step], seconds: float, write: Callable[[str], None]) -> None:
    deadline, verdicts = time.monotonic() + seconds, []
    for done, step in enumerate(to_do):
        write(f"\n==== {step.title}\n")
        allowed_s = max(deadline - time.monotonic(), 0) * step.share / sum(each.share for each in to_do[done:])
        verdicts.append(f"{step.title}: {run_step(step.command, allowed_s, write)}.")
        write(verdicts[-1])
    write("\n".join(["\n==== In short\n", *verdicts]))


def _main() -> None:
    options = from_command_line(Options)
    number(1, 10_000).check("minutes", options.minutes)
    card, folder = hardware.describe(hardware.choose_device(options.device)), Path(options.output_dir).resolve()
    versions = f"hasgpu {hasgpu.__version__}, Python {platform.python_version()}, torch {torch.__version__}"
    storage.write(path := folder / "gpu-report.txt", "")
    with path.open("a", encoding="utf-8", buffering=1) as report:

        def write(line: str) -> None:
            for stream in (report, sys.stdout):
                print(line.replace(str(Path.home()), "~"), file=stream, flush=True)

        write(f"{card}; {resources.cores()} cores; {platform.platform()}; {versions}")
        run_steps(steps(options, folder), 60 * options.minutes - _SPARE_S, write)
    print(f"\nPlease send us {path}. It is plain text, so you can read it first.")


if __name__ == "__main__":
    with console.command():
        _main()
