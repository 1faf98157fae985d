"""python -m experiments.gpu_check [NAME ...]: every step's Triton kernels, compiled for sm_80 and interpreted.

It needs a CUDA build of torch and no GPU. It says nothing of CUDA graphs, memory or speed.
"""

import dataclasses
import os
import pickle
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch

import hasgpu
from hasgpu import console
from hasgpu.backend import allowance
from hasgpu.backend.eager import Call
from hasgpu.backend.engine import Rehearsal
from hasgpu.backend.signature import Signature
from hasgpu.model.fitness import clipped_fitness
from hasgpu.model.network import to_genes, to_network
from hasgpu.search.settings import SearchSettings
from hasgpu.search.solvers import SEARCHES

_PATIENCE_S = 600  # a step that compiles for longer would look like a hang on a GPU node


def _networks() -> dict[str, hasgpu.Scenario]:
    """Each runs code of its own. They are hard enough, and one is small enough, for `structured` to use every step."""
    sizes: dict[str, Any] = {"devices": 6, "small_cells": 4, "deadline_s": [0.2, 0.5]}
    paper = hasgpu.draw_scenarios(2, **sizes)
    return {
        "the paper's radio": paper,
        "few devices": hasgpu.draw_scenarios(2, **sizes | {"devices": 4}),
        "antennas": hasgpu.draw_scenarios(2, macro_antennas=8, small_cell_antennas=3, **sizes),
        "NOMA": hasgpu.draw_scenarios(2, access="noma", **sizes),
        "blocked links": dataclasses.replace(paper, gain=paper.gain * (paper.gain > paper.gain.quantile(0.3))),
    }


def every_call() -> dict[Signature, tuple[str, Call]]:
    """With the first network that makes it."""
    calls: dict[Signature, tuple[str, Call]] = {}
    for name, scenario in _networks().items():
        rehearsal = Rehearsal(cpu := torch.device("cpu"))
        for solve in SEARCHES.values():
            solve(scenario, SearchSettings.with_defaults({"population": 16}), 0, rehearsal)
        genes = to_genes(hasgpu.solve(scenario, "cm").decision, torch.float32, cpu)
        rehearsal.call(clipped_fitness, to_network(scenario, torch.float32, cpu), genes)
        calls |= {signature: (name, call) for signature, call in rehearsal.calls.items() if signature not in calls}
    return calls


def _check(signature: Signature, network: str, call: Call) -> tuple[int, bool]:
    """The kernels that compiled, and whether their results agreed. Triton's mode is set for a whole process."""
    start = time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "call").write_bytes(pickle.dumps(call))
        for part, interpret in (("building", "0"), ("interpreting", "1")):
            settings = {"TRITON_INTERPRET": interpret, "TRITON_CACHE_DIR": folder, "OMP_NUM_THREADS": "1"}
            command = [sys.executable, "-m", f"{__package__}.{part}", folder]
            try:
                done = subprocess.run(
                    command, env=os.environ | settings, capture_output=True, text=True, timeout=_PATIENCE_S
                )
            except subprocess.TimeoutExpired:
                done = subprocess.CompletedProcess(command, 1, "", f"It takes more than {_PATIENCE_S} s.")
            if done.returncode:
                break
        kernels = len(list(Path(folder).glob("*.compiled")))
    verdict = f"FAILS in {part}:\n{done.stderr[-3000:]}" if done.returncode else "agrees with the eager step"
    print(f"{signature.name}, {network}: {kernels} kernels in {time.monotonic() - start:.0f} s; {verdict}", flush=True)
    return kernels, not done.returncode


def _main() -> None:
    if torch.version.cuda is None:
        raise hasgpu.InputError("this torch is built for CPUs alone. Use make gpu-check.")
    calls = {
        signature: call
        for signature, call in every_call().items()
        if signature.name in (sys.argv[1:] or [signature.name])
    }
    if not calls:
        raise hasgpu.InputError(f"no step is named {' or '.join(sys.argv[1:])}. Try genetic.step.")
    with ThreadPoolExecutor(allowance.cores()) as pool:
        kernels, agreed = zip(*pool.map(_check, calls, *zip(*calls.values(), strict=True)), strict=True)
    print(f"{sum(kernels)} kernels compiled for sm_80, {len(agreed)} steps compared, {agreed.count(False)} mismatches")
    sys.exit(not all(agreed))


if __name__ == "__main__":
    with console.command():
        _main()
