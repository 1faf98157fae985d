"""The layout that docs/architecture.md describes."""

import ast
import re

from helpers import ROOT

SOURCES = {path.relative_to(ROOT / "hasgpu"): path.read_text() for path in (ROOT / "hasgpu").rglob("*.py")}
LAYERS = ["backend", "model", "search", "files", "reports", "study"]


def imported(text):
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from (f"{getattr(node, 'module', '')}.{alias.name}".strip(".") for alias in node.names)


def test_imports_run_one_way():
    for path, text in SOURCES.items():
        if path.parts[0] in LAYERS:
            used = {name.split(".")[1] for name in imported(text) if name.startswith("hasgpu.")}
            assert used <= {
                *LAYERS[: LAYERS.index(path.parts[0]) + 1],
                "errors",
                "limits",
                "messages",
                "settings",
                "console",
            }, path


def test_hydra_has_two_files_and_torchs_private_api_has_none():
    def users(pattern):
        return [path.name for path, text in SOURCES.items() if any(re.match(pattern, name) for name in imported(text))]

    assert sorted(users("hydra|omegaconf")) == ["launch.py", "own_configs.py"]
    private = re.compile(r"torch(\.\w+)*\._[a-zA-Z]|torch\.fx\.experimental")
    everything = [*ROOT.glob("hasgpu/**/*.py"), *ROOT.glob("experiments/**/*.py")]
    assert [path.name for path in everything if private.search(path.read_text())] == []
