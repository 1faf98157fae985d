"""Inductor's generated module, without the parts that need a GPU."""

import ast
import importlib.util
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple


class TritonKernel(NamedTuple):
    function: Any
    meta: dict[str, Any]
    blocks: dict[str, int]


class _NoTuning:
    """Stands in for Inductor's decorators, which choose block sizes on the GPU."""

    def __getattr__(self, _kind: str) -> Callable[..., Any]:
        def options(triton_meta: dict[str, Any], **_: Any) -> Callable[[Any], TritonKernel]:
            sizes = {"XBLOCK": 256, "YBLOCK": 4, "ZBLOCK": 2, "R0_BLOCK": 4, "R1_BLOCK": 4}
            return lambda function: TritonKernel(
                function, triton_meta, {n: sizes[n] for n in function.arg_names if n in sizes}
            )

        return options


def _imported(path: Path, text: str, **names: Any) -> Any:
    """Triton reads a kernel's source from its file."""
    path.write_text(text)
    spec = importlib.util.spec_from_file_location(path.stem, path)
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    vars(module).update(names)
    spec.loader.exec_module(module)
    return module


def kernels_of(source: str, folder: Path, **replaced: Any) -> dict[str, TritonKernel]:
    kernels = {}
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "async_compile.triton":
            name, text = map(ast.literal_eval, node.args[:2])
            text = text.replace("triton_helpers.set_driver_to_gpu()", "").replace("@triton_heuristics.", "@no_tuning.")
            module = _imported(folder / f"{name}.py", text, no_tuning=_NoTuning())
            vars(module).update(replaced)
            kernels[name] = getattr(module, name)
    return kernels


def call_on_cpu(source: str, folder: Path, launchers: dict[str, Any]) -> Any:
    source = re.sub(
        r"async_compile\.triton\('(\w+)', '''.*?''', device_str='cuda'\)", r"launchers['\1']", source, flags=re.DOTALL
    )
    for on_gpu, on_cpu in (
        (r"empty_strided_cuda\(", "empty_strided_cpu("),
        (r"torch\.cuda\._DeviceGuard\(0\)", "torch.no_grad()"),
        (r"torch\.cuda\.set_device\(0\)|get_raw_stream\(0\)", "None"),
        (r"device\(type='cuda', index=0\)", "device('cpu')"),
    ):
        source = re.sub(on_gpu, on_cpu, source)
    return _imported(folder / "wrapper.py", source, launchers=launchers).call
