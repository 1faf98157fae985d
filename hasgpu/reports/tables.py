"""Results as CSV, LaTeX and terminal text. Whatever a user named stays text in each."""

import csv
import io
import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from hasgpu.reports.results import LATENCY, OUTCOMES, Results, term_name

_SOLVERS = "solver", "rival", "reference"  # the columns that name one
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break, LaTeX would read these two as its arguments
    "*": "{*}",
    "\n": " ",
    "\r": " ",
}


def text(value: Any) -> str:
    """A value as a config would spell it, at full precision."""
    if isinstance(value, float):
        return "" if math.isnan(value) else repr(float(value)).removesuffix(".0")
    return value if isinstance(value, str) else json.dumps(value)


def csv_cell(value: Any) -> str:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[-=+@]|[\t\r]", value) else text(value)


def _measured(results: Results) -> list[str]:
    bound = ["lower_bound"] if results.has_bound_column else []
    return [*OUTCOMES, "macro_band_share", *bound, LATENCY, *results.added_terms]


def _leading(results: Results, point: int) -> dict[str, Any]:
    return {name: value for name, value in results.points[point].items() if name not in _measured(results)}


def result_rows(results: Results, point: int) -> Iterator[pd.DataFrame]:
    """The rows of results.csv, one solver at a time."""
    measured, leading = _measured(results), _leading(results, point)
    for solver in results.solvers(point):
        rows = results.rows(point, solver)[measured].reset_index()
        labels = pd.DataFrame([leading | {"solver": solver}]).iloc[[0] * len(rows)].reset_index(drop=True)
        yield pd.concat([labels, rows], axis=1)


def _cells(frame: pd.DataFrame) -> Iterator[list[str]]:
    return (list(map(csv_cell, row)) for row in frame.itertuples(index=False))


def write_results(path: Path, results: Results) -> None:
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        measured = _measured(results)
        writer.writerow([*_leading(results, 0), "solver", "drop", *measured])
        for point in range(len(results.points)):
            for solver in results.solvers(point):
                labels = [*map(csv_cell, _leading(results, point).values()), csv_cell(solver)]
                rows = results.rows(point, solver)
                values = rows.to_numpy()[:, rows.columns.get_indexer(measured)].tolist()
                writer.writerows([*labels, drop, *map(text, own)] for drop, own in zip(rows.index, values, strict=True))


def as_csv(results: Results, frame: pd.DataFrame) -> str:
    """With each point's number replaced by its columns."""
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    frame = frame.assign(**{name: frame[name].map(results.label) for name in _SOLVERS if name in frame})
    writer.writerow([*results.points[0], *frame.columns[1:]])
    for point, cells in zip(frame["point"], _cells(frame), strict=True):
        writer.writerow([*map(csv_cell, results.points[point].values()), *cells[1:]])
    return out.getvalue()


def point_label(results: Results, point: int) -> str:
    return ", ".join(f"{axis}={text(results.points[point][axis])}" for axis in results.axes or ["devices"])


def with_interval(row: Any, name: str, scale: float = 1) -> str:
    """The mean to four figures, and the half-width of its 95% interval."""
    mean, half = row[f"{name}_mean"] * scale, (row[f"{name}_high"] - row[f"{name}_mean"]) * scale
    if math.isnan(mean):
        return "n/a"
    style = (
        ".2e"
        if abs(mean) >= 1e6 or 0 < abs(mean) < 1e-3
        else f".{max(3 - max(int(math.log10(abs(mean) or 1)), 0), 0)}f"
    )
    return f"{mean:{style}}" + ("" if math.isnan(half) else f" ± {half:{style}}")


def readable_summary(results: Results, summary: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    """The header and the rows that people are shown."""
    shown = {"cost": ("cost (J)", 1), "energy_j": ("energy (J)", 1), "station_energy_j": ("at stations (J)", 1)}
    shown |= {"support_ratio": ("on time (%)", 100)} | (
        {"proven_gap": ("proven gap (%)", 100)} if results.has_bound else {}
    )
    shown |= {LATENCY: ("latency (s)", 1)} | {term: (f"{term_name(term)} (J)", 1) for term in results.added_terms}
    rows = [
        [
            *(text(results.points[row["point"]][axis]) for axis in results.axes),
            results.label(row["solver"]),
            str(row["drops"]),
        ]
        + [with_interval(row, name, scale) for name, (_, scale) in shown.items()]
        for row in summary.to_dict("records")
    ]
    return [*results.axes, "solver", "drops", *(title for title, _ in shown.values())], rows


def latex(header: list[str], rows: list[list[str]], labels: int, notes: list[str], footer: str = "") -> str:
    """A tabular that needs no package. Its last label is the solver. The notes are comments."""

    def line(cells: list[str]) -> str:
        escaped = [
            re.sub("-(?=-)", "-{}", cell.translate(str.maketrans(_LATEX))).replace("±", r"$\pm$") for cell in cells
        ]
        return " & ".join(escaped) + r" \\"

    lines = [rf"\begin{{tabular}}{{{'l' * labels}{'r' * (len(header) - labels)}}}", r"\hline", line(header)]
    for number, row in enumerate(rows):
        if number == 0 or row[: labels - 1] != rows[number - 1][: labels - 1]:
            lines.append(r"\hline")
        lines.append(line(row))
    comments = [f"% {' '.join(note.split())}" for note in notes]
    below = [rf"\multicolumn{{{len(header)}}}{{l}}{{{footer.translate(str.maketrans(_LATEX))}}} \\"] if footer else []
    return "\n".join([*comments, *lines, r"\hline", *below, r"\end{tabular}", ""])


def _sentences(*each: str) -> str:
    return " ".join(filter(None, each))


def summary_as_latex(results: Results, summary: pd.DataFrame) -> str:
    note = _sentences(
        "Means over drops, with the half-width of the 95% interval.",
        results.on_the_drops,
        results.objective,
        results.caveat,
    )
    return latex(*readable_summary(results, summary), len(results.axes) + 1, [note], results.objective)
