"""A paper's figures and tables from a stored run, in a folder of their own."""

import functools
from pathlib import Path

import matplotlib

from hasgpu.backend.system import forks, resources
from hasgpu.errors import InputError, shown
from hasgpu.files import storage
from hasgpu.reports import data, figures, fitting, ranking, tables
from hasgpu.reports.statistics import compare, summarise
from hasgpu.search import methods
from hasgpu.settings import number
from hasgpu.study.outputs.stored import StoredResults
from hasgpu.study.store.folder import MANIFEST, Run

USUAL_WIDTH_IN = 3.5  # one of two columns
_WIDTH = number(2, 20)


class Chosen(StoredResults):
    """Some solvers, in an order and with labels."""

    def __init__(self, run: Run, solvers: list[str] | None, labels: dict[str, str], width_in: float) -> None:
        super().__init__(run)
        _WIDTH.check("--width", width_in)
        self._names, self._labels, self.width_in = solvers, labels, width_in
        there = list(dict.fromkeys(name for point in range(len(self.points)) for name in run.solvers_at(point)))
        for option, names in (("--solvers", solvers or []), ("--label", labels)):
            for name in (name for name in names if name not in there):
                if option == "--label" or name not in run.study.run.solvers:  # cm stands for all of its curves
                    raise InputError(f"{option} has {shown(name)}; the run's solvers are {', '.join(there)}.")
        shown_as = [self.label(name) for name in there]
        for label in (label for label in labels.values() if not label.strip() or shown_as.count(label) > 1):
            raise InputError(f"--label has {shown(label)}; each solver needs a label of its own.")

    def solvers(self, point: int) -> list[str]:
        there = super().solvers(point)
        wanted = methods.spelled_out(self._names or there, self.run.study.points[point].search)
        return [name for name in wanted if name in there]

    def label(self, solver: str) -> str:
        return self._labels.get(solver, solver)


def write(results: Chosen, target: Path) -> list[Path]:
    if (target / MANIFEST).exists():
        raise InputError(
            f"--to is {target}, which holds a run. Name another folder, so that its report stays as it is."
        )
    if (summary := summarise(results)).empty:
        raise InputError(f"{results.run.path} has no finished batch of these solvers yet.")
    ranked = ranking.rank(results, compare(results))
    frames = {"summary": summary, "ranking": ranked, "timings": data.timings(results)}
    frames["convergence"] = data.convergence(results)
    texts = {f"{name}.csv": tables.as_csv(results, frame) for name, frame in frames.items()}
    texts |= {
        "summary.tex": tables.summary_as_latex(results, summary),
        "ranking.tex": ranking.as_latex(results, ranked),
    }
    for name, text in texts.items():
        storage.write(target / name, text)

    drawings = figures.of_the_sweep(results, summary) + figures.of_a_point(results, summary, summary["point"].max())
    work = [
        functools.partial(figures.paint, target / "figures", functools.partial(fitting.fitted, each), dpi=300)
        for each in drawings
    ]
    with figures.in_our_style(), matplotlib.rc_context(fitting.RC):
        made = forks.side_by_side(work, resources.workers("auto"))
    return [*(target / name for name in texts), *(target / "figures" / f"{p.name}.pdf" for own in made for p in own)]
