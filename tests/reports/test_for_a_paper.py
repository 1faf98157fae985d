"""Times, figures and tables for a paper, and a report that cannot be misread."""

import re
import sys
from pathlib import Path

import matplotlib.text
import numpy as np
import pytest
from helpers import SMALL, command, contents, rows, run

import hasgpu
from hasgpu.backend import stopwatch
from hasgpu.reports import figures, statistics
from hasgpu.study.outputs import paper
from hasgpu.study.store import folder

BASE = [*SMALL, "figures=false", "workers=1"]
LABEL = r"=_Ours: 5% & <b> $x$ \o"


@pytest.fixture
def mine(monkeypatch, tmp_path):
    """It computes all locally. On the clock that it is given, that takes 6 s, beside 100 s of preparing code."""
    Path("slow.py").write_text(
        "import hasgpu\nfrom hasgpu.backend import stopwatch\nclock = [0.0]\n"
        "def local(scenario, seed):\n    clock[0] += 6\n    with stopwatch.paused():\n        clock[0] += 100\n"
        "    return hasgpu.solve(scenario, 'cmt').decision\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "slow", raising=False)
    return __import__("slow")


def test_times_are_for_each_drop_without_compiling_and_stay_out_of_the_results(mine, monkeypatch):
    monkeypatch.setattr(stopwatch, "time", type("Clock", (), {"perf_counter": lambda: mine.clock[0]}))
    run("solvers=[slow.local,cmt]", "drops=6", "batch_size=3", base=BASE)
    own, other = rows("run/timings.csv")
    assert float(own["seconds_per_drop"]) == pytest.approx(2) and float(other["seconds_per_drop"]) == 0
    assert (own["drops"], own["drops_in_a_batch"]) == ("6", "3") and own["hardware"] in Path(
        "run/ranking.tex"
    ).read_text()
    assert rows("run/ranking.csv")[0]["seconds_per_drop"] == own["seconds_per_drop"]
    assert "second" not in Path("run/results.csv").read_text()


@pytest.mark.slow
def test_the_headline_says_where_the_users_solver_stands_and_no_column_flatters_it(mine, capsys):
    run("solvers=[cm-1,slow.local]", "drops=3", "lower_bound=true", "search.gap=1", base=BASE)
    page, (best, own) = Path("run/report.html").read_text(), rows("run/summary.csv")
    ratio = float(own["cost_mean"]) / float(best["cost_mean"])
    headline = f"slow.local ranks 2 of 2, and costs {ratio:.3g} times the best."
    assert f"<h1>{headline}" in page and headline in capsys.readouterr().out
    assert "cheaper than slow.local (% of drops)" in page and "wins" not in page.lower()
    assert "undecided: about 6 drops would decide" in page and "about 6 would decide" in page
    assert float(own["gap_mean"]) > 1 > float(own["proven_gap_mean"])
    assert f"{100 * float(own['gap_mean']):.0f} ±" not in page
    assert page.count(f">{100 * float(own['proven_gap_mean']):.2f}") == 2


def test_p_is_corrected_over_the_pairs_that_the_ranking_tests():
    run("solvers=[cm,cmt]", "drops=9", "search.cm_band_shares=[0.2,0.4,0.5,0.6,0.7,0.8,1]", base=BASE)
    pairs = rows("run/comparisons.csv")
    claimed = [pair for pair in pairs if pair["claimed_holm_p"]]
    assert (len(pairs), len(claimed)) == (28, 12) and min(float(pair["holm_p"]) for pair in pairs) > 0.05
    assert {float(pair["claimed_holm_p"]) for pair in claimed} == {12 * 2 / 2**9}
    assert "undecided" not in Path("run/report.html").read_text()


def test_so_many_drops_do_decide():
    needed = statistics.drops_to_decide(-np.arange(1.0, 9), 16)
    assert [16 * statistics.wilcoxon_p(np.arange(1.0, n + 1)) < 0.05 for n in (needed - 1, needed)] == [False, True]
    mixed = np.random.default_rng(0).normal(0.1, 1, 60)
    repeats = statistics.drops_to_decide(mixed, 3) / len(mixed)
    fewer, more = (3 * statistics.wilcoxon_p(np.tile(mixed, round(repeats * share))) for share in (0.6, 1.5))
    assert more < 0.05 < fewer and np.isnan(statistics.drops_to_decide(np.zeros(4), 1))


@pytest.mark.parametrize(
    "width_in", [3.5, pytest.param(2.2, marks=pytest.mark.slow), pytest.param(7, marks=pytest.mark.slow)]
)
def test_a_papers_figures_have_the_width_legible_type_and_nothing_cut_off(width_in, monkeypatch):
    run("solvers=[has,cmt,cm]", "+sweep={scenario:{devices:[3,5]}}", "drops=2", base=BASE)
    seen = {}

    def look(_, drawing, dpi):
        for name, _, figure in drawing():
            figure.draw_without_rendering()
            seen[name], box = figure, figure.get_tightbbox()
            assert figure.get_figwidth() == width_in and box.x0 > -0.02 and box.x1 < width_in + 0.02, name
            assert box.y0 > -0.02 and box.y1 < figure.get_figheight() + 0.02, name
            assert min(each.get_fontsize() for each in figure.findobj(matplotlib.text.Text)) >= 8, name
        return []

    monkeypatch.setattr(figures, "paint", look)
    monkeypatch.setattr(paper.resources, "workers", lambda _: 1)
    paper.write(paper.Chosen(folder.open_run("run"), ["cm", "has"], {"has": LABEL}, width_in), Path("paper"))
    names = [text.get_text() for text in seen["cost_vs_devices"].legends[0].get_texts()]
    assert names == ["cm-0.25", "cm-0.5", "cm-0.75", "cm-1", LABEL] and len(seen) > 10
    assert len({line.get_marker() for line in seen["cost_vs_devices"].axes[0].lines}) == 5
    assert rows("paper/summary.csv")[-1]["solver"] == f"'{LABEL}"
    assert (
        r"=\_Ours: 5\% \& \textless{}b\textgreater{} \$x\$ \textbackslash{}o" in Path("paper/ranking.tex").read_text()
    )
    assert "cmt" not in Path("paper/summary.tex").read_text()


def test_bad_choices_for_a_paper_are_refused():
    stored = folder.open_run(run(base=BASE))
    for arguments, message in [
        ((["hgp"], {}, 3.5), "--solvers has 'hgp'; the run's solvers are has, cmt"),
        ((None, {"mine": "Ours"}, 3.5), "--label has 'mine'"),
        ((None, {"has": "cmt"}, 3.5), "a label of its own"),
        ((None, {}, 89), "--width is 89"),
    ]:
        with pytest.raises(hasgpu.InputError, match=message):
            paper.Chosen(stored, *arguments)
    with pytest.raises(hasgpu.InputError, match="holds a run"):
        paper.write(paper.Chosen(stored, None, {}, 3.5), Path("run"))


@pytest.mark.slow
def test_the_command_leaves_the_runs_own_report_alone():
    before = contents(run(base=BASE))
    command("hasgpu.report", "run", "--to", "paper", "--solvers", "cmt,has", "--label", "has=Ours", "--width", 3)
    assert contents("run") == before and [row["solver"] for row in rows("paper/summary.csv")] == ["cmt", "Ours"]
    assert re.search(rb"/MediaBox \[ 0 0 216 ", Path("paper/figures/cost.pdf").read_bytes())
    assert "need --to" in command("hasgpu.report", "run", "--width", 3, status=2)
