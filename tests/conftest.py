import dataclasses
import os
import shutil
import tempfile

# Tests and the commands that they start share the cores, and a cache of compiled code that starts empty.
os.environ["OMP_NUM_THREADS"] = "1"
_CACHE = None if "PYTEST_XDIST_WORKER" in os.environ else tempfile.mkdtemp(prefix="hasgpu-tests-")
os.environ["HASGPU_CACHE_DIR"] = _CACHE or os.environ["HASGPU_CACHE_DIR"]

import pytest  # noqa: E402
import torch  # noqa: E402
from helpers import ROOT  # noqa: E402

from hasgpu import messages  # noqa: E402
from hasgpu.backend.compiler.cpu import compiler  # noqa: E402
from hasgpu.search.bound.quick import tuning  # noqa: E402
from hasgpu.search.bound.tuning import MOST_WORK  # noqa: E402

torch.set_num_threads(1)


def pytest_unconfigure():
    if _CACHE:
        shutil.rmtree(_CACHE, ignore_errors=True)


def pytest_collection_modifyitems(items):
    for item in items:
        if "gpu" in item.keywords and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip(reason="no GPU"))


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    messages._said.clear()


@pytest.fixture(autouse=True)
def shorter_search(request, monkeypatch):
    """The branch and price gets a small part of its work, unless the test is marked as needing it all."""
    if "all_work" not in request.keywords:
        for effort, work in {"normal": 1e5, "high": 3e5}.items():
            monkeypatch.setitem(MOST_WORK, effort, work)


@pytest.fixture
def without_figures(monkeypatch, tmp_path_factory):
    """Figures take most of a small study's time. The commands that a test starts go without them too."""
    monkeypatch.setattr("hasgpu.reports.figures.paint", lambda *_: [])
    (folder := tmp_path_factory.mktemp("site")).joinpath("sitecustomize.py").write_text(
        "import contextlib, sys, types\nnone = lambda *_: []\nsys.modules['hasgpu.reports.figures'] ="
        " types.SimpleNamespace(of_the_sweep=none, of_a_point=none, paint=none, in_our_style=contextlib.nullcontext)"
    )
    monkeypatch.setattr("helpers.PYTHONPATH", os.pathsep.join([str(ROOT), str(folder)]))


@pytest.fixture
def shorter_certificate(monkeypatch):
    """It takes the same steps, and fewer of them."""
    works = {"usual_work": 30_000, "least_work": 15_000, "most_work": 0, "work_in_crowds": 0}
    shorter = dataclasses.replace(tuning.EFFORTS["high"], **works, round_share=0.02)
    for efforts in (tuning.EFFORTS, tuning.OTHER_OBJECTIVES):
        monkeypatch.setitem(efforts, "high", shorter)


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    """An empty one, with nothing loaded. The search for a compiler, which would leave an entry, has been made."""
    compiler.fault()
    monkeypatch.setenv("HASGPU_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr("hasgpu.backend.compiler.kernels._loaded", {})
    return tmp_path / "cache"
