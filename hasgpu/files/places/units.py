"""Whether x and y are degrees or lengths, and of what unit."""

import logging
from collections.abc import Iterable

import numpy as np

from hasgpu.errors import InputError
from hasgpu.files.places import coordinates, names
from hasgpu.files.places.angles import Sheet
from hasgpu.files.places.coordinates import METRES_IN
from hasgpu.files.places.forms import Form, Request

log = logging.getLogger(__name__)


def _only(values: Iterable[float | None]) -> float | None:
    found = set(values) - {None}
    return found.pop() if len(found) == 1 else None


def stated_metres(sheet: Sheet, place: int, units_row: list[str]) -> float | None:
    """The unit in the column's name, in the row under that, or in a column of units."""
    under = names.words_of("".join(units_row[place : place + 1]))
    others = [own for own, column in enumerate(sheet.columns) if column.words in (["unit"], ["units"], ["uom"])]
    beside = (METRES_IN.get(text) for own in others for text in sheet.values(own))
    return sheet.columns[place].metres or _only(map(METRES_IN.get, under)) or _only(beside)


def _look_like_degrees(points: np.ndarray) -> bool:
    """As metres, most would stand within a metre of another, or all in a small patch far from the origin."""
    from scipy.spatial import KDTree

    points = np.unique(points, axis=0)
    near = len(points) > 1 and np.median(KDTree(points).query(points, [2])[0]) < 1
    return bool((points % 1).any() and (near or np.abs(points.mean(0)).max() > 2 * np.ptp(points, axis=0).max()))


def are_degrees(points: np.ndarray, form: Form, request: Request, label: str) -> bool:
    """For x and y whose unit nobody has stated."""
    x, y = np.quantile(np.abs(points), 0.95, axis=0)  # a few stray rows get an error of their own
    if form.kind == "geometry":
        return bool(x <= 360 and y <= 180)
    likely = request.likely_degrees
    if x > 180 or y > 180 or (y > 90 and (x > 90 or likely is False or not _look_like_degrees(points))):
        return False
    if y > 90:
        raise InputError(
            f"{label} look like degrees with x as the latitude. If so, set {request.key} to [LAT,LON], which is these"
            " two in this order. If they are lengths, set scenario.unit=m."
        )
    degrees = _look_like_degrees(points) if likely is None else likely
    log.warning(
        "%s could be degrees or metres, and are read as %s. Set scenario.unit to %s to settle it.",
        *(label, "degrees" if degrees else "metres", ", ".join(coordinates.UNITS)),
    )
    return degrees
