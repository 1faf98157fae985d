"""From the product's launch code to the stand-in driver: NVIDIA's own bindings, or a few lines in their place."""

import ctypes
import enum
import functools
import struct
import types
from typing import Any

from experiments.gpu_check.driver import DEVICE_ATTRIBUTES, FUNCTION_ATTRIBUTES, Driver
from hasgpu.backend.compiler.cpu import compiler

_Status = enum.IntEnum("_Status", {"CUDA_SUCCESS": 0, "CUDA_ERROR_INVALID_VALUE": 1})
_INT, _UINT, _POINTER = ctypes.c_int, ctypes.c_uint, ctypes.c_size_t
# As in cuda.h: the type of the result, which goes to a first argument, and those of the other arguments.
_SIGNATURES: dict[str, tuple[Any, list[Any]]] = {
    "cuInit": (None, [_UINT]),
    "cuDriverGetVersion": (_INT, []),
    "cuDeviceGet": (_INT, [_INT]),
    "cuDeviceGetAttribute": (_INT, [_INT, _INT]),
    "cuDevicePrimaryCtxRetain": (_POINTER, [_INT]),
    "cuCtxPushCurrent": (None, [_POINTER]),
    "cuCtxPopCurrent": (_POINTER, []),
    "cuModuleLoadData": (_POINTER, [_POINTER]),
    "cuModuleGetFunction": (_POINTER, [_POINTER, ctypes.c_char_p]),
    "cuFuncGetAttribute": (_INT, [_INT, _POINTER]),
    "cuFuncSetAttribute": (None, [_POINTER, _INT, _INT]),
    "cuStreamSynchronize": (None, [_POINTER]),
    "cuLaunchKernel": (None, [_POINTER, *[_UINT] * 7, *[_POINTER] * 3]),
}
_LIBCUDA = """
extern "C" {
void *(*look_up)(const char *);
int cuGetProcAddress_v2(const char *name, void **found, int, unsigned long long, int *status) {
  *found = look_up(name);
  if (status) *status = !*found;
  return 0;
}
}
"""


def without_a_wheel(driver: Driver) -> Any:
    """In place of cuda.bindings.driver."""

    def call(name: str, *arguments: object) -> tuple[Any, ...]:
        succeeded, result = driver.call(name, *arguments)
        return _Status(0 if succeeded else 1), result

    def named(prefix: str, attributes: dict[str, int]) -> Any:
        return types.SimpleNamespace(**{f"CU_{prefix}_ATTRIBUTE_{name}": value for name, value in attributes.items()})

    functions = {name: functools.partial(call, name) for name in _SIGNATURES}
    return types.SimpleNamespace(
        CUstream=int,
        CUfunction_attribute=named("FUNC", FUNCTION_ATTRIBUTES),
        CUdevice_attribute=named("DEVICE", DEVICE_ATTRIBUTES),
        **functions,
    )


def _image_at(address: int) -> bytes:
    """The driver is told no length. A cubin is an ELF file that ends with one of its two tables, and PTX is text."""
    if ctypes.string_at(address, 4) != b"\x7fELF":
        return ctypes.string_at(address) + b"\0"
    segments_at, sections_at, *sizes = struct.unpack_from("<QQ6xHHHH", ctypes.string_at(address, 64), 32)
    return ctypes.string_at(address, max(segments_at + sizes[0] * sizes[1], sections_at + sizes[2] * sizes[3]))


class Libcuda:
    """A libcuda.so.1 of this process, in which NVIDIA's bindings look up every function. It can be made only once."""

    def __init__(self) -> None:
        self.driver: Driver | None = None
        self._functions = {name.encode(): self._callback(name) for name in _SIGNATURES}
        self._look_up = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_char_p)(self._address_of)
        self._library = compiler.load(compiler.chosen().build(_LIBCUDA, {}, "-Wl,-soname,libcuda.so.1"))
        ctypes.c_void_p.in_dll(self._library, "look_up").value = ctypes.cast(self._look_up, ctypes.c_void_p).value

    def _address_of(self, name: bytes) -> int | None:
        return ctypes.cast(self._functions[name], ctypes.c_void_p).value if name in self._functions else None

    def _callback(self, name: str) -> Any:
        result_type, argument_types = _SIGNATURES[name]

        def call(*arguments: Any) -> int:
            assert self.driver is not None
            given = arguments[1:] if result_type else arguments
            succeeded, result = self.driver.call(name, *([_image_at(*given)] if name == "cuModuleLoadData" else given))
            if succeeded and result_type:
                arguments[0][0] = result
            return 0 if succeeded else 1

        place = [ctypes.POINTER(result_type)] if result_type else []
        return ctypes.CFUNCTYPE(_INT, *place, *argument_types)(call)
