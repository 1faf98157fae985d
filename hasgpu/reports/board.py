"""TensorBoard event files. Each point and solver is a run, and all share their tags, so their curves overlay."""

import math
import re
import struct
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb

from hasgpu.files import storage
from hasgpu.reports import tables
from hasgpu.reports.results import LATENCY, OUTCOMES, Array, History, Results

_TAGS = {"best_fitness": "fitness/best", "mean_fitness": "fitness/mean", "median_fitness": "fitness/median"}
# TensorBoard opens the groups that come first in the alphabet, and these are the ones to see.
_COSTS = {"best_fitness": "convergence/best_cost", "median_fitness": "convergence/median_cost"}
_BY_EVALUATIONS = "convergence/best_cost_by_evaluations"
_MOST_STEPS = 2000


class Picture(NamedTuple):
    name: str
    caption: str
    png: bytes


def _checked(content: bytes) -> bytes:
    """With the masked checksum of the TFRecord format. TensorBoard's own writer computes it in plain Python."""
    checksum = google_crc32c.value(content)
    return content + struct.pack("<I", ((checksum >> 15 | checksum << 17) + 0xA282EAD8) & 0xFFFFFFFF)


def _record(content: bytes) -> bytes:
    return _checked(struct.pack("<Q", len(content))) + _checked(content)


def _event(**fields: Any) -> bytes:
    return bytes(Event(wall_time=time.time(), **fields).SerializeToString())


def _replace_events(folder: Path, events: list[bytes]) -> None:
    """A new file with a restart mark: a TensorBoard that is watching then drops the old curves."""
    earlier = list(folder.glob("events.out.tfevents.*"))
    opening = [_event(file_version="brain.Event:2"), _event(session_log=SessionLog(status=SessionLog.START))]
    storage.write(folder / f"events.out.tfevents.{time.time_ns()}", b"".join(map(_record, opening + events)))
    for path in earlier:
        path.unlink(missing_ok=True)


def _scalars(steps: Iterable[int], curves: dict[str, Any]) -> Iterator[bytes]:
    """An event for each step, with the tags that are not NaN there. Making a message takes longer than filling one."""
    table, made = np.array(list(curves.values()), float).T, dict[bytes, tuple[Any, list[Any]]]()
    for step, values, is_known in zip(steps, table.tolist(), ~np.isnan(table), strict=True):
        if (kind := is_known.tobytes()) not in made:
            event = Event(wall_time=time.time())
            places = [(n, event.summary.value.add(tag=tag)) for n, tag in enumerate(curves) if is_known[n]]
            made[kind] = event, places
        event, places = made[kind]
        event.step = step
        for number, place in places:
            place.simple_value = values[number]
        yield event.SerializeToString()


def _hyperparameters(results: Results, point: int, solver: str) -> dict[str, Any]:
    settings = results.config["scenario"] | results.config["search"] | results.points[point]
    settings |= {f"options.{name}": value for name, value in results.options(point, solver).items()}
    settings |= {"variant": results.variants[solver]} if solver in results.variants else {}
    settings |= {"solver": solver, "seed": results.config["seed"]}
    return {name: value if isinstance(value, int | float) else tables.text(value) for name, value in settings.items()}


def _steps(length: int) -> list[int]:
    return sorted({*range(0, length, math.ceil(length / _MOST_STEPS)), length - 1})


def _by_iterations(history: History) -> Iterator[bytes]:
    steps = _steps(len(history.best_deviation))
    curves = {_TAGS.get(name, f"search/{name}"): means[steps] for name, means in history.means.items()}
    curves |= {_COSTS[name]: -means[steps] for name, means in history.means.items() if name in _COSTS}
    return _scalars(steps, curves)


def _by_evaluations(evaluations: Array, fitness: Array) -> Iterator[bytes]:
    steps = _steps(len(evaluations))
    return _scalars(evaluations[steps].tolist(), {_BY_EVALUATIONS: -fitness[steps]})


def write_solver(root: Path, results: Results, point: int, solver: str) -> None:
    """Curves are means over the drops that have finished, and results over those that all solvers have."""
    label = re.sub(r"[^A-Za-z0-9_=.,+-]+", "_", tables.point_label(results, point).replace(", ", ","))[:150]
    name = f"{point:0{len(str(len(results.points) - 1))}}_{label}/{solver}"
    history, common = results.history(point, solver), results.common(point)
    rows = results.rows(point, solver).reindex(common.drops if solver in common.solvers else [])
    reported = *OUTCOMES, LATENCY, *results.added_terms
    events = [_event(summary=hparams_pb(_hyperparameters(results, point, solver), trial_id=name))]
    events += _scalars([0], {f"result/{outcome}": [rows[outcome].mean()] for outcome in reported})
    if history and not results.is_users(solver):  # a black box has no iterations that we know of
        events += _by_iterations(history)
    if history and history.evaluations is not None and (results.flat_problem(point) or results.variants):
        events += _by_evaluations(history.evaluations, history.means["best_fitness"])
    _replace_events(root / name, events)


def write_search(folder: Path, rows: list[tuple[float, float, float]]) -> None:
    """Each row has the seconds so far, the cost and the bound."""
    seconds, cost, bound = np.array(rows).T
    curves = {"proof/cost": cost, "proof/bound": bound, "proof/gap": 1 - bound / cost}
    _replace_events(folder, list(_scalars(np.ceil(seconds).astype(int).tolist(), curves)))


def write_pictures(root: Path, pictures: list[Picture]) -> None:
    values = []
    for picture in pictures:
        width, height = struct.unpack(">II", picture.png[16:24])
        image = Summary.Image(width=width, height=height, colorspace=4, encoded_image_string=picture.png)
        values.append(Summary.Value(tag=f"figures/{picture.name}", image=image))
    _replace_events(root / "figures", [_event(summary=Summary(value=values))])
