"""Scalar loops, compiled as one program or in Numba's own way."""

import importlib.util
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from helpers import command

import hasgpu
from hasgpu.backend.compiler.loops import linking, scalar

LOOPS = """
from hasgpu.backend.compiler.loops.scalar import inlined, loop
@inlined
def third(value): return value / 3
@loop
def summed(values):
    total = 0.0
    for value in values: total += third(value)
    return total
@loop
def spread(values): return summed(values) - len(values) * third(values[0])
def program(values): return spread(values) * summed(values[1:])
"""


def loops(name):
    Path(f"{name}.py").write_text(LOOPS)
    spec = importlib.util.spec_from_file_location(name, Path(f"{name}.py").resolve())
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


@pytest.mark.parametrize("as_one", [True, False])
def test_both_ways_give_pythons_bits_also_from_the_cache(as_one, monkeypatch, own_cache):
    if not as_one:
        monkeypatch.setattr(scalar, "AS_A_PART", {})
        monkeypatch.setattr(scalar, "AS_AN_INLINED_PART", {})
        monkeypatch.setattr(scalar, "AS_A_PROGRAM", {})
    module, values = loops(f"loops_{as_one}"), np.random.default_rng(0).random(9)
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for _ in range(2):
        scalar._loaded.cache_clear()
        assert scalar.compiled(module.program, values)(values) == module.program(values)


@pytest.mark.skipif(not linking.AS_A_PROGRAM, reason="this version of Numba goes its own way")
def test_no_part_of_a_program_can_be_called_from_outside(monkeypatch):
    module = loops("loops")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    program = numba.njit(**linking.AS_A_PROGRAM)(module.program)
    program(np.ones(3))
    (code,) = program.inspect_llvm().values()
    exported = [line for line in code.splitlines() if line.startswith("define") and " internal " not in line]
    assert exported
    assert all("program" in line for line in exported)


@pytest.mark.slow
@pytest.mark.all_work  # as the script has
def test_the_real_bound_has_the_same_bits_in_numbas_own_way(tmp_path):
    Path("script.py").write_text(
        "import numba\nnumba.version_info = numba.version_info._replace(short=(9, 9))\nimport hasgpu\n"
        "from hasgpu.backend.compiler.loops import linking\nassert not linking.AS_A_PROGRAM\n"
        "print(hasgpu.lower_bound(hasgpu.draw_scenarios(3, devices=9, deadline_s=[1, 2])).tolist())"
    )
    expected = hasgpu.lower_bound(hasgpu.draw_scenarios(3, devices=9, deadline_s=[1, 2])).tolist()
    assert str(expected) in command("script", env={"HASGPU_CACHE_DIR": str(tmp_path / "cache")})
