"""Runs one call's kernels in Triton's interpreter, and fails if they differ from the eager step."""

import pickle
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
import triton.language as tl
from triton.runtime.interpreter import TensorHandle

from experiments.gpu_check.module import TritonKernel, call_on_cpu, kernels_of
from hasgpu.backend import eager
from hasgpu.backend.cuda import inductor, selfcheck

_MOST_WRONG = 0.02  # of a result's values: where two costs tie, rounding picks one


class _NumpyLibdevice:
    def __getattr__(self, name: str) -> Callable[..., Any]:
        function = getattr(np, {"nearbyint": "rint", "pow": "power"}.get(name, name))

        def apply(first: Any, *others: Any) -> Any:
            values = np.asarray(function(first.handle.data, *(other.handle.data for other in others)))
            kind = tl.int1 if values.dtype == bool else first.dtype
            return tl.tensor(
                TensorHandle(values, kind), tl.block_type(kind, list(values.shape)) if first.shape else kind
            )

        return apply


def _launcher(kernel: TritonKernel) -> Any:
    def run(*arguments: Any, stream: None) -> None:
        given = dict(zip(kernel.function.arg_names, arguments, strict=False))
        grid = tuple(
            -(-given[f"{axis}numel"] // kernel.blocks[f"{axis.upper()}BLOCK"])
            for axis in "xyz"
            if f"{axis}numel" in given
        )
        kernel.function[grid](*arguments, **kernel.blocks)

    return types.SimpleNamespace(run=run)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    call, built = (pickle.loads((folder / name).read_bytes()) for name in ("call", "built"))
    call = call.of_drops(slice(None))._replace(steps=call.steps and 1)
    launchers = {
        name: _launcher(kernel)
        for name, kernel in kernels_of(built.source, folder, libdevice=_NumpyLibdevice()).items()
    }
    kernel = inductor.Kernel(built, call_on_cpu(built.source, folder, launchers))
    if not kernel.fits(call.arguments):
        sys.exit(f"the code holds only where {built.condition}")
    with np.errstate(all="ignore"), torch.no_grad():
        sys.exit(selfcheck.disagreement(call, eager.run(call._replace(function=kernel)), _MOST_WRONG, fewest_judged=1))
