"""A stand-in for NVIDIA's driver, which checks each call as cuda.h describes it and runs kernels on the CPU."""

import ctypes
import threading
from collections import Counter
from collections.abc import Callable

from experiments.gpu_check.emulation import EmulatedKernel
from experiments.gpu_check.memory import CardMemory

CONTEXT = 0xC0DE
# As cuda.h numbers them.
FUNCTION_ATTRIBUTES = {
    "MAX_THREADS_PER_BLOCK": 0,
    "SHARED_SIZE_BYTES": 1,
    "NUM_REGS": 4,
    "MAX_DYNAMIC_SHARED_SIZE_BYTES": 8,
}
DEVICE_ATTRIBUTES = {"MAX_THREADS_PER_MULTIPROCESSOR": 39, "MAX_SHARED_MEMORY_PER_BLOCK_OPTIN": 97}
_UNASKED_SHARED_BYTES = 48 * 1024
_LEGACY_STREAM = 1
_MOST_BLOCKS, _MOST_PARAMETER_BYTES = 2**31 - 1, 4096
_WORD = 8  # bytes
_VERSION = 13_000
_REGISTERS, _MOST_OF_A_THREAD = 65_536, 128  # of a multiprocessor; and what `make gpu-check` finds no kernel to pass
_STEPS_OF_HAS = ("// genetic.step", "// swarm.step")


class Refused(Exception):
    """A real driver would return an error, or a real card would go wrong."""


def _require(holds: object, what: str) -> None:
    if not holds:
        raise Refused(what)


