"""Has Numba optimise a function and all that it calls once, as one program.

Left alone, Numba optimises each function and generates its machine code again inside every caller, which for a deep
chain of calls takes most of the time. And it keeps each one callable from outside, so a call must pass every field of
every tuple, used or not. This file rests on Numba's internals, so other versions of Numba go their own, slower way.
"""

import graphlib
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_TESTED = (0, 61) <= numba.version_info.short <= (0, 68)


class _NoEnvironment:
    def set_env(self, _name: str, _environment: Any) -> None:
        """Only machine code has a place for one."""


class _Part(JITCodeLibrary):
    """Only ever linked into a program, and never run alone. So it only notes what it calls."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.callees: list[JITCodeLibrary] = []

    def add_linking_library(self, library: JITCodeLibrary) -> None:
        self.callees.append(library)

    @property
    def codegen(self) -> Any:
        return _NoEnvironment() if self._finalized else self._codegen

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, _name: str) -> int:
        self._ensure_finalized()
        return 0


class _InlinedPart(_Part):
    """Numba's own option for this is inherited, so what both kinds of part call would be compiled twice."""

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration:
                function.attributes.add("alwaysinline")
        super().add_ir_module(module)


def _callers_first(libraries: list[JITCodeLibrary]) -> list[JITCodeLibrary]:
    """With all that they call. The linker leaves out a function that nothing before it has called."""
    order, found = graphlib.TopologicalSorter[JITCodeLibrary](), list(dict.fromkeys(libraries))
    for library in found:  # which grows
        order.add(library)
        for callee in getattr(library, "callees", ()):
            order.add(callee, library)
            if callee not in found:
                found.append(callee)
    return list(order.static_order())


class _Program(JITCodeLibrary):
    def finalize(self) -> None:
        self._linking_libraries = _callers_first(self._linking_libraries)
        for library in self._linking_libraries:
            library._ensure_finalized()
        super().finalize()

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:  # it was linked in
                function.linkage = llvm.Linkage.internal
        super()._optimize_final_module()


def _compiling_into(library: type[JITCodeLibrary]) -> dict[str, Any]:
    class Pipeline(Compiler):
        def compile_extra(self, function: Any) -> Any:
            self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            return super().compile_extra(function)

    return {"pipeline_class": Pipeline} if _TESTED else {}


# Options of Numba's decorators.
AS_A_PROGRAM = _compiling_into(_Program)
AS_A_PART = _compiling_into(_Part) or {"forceinline": False}
AS_AN_INLINED_PART = _compiling_into(_InlinedPart) or {"forceinline": True}
