"""A machine with one GPU, made of the parts in this folder. Inside it the product runs with device=cuda, as it is."""

import contextlib
import functools
import itertools
import types
import uuid
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch

from experiments.gpu_check import bindings
from experiments.gpu_check.driver import Driver
from experiments.gpu_check.memory import CardMemory
from hasgpu.backend import cuda_engine
from hasgpu.backend.compiler import kernels
from hasgpu.backend.compiler.cuda import card, kernel, nvrtc

_H100 = types.SimpleNamespace(name="a stand-in for an H100", major=9, minor=0, multi_processor_count=132, uuid="0")
_FIRST_STREAM = 0x100
_libcuda = functools.cache(bindings.Libcuda)


def _torch_answers(driver: Driver) -> dict[str, Any]:
    answers = {
        "is_available": True,
        "device_count": 1,
        "get_device_properties": _H100,
        "get_device_capability": (_H100.major, _H100.minor),
        "get_device_name": _H100.name,
        "get_arch_list": ["sm_75", "sm_80", "sm_90"],
        "mem_get_info": (2**33, 2**33),
        "memory_reserved": 0,
        "memory_allocated": 0,
        "set_device": None,
    }
    handles = itertools.count(_FIRST_STREAM)

    def set_stream(stream: Any) -> None:
        """A feeder's first act. torch's modes are each thread's own, so here it gets the card's memory too."""
        driver.stream = stream.cuda_stream
        driver.memory.__enter__()

    return {name: lambda *_, answer=answer: answer for name, answer in answers.items()} | {
        "current_stream": lambda *_: types.SimpleNamespace(cuda_stream=driver.stream),
        "Stream": lambda *_: types.SimpleNamespace(cuda_stream=next(handles)),
        "set_stream": set_stream,
    }


@contextlib.contextmanager
def gpu(with_nvidias_libraries: bool = False, spoil: Callable[[str], str] = str) -> Iterator[Driver]:
    """With NVIDIA's libraries, NVRTC builds each kernel and cuda-bindings makes each call.

    `spoil` changes the CUDA before it runs, to show that a check can fail.
    """
    sources, build = dict[bytes, str](), nvrtc.build
    driver = Driver(CardMemory(), lambda image: spoil(sources[image]), _H100.multi_processor_count)

    def built(source: str, *others: Any) -> nvrtc.Built:
        found = build(source, *others) if with_nvidias_libraries else nvrtc.Built(source.encode(), "")
        sources[found.image] = source
        return found

    with contextlib.ExitStack() as stack:

        def patch(owner: object, **replacements: Any) -> None:
            stack.enter_context(mock.patch.multiple(owner, **replacements))

        if with_nvidias_libraries:
            _libcuda().driver = driver
        else:
            patch(card, _driver=functools.cache(lambda: bindings.without_a_wheel(driver)))
            patch(nvrtc, _search=lambda: "no NVRTC", architecture_for=lambda capability: f"sm_{capability}")
        patch(nvrtc, build=built)
        patch(kernel, _PRINTER=uuid.uuid4().hex)  # so that no image comes from the cache, without its source
        patch(card, card_of=functools.cache(card.Card))
        patch(cuda_engine, trust_in=functools.cache(lambda _: cuda_engine.Trust()))
        patch(torch.cuda, **_torch_answers(driver))
        stack.enter_context(
            mock.patch.dict(kernels._loaded, {"cuda:0": {}, "cpu": kernels._loaded.setdefault("cpu", {})})
        )
        stack.enter_context(driver.memory)
        yield driver
