"""A run's results in the formats of other tools."""

import csv
import itertools
import math
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from hasgpu.errors import InputError
from hasgpu.files import matlab, npz, storage
from hasgpu.files.documents import save_decision, save_scenario, save_scenarios
from hasgpu.messages import warn
from hasgpu.model.outcome import cost_of
from hasgpu.model.scenario import ADDED, Scenario
from hasgpu.reports import ranking, tables
from hasgpu.reports.statistics import compare, summarise
from hasgpu.search import budget
from hasgpu.study.outputs.dataset import Dataset, Labelled
from hasgpu.study.outputs.stored import StoredResults
from hasgpu.study.store.folder import Run

_PART_BYTES = 50_000_000  # of drops in memory, while they are streamed


def _locate(results: StoredResults, number: int) -> tuple[int, dict[str, str]]:
    path = results.run.path / "results.csv"
    if not path.is_file():
        raise InputError(f"{path} is absent. python -m hasgpu.report makes it from the finished batches.")
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        reader = csv.DictReader(file)
        row = next(itertools.islice(reader, min(number, 2**62), None), None) if number >= 0 else None
        if row is None:
            rows = sum(1 for _ in reader) or reader.line_num - 1
            raise InputError(f"--row is {number}; {path} has {rows} rows, numbered from 0.")
    for point, columns in enumerate(results.points):
        there = all(row.get(name) == tables.csv_cell(value) for name, value in columns.items())
        if there and row.get("solver") in results.solvers(point) and str(row.get("drop")).isdecimal():
            return point, row
    raise InputError(f"Row {number} of {path} is not one of this run's. python -m hasgpu.report writes the file again.")


def export_row(run: Run, number: int, target: Path, as_mat: bool) -> list[Path]:
    run.require_the_loaded_drops()
    results = StoredResults(run)
    point, row = _locate(results, number)
    drop = int(row["drop"])
    decision, fitness = results.decision(point, row["solver"], drop)
    scenario = run.sources[point].draw(run.study.run.seed, drop, drop + 1)
    if not results.has_the_loaded_model:
        warn(f"{run.path} was made with other equations than hasgpu/model has now, so hasgpu.check will disagree.")
    elif not math.isclose(cost_of(scenario, decision).item(), -fitness, rel_tol=1e-6):
        raise InputError(f"Row {number} does not evaluate to its stored fitness. Was {run.path / 'run.json'} edited?")
    if as_mat:
        pair = {"scenario": scenario, "decision": decision}
        return [
            matlab.save(target / f"{name}.mat", matlab.fields_of(batch, one_drop=True)) for name, batch in pair.items()
        ]
    save_scenario(scenario, target / "scenario.json")
    save_decision(decision, target / "decision.json")
    return [target / "scenario.json", target / "decision.json"]


def export_latex(run: Run, target: Path) -> list[Path]:
    results = StoredResults(run)
    summary = summarise(results)
    storage.write(target / "summary.tex", tables.summary_as_latex(results, summary))
    storage.write(target / "ranking.tex", ranking.as_latex(results, ranking.rank(results, compare(results))))
    return [target / "summary.tex", target / "ranking.tex"]


def all_drops(run: Run, point: int) -> Scenario:
    run.require_the_loaded_drops()
    source, drops = run.sources[point], run.study.run.drops
    fitting = budget.drops_that_fit(source.size, budget.scenario_bytes(source.size), torch.device("cpu"))
    if drops > fitting:
        raise InputError(f"The run has {drops} drops, and free memory holds {fitting}. Export single rows with --row.")
    return source.draw(run.study.run.seed, 0, drops)


def export_json(run: Run, target: Path) -> list[Path]:
    written = [target / f"point{point + 1}.json" for point in range(len(run.sources))]
    for point, path in enumerate(written):
        save_scenarios(all_drops(run, point), path)
    return written


def export_mat(run: Run, target: Path) -> list[Path]:
    results, written, frames = StoredResults(run), [], []
    for point in range(len(run.sources)):
        decisions = [{"solver": name} | results.decisions(point, name) for name in results.solvers(point)]
        scenario = matlab.fields_of(all_drops(run, point))
        written.append(
            matlab.save(target / f"point{point + 1}.mat", {"scenario": scenario, "decisions": matlab.cells(decisions)})
        )
        frames += [rows.assign(point=point + 1) for rows in tables.result_rows(results, point)]
    if not frames:
        raise InputError(f"{run.path} has no finished batch yet.")
    table = pd.concat(frames)
    columns = {
        name: values.to_numpy(float)
        if pd.api.types.is_numeric_dtype(values)
        else matlab.cells(list(map(tables.text, values)))
        for name, (_, values) in zip(matlab.field_names(list(map(str, table))), table.items(), strict=True)
    }
    return [matlab.save(target / "results.mat", columns), *written]


def _arrays(batch: Labelled) -> dict[str, np.ndarray]:
    labels = {"cost": batch.cost, "lower_bound": batch.lower_bound}
    fields = vars(batch.scenario) | vars(batch.decision) | labels
    return {name: values.numpy() for name, values in fields.items() if isinstance(values, torch.Tensor)}


def export_npz(run: Run, target: Path, solver: str | None) -> list[Path]:
    """What hasgpu.Dataset has of each point."""
    written = []
    for point, source in enumerate(run.sources):
        data, step = Dataset(run.path, solver, point), max(_PART_BYTES // budget.scenario_bytes(source.size), 1)
        words = {name: source.word(name) for name, parameter in ADDED.items() if parameter.choices}
        parts = (_arrays(data[first : first + step]) for first in range(0, len(data), step))
        written.append(
            npz.save(target / f"point{point + 1}.npz", parts, words | {"solver": data.solver, "seed": data.seed})
        )
    return written
