"""report.html: one page that needs no other file."""

import base64
import math
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
import yaml

from hasgpu.reports import ranking, tables
from hasgpu.reports.answer import answer
from hasgpu.reports.board import Picture
from hasgpu.reports.results import Results
from hasgpu.reports.statistics import LEVEL, proven_gaps


def _comparison(row: Any) -> list[str]:
    wins, losses = row["win_rate"], 1 - row["win_rate"] - row["tie_rate"]
    cheaper = row["solver"] if wins > losses else row["rival"]
    if row["claimed_holm_p"] >= LEVEL or wins == losses:
        needed = row["drops_to_decide"]
        cheaper = "undecided" if math.isnan(needed) else f"undecided: about {needed:,.0f} drops would decide"
    return [
        row["solver"],
        row["rival"],
        tables.with_interval(row, "difference"),
        f"{wins:.0%}",
        f"{row['claimed_holm_p']:.2g}",
        cheaper,
    ]


def _embedded(picture: Picture) -> tuple[str, str, str]:
    return picture.name, picture.caption, base64.b64encode(picture.png).decode()


def render(
    results: Results, summary: pd.DataFrame, comparisons: pd.DataFrame, ranked: pd.DataFrame, pictures: list[Picture]
) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, trim_blocks=True
    )
    header, rows = tables.readable_summary(results, summary)
    jobs = [(point, solver) for point in range(len(results.points)) for solver in results.solvers(point)]
    expected = results.drops * len(jobs)
    gaps, lead = proven_gaps(results), next((p for p in pictures if p.name.startswith(("tradeoff", "cost"))), None)
    return environment.get_template("page.html").render(
        results=results,
        answer=answer(results, summary, comparisons, gaps),
        lead=lead and _embedded(lead),
        missing=expected - sum(len(results.rows(*job)) for job in jobs),
        ranking=ranking.readable(results, ranked),
        ranking_notes=ranking.notes(results),
        ranking_leads=ranking.leads(results),
        has_users_solvers=any(map(results.is_users, results.solvers(0))),
        header=header,
        gaps=[
            [
                tables.point_label(results, gap["point"]),
                gap["solver"],
                f"{gap['mean']:.3%}",
                f"{gap['worst']:.3%}",
                gap["drop"],
            ]
            for gap in gaps.to_dict("records")
        ],
        rows=rows,
        pictures=[_embedded(picture) for picture in pictures if picture is not lead],
        comparisons={
            tables.point_label(results, own["point"].iloc[0]): list(map(_comparison, own.to_dict("records")))
            for _, own in comparisons.dropna(subset="claimed_holm_p").groupby("point")
        },
        config=yaml.safe_dump(results.config, sort_keys=False, allow_unicode=True, default_flow_style=None),
    )