class Driver:
    def __init__(self, memory: CardMemory, source_of: Callable[[bytes], str], multiprocessors: int) -> None:
        """`source_of` gives the CUDA that an image was built from."""
        self.memory, self._source_of = memory, source_of
        self.multiprocessors, self.most_threads = multiprocessors, 1024  # the second is what this card allows a block
        self.version, self.shared_bytes = _VERSION, 227 * 1024  # the second is what a block may ask for
        self._asked_bytes: dict[int, int] = {}  # by function
        self.most_blocks_at_once = 0  # of the steps of has and hgp
        self._unawaited: dict[int, tuple[int, int]] = {}  # by stream: its last such launch's blocks, and how many fit
        self._one_at_a_time = threading.RLock()
        memory.after_a_wait = lambda: self._awaited(self.stream)
        self.order = 0  # of the threads between barriers, as host.h has it
        self.calls: Counter[str] = Counter()
        self.refusals: list[str] = []
        self.runs_kernels, self.largest_block = True, 0
        self._kernels: list[EmulatedKernel] = []
        self._is_initialised, self._thread = False, threading.local()

    @property
    def _contexts(self) -> list[int]:
        """Each thread has a stack of them."""
        stack: list[int] = vars(self._thread).setdefault("contexts", [])
        return stack

    @property
    def stream(self) -> int:
        """torch's current one, which each thread sets for itself."""
        return int(getattr(self._thread, "stream", 0))

    @stream.setter
    def stream(self, handle: int) -> None:
        self._thread.stream = handle

    def _awaited(self, stream: int) -> None:
        with self._one_at_a_time:
            self._unawaited.pop(stream, None)

    def _count_blocks(self, blocks: int, threads: int, shared_bytes: int) -> None:
        """Launches on different streams can run at once until the host waits for them, as far as they fit."""
        side_by_side = min(_REGISTERS // _MOST_OF_A_THREAD // threads, self.shared_bytes // shared_bytes)
        self._unawaited[self.stream] = blocks, self.multiprocessors * side_by_side
        launched, fitting = zip(*self._unawaited.values(), strict=True)
        self.most_blocks_at_once = max(self.most_blocks_at_once, min(sum(launched), *fitting))

    def _require_context(self) -> None:
        _require(self._contexts[-1:] == [CONTEXT], "torch's context is not current")

    def _kernel(self, handle: int) -> EmulatedKernel:
        self._require_context()
        _require(0 < handle <= len(self._kernels), "the handle is of no module or function")
        return self._kernels[handle - 1]

    def _require_stream(self, stream: int) -> None:
        _require(stream == (self.stream or _LEGACY_STREAM), "the stream is not torch's current one")

    def call(self, name: str, *arguments: object) -> tuple[bool, int | None]:
        """Whether it succeeded, and its result."""
        with self._one_at_a_time:
            return self._call(name, *arguments)

    def _call(self, name: str, *arguments: object) -> tuple[bool, int | None]:
        self.calls[name] += 1
        try:
            _require(not self.memory.is_lost, "an illegal address has ended all work in this context")
            _require(self._is_initialised or name == "cuInit", "cuInit has not been called")
            return True, getattr(self, name)(*arguments)
        except Refused as error:
            self.refusals.append(f"{name}: {error}")
            return False, None

    def cuInit(self, flags: int) -> None:
        _require(flags == 0, "the flags must be 0")
        self._is_initialised = True

    def cuDriverGetVersion(self) -> int:
        return self.version

    def cuDeviceGet(self, ordinal: int) -> int:
        _require(ordinal == 0, "there is one card")
        return 0

    def cuDeviceGetAttribute(self, attribute: int, card: int) -> int:
        answers = dict(zip(DEVICE_ATTRIBUTES.values(), (2048, self.shared_bytes), strict=True))
        _require(card == 0 and attribute in answers, "no other attribute is known here")
        return answers[attribute]

    def cuDevicePrimaryCtxRetain(self, card: int) -> int:
        _require(card == 0, "there is one card")
        return CONTEXT

    def cuCtxPushCurrent(self, context: int) -> None:
        _require(context == CONTEXT, "the context is not torch's")
        self._contexts.append(context)

    def cuCtxPopCurrent(self) -> int:
        self._require_context()
        return self._contexts.pop()

    def cuModuleLoadData(self, image: bytes) -> int:
        self._require_context()
        self._kernels.append(kernel := EmulatedKernel(self._source_of(image)))
        return self._kernels.index(kernel) + 1

    def cuModuleGetFunction(self, module: int, name: bytes) -> int:
        _require(self._kernel(module) and name == b"run", "the module has no such function")
        return module

    def cuFuncGetAttribute(self, attribute: int, function: int) -> int:
        kernel = self._kernel(function)
        values = min(kernel.most_threads, self.most_threads), kernel.fixed_bytes, _REGISTERS // kernel.most_threads
        answers = dict(zip(FUNCTION_ATTRIBUTES.values(), values, strict=False))
        _require(attribute in answers, "no other attribute is known here")
        return answers[attribute]

    def cuFuncSetAttribute(self, function: int, attribute: int, value: int) -> None:
        _require(attribute == FUNCTION_ATTRIBUTES["MAX_DYNAMIC_SHARED_SIZE_BYTES"], "no other attribute is set here")
        _require(0 <= value <= self.shared_bytes - self._kernel(function).fixed_bytes, "the card has less")
        self._asked_bytes[function] = value

    def cuStreamSynchronize(self, stream: int) -> None:
        self._require_context()
        self._require_stream(stream)
        self._awaited(self.stream)

    def _require_memory(self, kernel: EmulatedKernel, parameter: int, blocks: int) -> None:
        """By the layout of Launch in gpu.h."""
        words = list((ctypes.c_int64 * (kernel.parameter_bytes // _WORD)).from_address(parameter))
        data, drop_bytes = words[: kernel.tensors], words[kernel.tensors : 2 * kernel.tensors]
        scratch_bytes, scratch, drops, first_drop, first_step, last_step, fault = words[-7:]
        _require(
            0 <= first_drop <= drops - blocks and 0 <= first_step < last_step, "the drops or steps are out of range"
        )
        alive = self.memory.allocations()
        spans = [(start, size * drops) for start, size in zip(data, drop_bytes, strict=True)] + [(fault, 0)]
        for start, size in spans + [(scratch, scratch_bytes * blocks)] * bool(scratch_bytes):
            last = start + max(size - 1, 0)
            _require(any(start in each and last in each for each in alive), "a tensor is not in the card's memory")

    def cuLaunchKernel(self, function: int, *others: int) -> None:
        blocks, *grid, threads, block_y, block_z, shared_bytes, stream, parameters, extra = others
        kernel = self._kernel(function)
        self._require_stream(stream)
        _require(0 < blocks <= _MOST_BLOCKS and [*grid, block_y, block_z] == [1] * 4, "the grid is out of range")
        _require(0 < threads <= min(kernel.most_threads, self.most_threads), "the block has too many threads")
        room = self._asked_bytes.get(function, _UNASKED_SHARED_BYTES - kernel.fixed_bytes)
        _require(shared_bytes <= room, "the block has more shared memory than was asked for")
        _require(not extra and parameters, "the kernel takes one parameter and nothing else")
        _require(kernel.parameter_bytes <= _MOST_PARAMETER_BYTES, "the parameter is too large")
        parameter = ctypes.c_int64.from_address(parameters).value
        self._require_memory(kernel, parameter, blocks)
        self.largest_block = max(self.largest_block, threads)
        if kernel.source.startswith(_STEPS_OF_HAS):
            self._count_blocks(blocks, threads, shared_bytes + kernel.fixed_bytes)
        if self.runs_kernels:
            _require(not (fault := kernel.launch(parameter, blocks, threads, shared_bytes, self.order)), fault)
        _require(self.memory.guards_are_whole(), "the kernel wrote outside a tensor")
