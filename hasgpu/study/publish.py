"""Writes what people read in a run's folder."""

import filecmp
import itertools
import logging
import shutil
from pathlib import Path

import pandas as pd

from hasgpu.backend import resources
from hasgpu.files import storage
from hasgpu.reports import board, tables
from hasgpu.reports.painters import Painters
from hasgpu.reports.progress import Progress, Status
from hasgpu.reports.statistics import compare, summarise
from hasgpu.search.solvers import SEARCHES
from hasgpu.study.folder import Run
from hasgpu.study.stored import StoredResults

log = logging.getLogger(__name__)


def publish_curves(run: Run, since: float) -> None:
    """To TensorBoard, for each search that has stored a batch since that time."""
    results = StoredResults(run)
    for point in range(len(run.sources)):
        for solver in SEARCHES:
            if run.batches.changed_since(point, solver, since):
                board.write_solver(run.path / "tensorboard", results, point, solver)


def _keep_copies(folder: Path) -> None:
    """Of the tables that are about to change: someone may have published them."""
    copies = next(path for number in itertools.count(1) if not (path := folder / "replaced" / str(number)).exists())
    for name in ("results.csv", "summary.csv", "comparisons.csv", "summary.tex"):
        if (folder / name).is_file():
            with storage.replacing(copies / name) as temporary:
                shutil.copyfile(folder / name, temporary)
    log.info("The tables change. Those from before are kept in %s.", copies)


def _write_tables(results: StoredResults) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Returns the summary and the comparisons."""
    folder = results.run.path
    summary, comparisons = summarise(results), compare(results)
    with storage.replacing(table := folder / "results.csv") as temporary:
        tables.write_results(temporary, results)
        if table.is_file() and not filecmp.cmp(table, temporary, shallow=False):
            _keep_copies(folder)
    for name, frame in (("summary", summary), ("comparisons", comparisons)):
        storage.write(folder / f"{name}.csv", tables.as_csv(results, frame))
    storage.write(folder / "summary.tex", tables.latex(results, summary))
    print(tables.for_terminal(results, summary), flush=True)
    return summary, comparisons


def publish_tables(run: Run) -> None:
    """From the batches that have finished."""
    _write_tables(StoredResults(run))


def load_libraries() -> None:
    """They take seconds to import, which is best spent while the children are at work."""
    from hasgpu.reports import figures, page  # noqa: F401


def _write_all(run: Run, painters: Painters) -> None:
    from hasgpu.reports import figures, page  # a run that was stopped does not wait for Matplotlib

    results = StoredResults(run)
    summary, comparisons = _write_tables(results)
    pictures = figures.save_all(run.path / "figures", results, summary, painters)
    for point, solver in zip(summary["point"], summary["solver"], strict=True):
        board.write_solver(run.path / "tensorboard", results, point, solver)
    board.write_pictures(run.path / "tensorboard", pictures)
    storage.write(run.path / "report.html", page.render(results, summary, comparisons, pictures))


def publish(run: Run) -> None:
    cores = resources.workers(run.study.run.workers)
    with Progress(lambda: Status(1, None, "writing the report"), quiet_s=10), Painters(cores) as painters:
        _write_all(run, painters)
    print(
        f"\nIn {run.path}: report.html, results.csv, summary.csv, summary.tex, comparisons.csv, figures/, tensorboard/"
    )
