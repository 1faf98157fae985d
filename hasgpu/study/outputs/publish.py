"""Writes what people read in a run's folder."""

import functools
import itertools
import logging
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from hasgpu.backend.system import forks, resources
from hasgpu.files import storage
from hasgpu.reports import board, data, ranking, tables, terminal
from hasgpu.reports.answer import answer
from hasgpu.reports.board import Picture
from hasgpu.reports.progress import Progress, Status
from hasgpu.reports.statistics import compare, proven_gaps, summarise
from hasgpu.study.outputs.stored import StoredResults
from hasgpu.study.store.folder import DATA, TABLES, Run

log = logging.getLogger(__name__)

_Piece = Callable[[], list[Picture]]  # of a report: it writes its files
_Name = tuple[str, int]  # of a piece


def _keep_copies(folder: Path) -> None:
    """Of the tables that are about to change: someone may have published them."""
    copies = next(path for number in itertools.count(1) if not (path := folder / "replaced" / str(number)).exists())
    for name in TABLES:
        if (folder / name).is_file():
            with storage.replacing(copies / name) as temporary:
                shutil.copyfile(folder / name, temporary)
    log.info("The tables change. Those from before are kept in %s.", copies)


def _has_the_same_values(old: Path, new: Path) -> bool:
    """A table of an earlier release lacks the last columns."""
    with old.open("rb") as before, new.open("rb") as after:
        pairs = itertools.zip_longest(before, after, fillvalue=b"")
        return all(line == other or other.startswith(line.removesuffix(b"\n") + b",") for line, other in pairs)


def _write_tables(results: StoredResults, summary: pd.DataFrame, say: Callable[[str], None]) -> list[pd.DataFrame]:
    """Returns the comparisons and the ranking."""
    folder, comparisons = results.run.path, compare(results)
    ranked = ranking.rank(results, comparisons)
    with storage.replacing(table := folder / "results.csv") as temporary:
        tables.write_results(temporary, results)
        if table.is_file() and not _has_the_same_values(table, temporary):
            _keep_copies(folder)
    for name, frame in {"summary": summary, "comparisons": comparisons, "ranking": ranked}.items():
        storage.write(folder / f"{name}.csv", tables.as_csv(results, frame))
    storage.write(folder / "summary.tex", tables.summary_as_latex(results, summary))
    storage.write(folder / "ranking.tex", ranking.as_latex(results, ranked))
    say(terminal.text(results, summary, answer(results, summary, comparisons, proven_gaps(results))))
    for name, frame in zip(DATA, (data.timings(results), data.convergence(results)), strict=True):
        storage.write(folder / name, tables.as_csv(results, frame))
    return [comparisons, ranked]


def _say(text: str) -> None:
    print(text, flush=True)


def publish_tables(run: Run) -> None:
    """From the batches that have finished."""
    results = StoredResults(run)
    _write_tables(results, summarise(results), _say)


class Publisher:
    """A report is made in pieces, side by side. Those that show one point can be made once that has finished."""

    def __init__(self, run: Run, has_figures: bool) -> None:
        from hasgpu.reports import figures, page  # a run that was stopped does not wait for Matplotlib

        self._run, self._figures, self._page, self._has_figures = run, figures, page, has_figures
        self._early: StoredResults | None = None  # as the first finished point saw the run
        self._to_make: dict[_Name, _Piece] = {}
        self._made: dict[_Name, list[Picture]] = {}

    def _write_board(self, results: StoredResults, point: int, solvers: list[str]) -> list[Picture]:
        for solver in solvers:
            board.write_solver(self._run.path / "tensorboard", results, point, solver)
        return []

    def write_curves(self, since: float) -> None:
        """To TensorBoard, for each point that has stored a batch since that time."""
        run, results = self._run, StoredResults(self._run)
        for point in range(len(run.sources)):
            if any(run.batches.changed_since(point, solver, since) for solver in run.solvers_at(point)):
                self._write_board(results, point, results.common(point).solvers)

    def _painting(self, subject: str, drawings: list[Any]) -> dict[_Name, _Piece]:
        drawings = drawings if self._has_figures else []
        paint = functools.partial(self._figures.paint, self._run.path / "figures")
        return {(subject, number): functools.partial(paint, drawing) for number, drawing in enumerate(drawings)}

    def _pieces_at(self, results: StoredResults, rows: pd.DataFrame, is_last: bool) -> dict[_Name, _Piece]:
        """From one point's rows of the summary. Only the last point has figures of its own."""
        point = int(rows["point"].iloc[0])
        pieces = self._painting("point", self._figures.of_a_point(results, rows, point) if is_last else [])
        return pieces | {("board", point): functools.partial(self._write_board, results, point, list(rows["solver"]))}

    def point_finished(self, point: int) -> None:
        results = self._early = self._early or StoredResults(self._run)
        self._to_make |= self._pieces_at(results, summarise(results, [point]), point == len(results.points) - 1)

    def make_some(self, cores: int) -> bool:
        """A piece on each core. False if none is waiting."""
        if not (names := list(itertools.islice(self._to_make, cores))):
            return False
        with self._figures.in_our_style():
            made = forks.side_by_side([self._to_make.pop(name) for name in names], cores)
        self._made |= dict(zip(names, made, strict=True))
        return True

    def finish(self, say: Callable[[str], None] = _say) -> None:
        """`say` is given text for the terminal."""
        results, path = StoredResults(self._run), self._run.path
        if self._early and (self._early.has_bound, self._early.added_terms) != (results.has_bound, results.added_terms):
            self._made = {}  # a later point has changed what every point shows
        summary = summarise(results)
        pieces = self._painting("sweep", self._figures.of_the_sweep(results, summary))
        for point, rows in summary.groupby("point"):
            pieces |= self._pieces_at(results, rows, point == summary["point"].max())
        left = [name for name in reversed(pieces) if name not in self._made]  # the point's figures take longest
        work: list[Any] = [functools.partial(_write_tables, results, summary, say), *map(pieces.__getitem__, left)]
        with self._figures.in_our_style():
            (comparisons, ranked), *made = forks.side_by_side(work, resources.workers(self._run.study.run.workers))
        self._made |= dict(zip(left, made, strict=True))
        pictures = [picture for name in pieces for picture in self._made[name]]
        board.write_pictures(path / "tensorboard", pictures)
        storage.write(path / "report.html", self._page.render(results, summary, comparisons, ranked, pictures))
        folders = ["figures/", "tensorboard/"] if self._has_figures else ["tensorboard/"]
        say(f"\nOpen {path / 'report.html'}. Beside it: {', '.join([*TABLES, *DATA, *folders])}")


def publish(run: Run, has_figures: bool = True) -> None:
    with Progress(lambda: Status(1, None, "writing the report"), quiet_s=10):
        Publisher(run, has_figures).finish()
