"""Every use of torch's private API. tests/test_cuda.py fails when torch changes one."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from hasgpu.backend.signature import CompileError, Slot

OPTIONS = {
    "deterministic": True,  # no kernel is chosen by timing it
    "split_reductions": False,  # else the order of a sum would follow from the batch
    "assert_indirect_indexing": False,  # every index is in range by construction
    "realize_opcount_threshold": 400,  # long fused loops, not buffers between short ones
    "realize_reads_threshold": 60,
    "realize_acc_reads_threshold": 60,
    "comprehensive_padding": False,
    "graph_partition": False,
    "size_asserts": False,
    "alignment_asserts": False,
}
# Code is generated for these sizes, whatever the first batch is, so that it rounds the same for all.
_TYPICAL_DROPS, _TYPICAL_ROWS = 256, 35
_INDEXED = 2**31  # elements, by the generated code's 32 bits
_MOST_INLINED = 300  # operations in one expression, counting each use


def _any_size(slots: list[Slot], hardware: torch.device) -> tuple[Any, list[Tensor]]:
    from torch._dynamo.source import ConstantSource
    from torch._subclasses.fake_tensor import FakeTensorMode
    from torch.fx.experimental.symbolic_shapes import DimDynamic, ShapeEnv

    sizes = ShapeEnv(duck_shape=False)

    def free(name: str, typical: int) -> Any:
        return sizes.create_symintnode(
            sizes.create_symbol(typical, ConstantSource(name), DimDynamic.DYNAMIC), hint=typical
        )

    drops, mode = free("drops", _TYPICAL_DROPS), FakeTensorMode(shape_env=sizes, allow_non_fake_inputs=True)
    shapes = [
        (drops, slot.tasks, free(f"rows{n}", _TYPICAL_ROWS) if slot.rows > 1 else 1, slot.lanes) if slot.tasks else ()
        for n, slot in enumerate(slots)
    ]
    with mode:
        return mode, [torch.empty(s, dtype=slot.dtype, device=hardware) for s, slot in zip(shapes, slots, strict=True)]


def _free_sizes(inputs: Sequence[Tensor]) -> list[Any]:
    """Generated code takes these before the tensors."""
    shaped = [values for values in inputs if values.dim()]
    return [shaped[0].shape[0], *(values.shape[2] for values in shaped if values.shape[2] != 1)]


def _lowering(*arguments: Any, **options: Any) -> Any:
    """Inductor expands an expression anew at each use, so a chain of clamps takes exponential time to compile.

    Its own limit counts distinct operations. This one counts uses, and stores the values that pass it.
    """
    from torch._inductor import ir
    from torch._inductor.graph import GraphLowering

    def is_inlined(value: Any) -> bool:
        while isinstance(value, ir.MutableBox | ir.BaseView):
            value = value.data
        return isinstance(value, ir.Pointwise)

    sizes: dict[torch.fx.Node, int] = {}

    class Bounded(GraphLowering):
        def run_node(self, n: torch.fx.Node) -> Any:
            used: list[torch.fx.Node] = []
            torch.fx.map_arg((n.args, n.kwargs), used.append)
            sizes[n] = 1 + sum(sizes[each] for each in used if is_inlined(self.env[each]))
            result: Any = super().run_node(n)
            if sizes[n] > _MOST_INLINED and is_inlined(result):
                result.realize()
            return result

    return Bounded(*arguments, **options)


def generate(flat: Callable[..., list[Tensor]], slots: list[Slot], hardware: torch.device) -> tuple[str, str]:
    """A module whose `call` does what `flat` does, and the condition on the inputs under which it is right."""
    from torch._dispatch.python import enable_python_dispatcher
    from torch._inductor import config, list_options
    from torch._inductor.debug import DebugContext
    from torch._inductor.decomposition import select_decomp_table
    from torch._inductor.virtualized import V
    from torch.fx.experimental.proxy_tensor import make_fx

    if unknown := sorted(set(OPTIONS) - set(list_options())):
        raise CompileError(f"the Inductor of torch {torch.__version__} has no option {', '.join(unknown)}")
    mode, inputs = _any_size(slots, hardware)
    with config.patch(OPTIONS), torch.no_grad(), enable_python_dispatcher():
        sizes = _free_sizes(inputs)
        tracer = make_fx(lambda *given: flat(*given[len(sizes) :]), select_decomp_table(), tracing_mode="symbolic")
        traced = tracer(*sizes, *inputs)
        traced.graph.eliminate_dead_code()
        for values in (node.meta.get("val") for node in traced.graph.nodes):
            if isinstance(values, Tensor) and not values.numel() < _INDEXED:  # asking adds it to the condition
                raise CompileError("a tensor of the step is too large to index")
        graph = _lowering(traced, [*sizes, *inputs], shape_env=mode.shape_env, is_inference=True)
        with (
            V.set_fake_mode(mode),
            V.set_graph_handler(graph),
            V.set_extern_kernel_nodes([]),
            V.set_debug_handler(DebugContext()),
        ):
            graph.run(*sizes, *inputs)
            source = graph.codegen()[0].value
    if graph.constants:
        raise CompileError("the step makes a tensor from numbers; pass it in with the constants")
    return source, mode.shape_env.produce_guards_expression(inputs) or "True"


def run(call: Callable[[list[Any]], Sequence[Tensor]], inputs: list[Tensor]) -> list[Tensor]:
    """A generated module's `call` assumes that its inputs are contiguous and aligned."""
    inputs = [values.contiguous() for values in inputs]
    return list(call([*_free_sizes(inputs), *(v.clone() if v.data_ptr() % 16 else v for v in inputs)]))


def holds(condition: str, inputs: Sequence[Tensor]) -> bool:
    from torch.fx.experimental.symbolic_shapes import SYMPY_INTERP

    return bool(eval(condition, dict(SYMPY_INTERP), {"L": {f"t{n}": values for n, values in enumerate(inputs)}}))


def load(source: str, folder: str) -> Callable[[list[Tensor]], Sequence[Tensor]]:
    """Triton keeps its binaries in the folder."""
    from torch._inductor.codecache import PyCodeCache
    from torch._inductor.runtime.cache_dir_utils import temporary_cache_dir

    with temporary_cache_dir(folder):
        call: Callable[[list[Tensor]], Sequence[Tensor]] = PyCodeCache.load(source).call
    return call


def who_answers_for_the_gpu() -> tuple[Any, ...]:
    """What Inductor asks for the GPU's properties. `make gpu-check` stands in for them."""
    from torch._dynamo.device_interface import CudaInterface

    return CudaInterface, CudaInterface.Worker


@contextlib.contextmanager
def each_launch(note: Callable[[Any, Any], None]) -> Iterator[None]:
    """Calls `note(operator, result)` for each eager operation that would launch a kernel on a GPU."""
    from torch.utils._python_dispatch import TorchDispatchMode

    class Noting(TorchDispatchMode):
        def __torch_dispatch__(self, operator: Any, _: Any, arguments: Any = (), options: Any = None) -> Any:
            result = operator(*arguments, **options or {})
            if not operator.is_view and "empty" not in operator.__name__:
                note(operator, result)
            return result

    with Noting():
        yield
