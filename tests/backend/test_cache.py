"""Stored compiled code."""

import errno
import os
import shutil
import time
from pathlib import Path

import pytest
import torch
from helpers import ROOT, command, start

import hasgpu
from hasgpu.backend.compiler import kernels, tracing
from hasgpu.backend.compiler.cpu import compiler, source
from hasgpu.backend.cpu_engine import CompiledForCpu
from hasgpu.backend.system import cache
from hasgpu.model import radio

SCRIPT = """
import hasgpu
scenario = hasgpu.draw_scenarios(devices=3, small_cells=2, tasks=1)
decision = hasgpu.solve(scenario, "cm").decision
print(hasgpu.population_fitness(scenario, compile=True)(decision._map(lambda v: v[:, None])).item())
print(hasgpu.evaluate(scenario, decision).fitness.item())
"""


def fitness():
    """Compiled, as a new process would compute it, and in float64."""
    kernels._loaded.clear()
    printed = []
    exec(SCRIPT, {"print": printed.append})
    assert printed[0] == pytest.approx(printed[1], rel=1e-5)
    return printed[0]


@pytest.fixture
def builds(own_cache, monkeypatch):
    printed, print_source = [], source.source
    monkeypatch.setattr(source, "source", lambda program: printed.append(program.name) or print_source(program))
    return printed


def entries(folder):
    return sorted(folder.rglob("*.compiled"))


def test_a_second_run_builds_nothing_and_the_folder_is_private(builds, own_cache):
    assert fitness() == fitness() and len(builds) == 1
    (entry,) = entries(own_cache)
    assert entry.parent.stat().st_mode & 0o777 == 0o700


def test_another_compiler_or_processor_gets_other_code(builds, monkeypatch):
    fitness()
    other = compiler.chosen()._replace(macros=compiler.chosen().macros | {"__AVX9__": "1"})
    monkeypatch.setattr(compiler, "chosen", lambda: other)
    assert fitness() and len(builds) == 2


def _reads_its_constant_in_a_way_that_no_name_shows(x):
    from os import environ

    return x * float(environ["FACTOR"])


def test_the_key_is_what_was_traced(builds, monkeypatch):
    for factor in ("2", "3", "2"):
        monkeypatch.setenv("FACTOR", factor)
        found = CompiledForCpu(1).call(_reads_its_constant_in_a_way_that_no_name_shows, torch.ones(1, 1, 2, 2))
        assert (found == float(factor)).all()
    assert len(builds) == 2


def test_a_function_that_has_not_changed_is_not_traced_again(monkeypatch):
    fitness()
    monkeypatch.setattr(tracing, "_trace", None)
    assert fitness()


def test_an_equation_that_is_changed_in_memory_is_used(builds, monkeypatch):
    before = fitness()
    monkeypatch.setattr(radio, "LN2", 1.0)
    assert fitness() != before and len(builds) == 2


@pytest.mark.slow
def test_an_equation_that_is_edited_is_used_and_two_jobs_fill_one_cache(own_cache):
    for name in ("hasgpu", "conf"):
        shutil.copytree(ROOT / name, name)
    Path("script.py").write_text(SCRIPT)
    first, second = (process.communicate()[0].split() for process in [start("script"), start("script")])
    assert first == second and len(entries(own_cache)) == 2  # the kernel, and the test of the compiler
    equations = Path("hasgpu/model/fitness.py")
    edited = equations.read_text().replace("uplink_j=power_w *", "uplink_j=FACTOR * power_w *")
    equations.write_text(edited.replace("    upload_s = ", "    from constants import FACTOR\n\n    upload_s = "))
    seen = [float(first[0])]
    for factor in (3, 20):
        Path("constants.py").write_text(f"FACTOR = {factor}")
        compiled, exact = map(float, command("script").split()[:2])
        assert compiled == pytest.approx(exact, rel=1e-5) and compiled != pytest.approx(seen[-1], rel=1e-3)
        seen.append(compiled)


@pytest.mark.parametrize(
    "damage", [lambda b: b[:500], lambda b: b"", lambda b: b[:999] + bytes([b[999] ^ 1]) + b[1000:]]
)
def test_a_damaged_entry_is_built_again(builds, own_cache, damage):
    expected = fitness()
    (entry,) = entries(own_cache)
    entry.write_bytes(damage(entry.read_bytes()))
    assert fitness() == fitness() == expected and len(builds) == 2


@pytest.mark.parametrize("number", [errno.EROFS, errno.ENOSPC])
def test_a_read_only_or_full_cache_only_costs_time(own_cache, monkeypatch, caplog, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(Path, "write_bytes", refuse)
    assert fitness() == fitness() and not entries(own_cache)
    assert caplog.text.count("Compiled code is not kept") == 1 and "HASGPU_CACHE_DIR" in caplog.text


def test_a_folder_that_others_can_write_is_not_read(builds, caplog):
    fitness()
    cache.folder().chmod(0o777)
    assert fitness() and len(builds) == 2 and "private to you" in caplog.text


def test_old_entries_are_pruned_and_nothing_else(own_cache):
    old, recent, foreign = (cache.folder() / name for name in ("a.compiled", "b.compiled", "notes.txt"))
    for path, days in ((old, 40), (recent, 3), (foreign, 40)):
        path.write_text("x")
        os.utime(path, (time.time() - days * 86_400,) * 2)
    fitness()
    assert [path.exists() for path in (old, recent, foreign)] == [False, True, True]


@pytest.mark.slow
def test_the_bound_is_loaded_and_not_compiled_again():
    expected = hasgpu.lower_bound(hasgpu.draw_scenarios(devices=3))
    Path("script.py").write_text(
        "import hasgpu, numba.core.compiler\nnumba.core.compiler.compile_extra = None\n"
        "print(repr(hasgpu.lower_bound(hasgpu.draw_scenarios(devices=3)).item()))"
    )
    assert torch.equal(expected, expected.new_tensor([float(command("script"))]))
