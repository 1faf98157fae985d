"""Generates one call's code as for an A100, and compiles each kernel to a binary."""

import pickle
import sys
import types
from pathlib import Path
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from experiments.gpu_check.module import kernels_of
from hasgpu.backend.cuda import inductor, torch_private
from hasgpu.backend.signature import signature_of

_TARGET = GPUTarget("cuda", 80, 32)
_A100 = types.SimpleNamespace(
    name="A100",
    major=8,
    minor=0,
    multi_processor_count=108,
    regs_per_multiprocessor=65_536,
    max_threads_per_multi_processor=2048,
    max_threads_per_block=1024,
    warp_size=32,
    total_memory=40 * 2**30,
    L2_cache_size=40 * 2**20,
    shared_memory_per_block_optin=163 * 2**10,
    gcnArchName="A100",
)


def _pretend_there_is_a_gpu() -> None:
    triton.runtime.driver.set_active(
        types.SimpleNamespace(get_current_target=lambda: _TARGET, get_current_device=lambda: 0)
    )
    answers = {
        "get_device_properties": _A100,
        "get_device_capability": (8, 0),
        "current_device": 0,
        "is_bf16_supported": True,
    }
    for name, answer in answers.items():
        for owner in (torch.cuda, *torch_private.who_answers_for_the_gpu()):
            mock.patch.object(owner, name, mock.Mock(return_value=answer), create=True).start()
    mock.patch.object(torch_private.who_answers_for_the_gpu()[0], "is_available", mock.Mock(return_value=True)).start()


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    _pretend_there_is_a_gpu()
    built = inductor.generate(signature_of(pickle.loads((folder / "call").read_bytes())), torch.device("cuda", 0))
    (folder / "built").write_bytes(pickle.dumps(built))
    for name, kernel in kernels_of(built.source, folder).items():
        source = triton.compiler.ASTSource(
            kernel.function, kernel.meta["signature"], kernel.meta["constants"] | kernel.blocks
        )
        (folder / f"{name}.compiled").write_bytes(
            triton.compile(source, target=_TARGET, options={"num_warps": 8}).asm["cubin"]
        )
