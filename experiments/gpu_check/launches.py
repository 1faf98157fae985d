"""What a study asks of a GPU: its launches, with torch's eager operations and copies, its waits, and its blocks."""

import tempfile
import threading
from collections import Counter
from typing import Any, NamedTuple
from unittest import mock

from experiments.gpu_check import standin
from experiments.gpu_check.memory import GPU
from experiments.options import study_with
from hasgpu.backend import cuda_engine
from hasgpu.backend.compiler.cuda.kernel import Kernel
from hasgpu.backend.cpu_engine import CompiledForCpu
from hasgpu.backend.eager import Call
from hasgpu.backend.layout import tensors_in
from hasgpu.study.execution.runner import run_study

_CORES = 16


class Counts(NamedTuple):
    launches: Counter[str]
    waits: Counter[str]  # of the host, for a stream
    blocks_at_once: int  # that can run while has and hgp search


def count(*overrides: str) -> Counts:
    """Of a second run, whose kernels have passed their self-checks.

    The real launch code runs, and the C++ target fills in the results, as it is quicker and gives the same bits.
    """
    launch, own = Kernel.__call__, threading.local()

    def filled_in(kernel: Kernel, call: Call) -> Any:
        results, cpu = launch(kernel, call), vars(own).setdefault("engine", CompiledForCpu(threads=1))
        with driver.memory.paused():
            for values, right in zip(tensors_in(results), tensors_in(cpu._run(call)), strict=True):
                values.copy_(right)
        return results

    with (
        tempfile.TemporaryDirectory() as folder,
        standin.gpu() as driver,
        mock.patch.object(Kernel, "__call__", filled_in),
        mock.patch("hasgpu.backend.system.resources.cores", lambda: _CORES),
        mock.patch("hasgpu.study.execution.runner.Reporter"),
    ):
        driver.runs_kernels = False
        for turn in ("first", "second"):
            cuda_engine.trust_in.cache_clear()
            driver.most_blocks_at_once = 0
            for counter in (driver.calls, driver.memory.launches, driver.memory.waits):
                counter.clear()
            keys = *overrides, "device=cuda", "compile=true", "lower_bound=false"
            run_study(study_with(*keys, output_dir=f"{folder}/{turn}"), "", "")
            if fault := next(iter(driver.refusals), cuda_engine.trust_in(GPU).fault):
                raise RuntimeError(f"The study has left the card: {fault}")
    return Counts(
        driver.memory.launches + Counter(kernels=driver.calls["cuLaunchKernel"]),
        driver.memory.waits + Counter(between_launches=driver.calls["cuStreamSynchronize"]),
        driver.most_blocks_at_once,
    )
