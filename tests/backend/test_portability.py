"""Other Pythons, systems and compilers."""

import ast
import os
import shlex
import shutil
import sys
from pathlib import Path

import pytest
import torch
from helpers import ROOT, SHORT, rows, run, same, uneven

import hasgpu
from hasgpu.backend import engines
from hasgpu.backend.compiler import kernels
from hasgpu.backend.compiler.cpu import compiler, kernel
from hasgpu.backend.cpu_engine import CompiledForCpu
from hasgpu.backend.system import cache, forks
from hasgpu.search.methods import SOLVERS
from hasgpu.search.settings import SearchSettings

COMPILED = "compile=true", "scenario.tasks=1", "search.population=16"
EVERYWHERE = {  # by Python's manual, on Linux, macOS and Windows
    "os": "O_RDONLY O_WRONLY PathLike chdir cpu_count devnull dup dup2 _exit environ fstat fsync get_exec_path"
    " getcwd getpid listdir name open path strerror utime",
    "signal": "SIGINT SIGTERM signal strsignal",
}
NOT_EVERYWHERE = ["os.memfd_create", "os.sched_getaffinity", "os.getuid"]
BEHIND_OS_FORK = ROOT / "hasgpu/backend/system/forks.py"


def test_every_call_to_the_system_is_on_all_of_them_or_has_a_test_below():
    trees = [ast.parse(path.read_text()) for path in ROOT.glob("hasgpu/**/*.py") if path != BEHIND_OS_FORK]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    used = {
        f"{n.value.id}.{n.attr}"
        for n in nodes
        if isinstance(n, ast.Attribute) and getattr(n.value, "id", "") in EVERYWHERE
    }
    assert used - {f"{module}.{name}" for module in EVERYWHERE for name in EVERYWHERE[module].split()} == set(
        NOT_EVERYWHERE
    )
    imported = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    imported |= {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert not imported & {"fcntl", "resource", "pwd", "grp", "termios", "pty", "posix"}


class Without:
    """A module as hasgpu sees it. The libraries that it uses know that this is Linux, and keep the whole one."""

    def __init__(self, module, name):
        self._module, self._name = module, name

    def __getattr__(self, name):
        if name == self._name:
            raise AttributeError(name)
        return getattr(self._module, name)


@pytest.mark.parametrize("missing", [*NOT_EVERYWHERE, "torch.distributed", "/proc"])
def test_a_compiled_run_has_the_same_rows_without(missing, monkeypatch, without_figures, caplog):
    expected = rows(run(*COMPILED, "output_dir=whole") / "results.csv")
    shutil.copytree(cache.folder(), "cache/user", ignore=shutil.ignore_patterns(".*"))  # where no user has a number
    monkeypatch.setattr(kernels, "_loaded", {})
    if missing == "torch.distributed":
        monkeypatch.setitem(sys.modules, "torch.distributed", None)
        monkeypatch.setattr(torch, "distributed", None)
    elif missing == "/proc":
        for module in ("system.resources", "system.hardware", "compiler.cpu.compiler"):
            monkeypatch.setattr(
                f"hasgpu.backend.{module}.Path", lambda *parts: Path(str(Path(*parts)).replace("/proc", "/no"))
            )
        monkeypatch.setattr("hasgpu.backend.system.resources._MEMBERSHIP", Path("/no/cgroup"))
    else:
        if missing == "os.getuid":
            monkeypatch.setenv("HASGPU_CACHE_DIR", str(Path("cache").resolve()))
        for module in [each for name, each in sys.modules.items() if name.startswith("hasgpu.")]:
            if getattr(module, "os", None) is os:
                monkeypatch.setattr(module, "os", Without(os, missing.partition(".")[2]))
    path = run(*COMPILED)
    assert rows(path / "results.csv") == expected and not caplog.text
    assert '"ran": "compiled"' in (path / "run.json").read_text()
    assert f'"compiler": "{compiler.chosen().name}"' in (path / "run.json").read_text()


@pytest.mark.slow
def test_without_fork_workers_are_spawned_and_the_report_is_whole(monkeypatch, caplog):
    expected = rows(run("output_dir=forked", "workers=2") / "results.csv")
    monkeypatch.setattr(forks, "os", Without(os, "fork"))
    assert rows(run("workers=2") / "results.csv") == expected and not caplog.text
    figures = [{path.name: path.read_bytes() for path in Path(each, "figures").iterdir()} for each in ("forked", "run")]
    differing = {name for name, _ in figures[0].items() ^ figures[1].items()}
    assert differing <= {"cost_vs_time.pdf", "cost_vs_time.png"}  # which show measured times
    assert figures[0].keys() == figures[1].keys() and "cost.pdf" in figures[0]


def test_where_the_temporary_folder_runs_no_code_the_cache_folder_does(monkeypatch):
    def load(path, real=compiler.ctypes.CDLL):
        if not path.startswith(str(cache.folder())):
            raise OSError("failed to map segment from shared object")
        return real(path)

    monkeypatch.setattr(compiler.ctypes, "CDLL", load)
    assert compiler.load(compiler.chosen().build('extern "C" int run() { return 7; }', {})).run() == 7


@pytest.fixture
def on_the_path(monkeypatch):
    """Puts compilers of any name and version there, and no others. They are all the real one."""
    real, path = shlex.join(compiler.chosen().command), os.environ["PATH"]
    monkeypatch.setattr(compiler, "_search", compiler.functools.cache(compiler._search.__wrapped__))
    monkeypatch.setattr(compiler.os, "get_exec_path", lambda *_: [str(Path("bin").resolve())])
    monkeypatch.delenv("CXX", raising=False)
    Path("bin").mkdir()

    def put(name, macros, links=True):
        query = f'case "$*" in *-dM*) printf "{macros}"; exit;; esac'
        Path("bin", name).write_text(f'#!/bin/sh\n{query}\nPATH="{path}" exec {real if links else "false"} "$@"\n')
        Path("bin", name).chmod(0o755)

    return put


def gcc(major):
    return f"#define __GNUC__ {major}\\n#define __GNUC_MINOR__ 5\\n"


def test_the_newest_compiler_that_works_is_taken(on_the_path, caplog):
    on_the_path("g++", gcc(8))
    on_the_path("g++-14", gcc(14), links=False)
    on_the_path("x86_64-conda-linux-gnu-g++", gcc(12))
    on_the_path("clang++-10", "#define __clang__ 1\\n#define __clang_major__ 10\\n")
    on_the_path("g++filt", gcc(99))
    assert engines.should_compile(True, True, torch.device("cpu"))
    assert compiler.chosen().name == "g++ 12.5" and not caplog.text


def test_an_old_compiler_is_named_once_with_the_way_to_another(on_the_path, caplog):
    on_the_path("g++", gcc(8))
    for _ in range(2):
        assert engines.should_compile("auto", True, torch.device("cpu"))
    assert caplog.text.count("Warning: g++ 8.5 is old") == 1 and "conda install" in caplog.text


@pytest.mark.parametrize("command", ["clang++", "g++ -march=x86-64"])
@pytest.mark.slow
def test_every_compiler_and_processor_gives_the_same_decisions(command):
    if not shutil.which(command.split()[0]) or ("x86" in command and "__x86_64__" not in compiler.chosen().macros):
        pytest.skip(f"{command} does not run here")
    other = compiler.compiler_of(*command.split())
    settings = SearchSettings.with_defaults(SHORT | {"population": 16, "ga_iterations": 200, "pso_iterations": 200})
    for solver, scenario in (
        ("has", hasgpu.draw_scenarios(2, access="noma", tasks=2)),
        ("structured", uneven(0, 2, 7)),
    ):
        ours, theirs = (
            SOLVERS[solver].run(scenario, settings, 0, CompiledForCpu(1, kernel.target(each)))
            for each in (compiler.chosen(), other)
        )
        assert same(ours.decision, theirs.decision)
