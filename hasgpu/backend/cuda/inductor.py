"""Builds a function with Inductor, and runs what was built."""

import contextlib
import functools
import pickle
import shutil
import tempfile
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hasgpu.backend import cache, children, hardware
from hasgpu.backend.cuda import sorting, torch_private  # noqa: F401 (importing sorting registers its operators)
from hasgpu.backend.fingerprint import fingerprint, folder_digest
from hasgpu.backend.kernels import Target
from hasgpu.backend.layout import FOR_INDUCTOR, map_tensors, tensors_in, with_tensors
from hasgpu.backend.signature import CompileError, Signature, Slot, require_same_state
from hasgpu.errors import first_line

_GENERATOR = folder_digest(Path(__file__).parent)
_one_at_a_time = threading.Lock()  # Inductor has global state


class Built(NamedTuple):
    source: str
    condition: str
    results: Any  # with a Slot for each tensor


def generate(signature: Signature, gpu: torch.device) -> Built:
    results = []

    def flat(*inputs: Tensor) -> list[Tensor]:
        arguments = with_tensors(signature.arguments, list(inputs), Slot)
        returned = signature.function(*arguments)
        if signature.is_step:
            kinds = ([(v.shape, v.dtype) for v in tensors_in(state)] for state in (arguments[0], returned[0]))
            require_same_state(signature, *kinds)
        results.append(map_tensors(lambda values: Slot(values.dtype, 0, 0, 0), returned))
        return [values.contiguous() for values in tensors_in(returned)]

    tracing = FOR_INDUCTOR.set(True)
    try:
        return Built(*torch_private.generate(flat, tensors_in(signature.arguments, Slot), gpu), results[-1])
    except Exception as error:
        raise CompileError(f"Inductor failed on {signature.name}: {first_line(error)}") from error
    finally:
        FOR_INDUCTOR.reset(tracing)


def build(signature: Signature, gpu: torch.device) -> Built:
    """In a child, so that several go side by side; here, if a child cannot have the same code or the GPU."""
    with contextlib.suppress(OSError, EOFError, pickle.PickleError, AttributeError), children.start(__name__) as child:
        children.send(child.stdin, (signature, gpu, fingerprint(signature)))
        built: Built = children.receive(child.stdout)
        return built
    with _one_at_a_time:
        return generate(signature, gpu)


def _load(source: str) -> Callable[[list[Tensor]], Sequence[Tensor]]:
    """Triton does not check its stored binaries, so a failure is tried again without them."""
    folder = cache.subfolder(fingerprint(source))
    if folder is not None:
        try:
            return torch_private.load(source, str(folder))
        except Exception:
            shutil.rmtree(folder, ignore_errors=True)
    try:
        return torch_private.load(source, _scratch().name)
    except Exception as error:
        raise CompileError(f"Triton cannot build the kernels: {first_line(error)}") from error


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(ignore_cleanup_errors=True)


class Kernel:
    """The function again, for two drops or more."""

    def __init__(self, built: Built, call: Callable[[list[Tensor]], Sequence[Tensor]] | None = None) -> None:
        self.built, self._call = built, call or _load(built.source)

    def fits(self, arguments: tuple[Any, ...]) -> bool:
        shapes = map_tensors(lambda values: torch.empty(values.shape, dtype=values.dtype, device="meta"), arguments)
        return torch_private.holds(self.built.condition, tensors_in(shapes))

    def __call__(self, *arguments: Any) -> Any:
        return with_tensors(self.built.results, torch_private.run(self._call, tensors_in(arguments)), Slot)


def target(gpu: torch.device) -> Target:
    model = hardware.describe(gpu), torch.version.cuda, gpu.type == "cuda" and torch.cuda.get_device_capability(gpu)
    return Target(f"{gpu} {model} {_GENERATOR}", functools.partial(build, gpu=gpu), Kernel)


def serve() -> None:
    requests, answer = children.connect()
    signature, gpu, expected = next(requests)
    if fingerprint(signature) == expected:
        answer(generate(signature, gpu))
