"""Writes what people read in a run's folder."""

import pandas as pd

from hasgpu.backend import allowance
from hasgpu.files import storage
from hasgpu.reports import board, tables
from hasgpu.reports.progress import Progress, Status
from hasgpu.reports.statistics import compare, summarise
from hasgpu.search.solvers import SEARCHES
from hasgpu.study.folder import Run
from hasgpu.study.stored import StoredResults


def publish_curves(run: Run, since: float) -> None:
    """To TensorBoard, for each search that has stored a batch since that time."""
    results = StoredResults(run)
    for point in range(len(run.sources)):
        for solver in SEARCHES:
            if run.batches.changed_since(point, solver, since):
                board.write_solver(run.path / "tensorboard", results, point, solver)


def publish_tables(run: Run) -> tuple[pd.DataFrame, pd.DataFrame]:
    """From the batches that have finished. Returns the summary and the comparisons."""
    results = StoredResults(run)
    summary, comparisons = summarise(results), compare(results)
    with storage.replacing(run.path / "results.csv") as temporary:
        tables.write_results(temporary, results)
    for name, frame in (("summary", summary), ("comparisons", comparisons)):
        storage.write(run.path / f"{name}.csv", tables.as_csv(results, frame))
    storage.write(run.path / "summary.tex", tables.latex(results, summary))
    print(tables.for_terminal(results, summary), flush=True)
    return summary, comparisons


def _write_all(run: Run) -> None:
    from hasgpu.reports import figures, page  # Matplotlib is slow to import

    results = StoredResults(run)
    summary, comparisons = publish_tables(run)
    pictures = figures.save_all(run.path / "figures", results, summary, allowance.workers(run.study.run.workers))
    for point, solver in zip(summary["point"], summary["solver"], strict=True):
        board.write_solver(run.path / "tensorboard", results, point, solver)
    board.write_pictures(run.path / "tensorboard", pictures)
    storage.write(run.path / "report.html", page.render(results, summary, comparisons, pictures))


def publish(run: Run) -> None:
    with Progress(lambda: Status(1, None, "writing the report"), quiet_s=10):
        _write_all(run)
    print(
        f"\nIn {run.path}: report.html, results.csv, summary.csv, summary.tex, comparisons.csv, figures/, tensorboard/"
    )
