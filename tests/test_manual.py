"""The manual's examples run, and its links lead somewhere."""

import inspect
import re
import shlex
from pathlib import Path

import pytest
from helpers import ROOT, command, rows

import hasgpu

PAGES = {path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[ROOT / "docs" / page], re.DOTALL)


def anchors(text):
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in re.findall(r"(?m)^#+ (.*)", text)}


def test_every_link_leads_somewhere():
    for page, text in PAGES.items():
        for file, anchor in re.findall(r"\]\((?!http)([^)# ]*)#?([^) ]*)\)", text):
            target = (page.parent / file).resolve() if file else page
            assert target.exists() and (not anchor or anchor in anchors(PAGES[target])), (page.name, file, anchor)


@pytest.mark.parametrize(
    "name", sorted(set(hasgpu.__all__) - {"InputError", "Scenario", "Decision", "Outcome", "Solution"})
)
def test_each_public_function_has_its_arguments_in_the_reference(name):
    (written,) = re.findall(rf"(?m)^### `{name}\((.*)\)`$", PAGES[ROOT / "docs/python.md"])
    arguments = [each.partition("=")[0].strip("* ") for each in written.split(",") if each.strip() != "*"]
    assert arguments == list(inspect.signature(getattr(hasgpu, name)).parameters)


@pytest.mark.slow
def test_the_tutorial_ends_with_a_figure_of_ones_own_method():
    for name, code in zip(("first.py", "mine.py"), blocks("tutorial.md", "python"), strict=True):
        Path(name).write_text(code, encoding="utf-8")
    assert "No decision costs less than" in command("first")
    said = [command(*shlex.split(line.replace("\\\n", ""))[2:]) for line in blocks("tutorial.md", "sh")]
    assert "mine.strongest ranks" in said[0] and "Warning" not in "".join(said)
    assert [row["solver"] for row in rows("paper/summary.csv")[:3]] == ["HAS", "Ours", "structured"]
    assert Path("paper/figures/cost_vs_devices.pdf").exists()
