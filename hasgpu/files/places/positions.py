"""From a file to its positions, saying how it was read so that a misreading shows."""

import functools
import itertools
import logging
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from hasgpu.errors import InputError, naming, shown
from hasgpu.files import storage
from hasgpu.files.places import coordinates, forms, names, units
from hasgpu.files.places.angles import Sheet
from hasgpu.files.places.coordinates import LATITUDE, LONGITUDE, METRES_IN
from hasgpu.files.places.forms import Form, Request
from hasgpu.files.places.headers import Header, find_header
from hasgpu.messages import warn

log = logging.getLogger(__name__)

_SAMPLE = 2000  # rows, by which the columns are told apart
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)

Texts = list[tuple[int, list[str]]]  # each row's number, and its two coordinates


class Positions(NamedTuple):
    points: Float[Tensor, "row 2"]  # (latitude, longitude) in degrees, or (x, y) in metres
    on_sphere: bool


def _rows(header: Header) -> Iterator[tuple[int, list[str]]]:
    return ((number, row) for number, row in header.table.rows() if number > header.row and "".join(row).strip())


def _texts(header: Header, form: Form) -> tuple[Texts, int]:
    """Of each row that has a position, and the number of other rows that are not blank."""
    kept: Texts = []
    skipped, ends_in_total, delimiter = 0, False, header.table.delimiter
    comment = "#" if any(0 in own for own in form.places) else "# "
    for number, row in _rows(header):
        pair = form.texts(row)
        above_the_numbers = not kept and not re.search("[0-9]", "".join(pair))
        if (
            row[0].startswith(comment)
            or any(map(coordinates.is_absent, pair))
            or row == header.names
            or above_the_numbers
        ):
            skipped += 1
        elif delimiter and "".join(row[len(header.names) :]).strip():
            raise InputError(
                f"row {number} has {len(row)} cells and the header has {len(header.names)}. Quote each cell that"
                f" holds a {delimiter!r}, or use another delimiter."
            )
        else:
            kept.append((number, pair))
            ends_in_total = any(_TOTAL.fullmatch(cell.strip()) for cell in row[:2])
    return (kept[:-1], skipped + 1) if ends_in_total else (kept, skipped)


def _require_aligned(header: Header, sheet: Sheet) -> None:
    """Between spaces no cell can be empty, so a header with more words than any row has cells is out of step."""
    words, widest = sum(map(bool, header.names)), max((sum(map(bool, row)) for row in sheet.sample), default=0)
    if header.table.delimiter == " " and header.by_name and 0 < widest < words:
        raise InputError(
            f"the header has {words} words and the rows have {widest} cells, so its names do not tell the columns."
            " Write each name as one word, or give the columns by number."
        )


def _parsed(rows: Texts, labels: list[str], *parsers: Callable[[str], float]) -> np.ndarray:
    values = []
    for number, pair in rows:
        for text, label, parse in zip(pair, labels, parsers, strict=True):
            try:
                values.append(parse(text))
            except InputError as error:
                raise InputError(f"row {number}, {label} is {shown(text)}; {error}") from None
    return np.array(values).reshape(-1, 2)


def _in_degrees(rows: Texts, labels: list[str], order: str) -> tuple[Positions, str]:
    axes = (LATITUDE, LONGITUDE) if order == coordinates.LAT_LON else (LONGITUDE, LATITUDE)
    try:
        points = _parsed(rows, labels, *(functools.partial(coordinates.degrees, axis=axis) for axis in axes))
    except InputError as error:
        raise InputError(
            f"{error} If the columns are something else, choose them by name, with scenario.order or scenario.unit."
        ) from None
    latitude_first = points[:, [axes.index(LATITUDE), axes.index(LONGITUDE)]]
    return Positions(torch.from_numpy(latitude_first), True), " and ".join(axes)


def _in_doubt(
    rows: Texts, labels: list[str], header: Header, sheet: Sheet, form: Form, request: Request, path: object
) -> tuple[Positions, str]:
    """Coordinates whose names do not say that they are a latitude and a longitude."""
    label, has_header = f"{path}: {' and '.join(dict.fromkeys(labels))}", any(header.names)
    places, first = [own[0] for own in form.places], next(_rows(header))[1]
    stated = [units.stated_metres(sheet, place, [] if first in sheet.sample else first) for place in places]
    cells = [coordinates.number_and_unit(text) for _, pair in rows for text in pair]
    spelled_as_angles = sum(map(coordinates.is_spelled_as_an_angle, (text for _, pair in rows for text in pair)))
    if spelled_as_angles > len(rows) or any(sheet.columns[place].says_degrees for place in places):
        return _in_degrees(rows, labels, units.order_of(None, form, request, label))
    own = [next((metres for _, metres in cells[axis::2] if metres), stated[axis]) for axis in range(2)]
    is_degrees = request.unit == "degrees" and not any(own)
    mark = "" if is_degrees else coordinates.decimal_mark([text for text, _ in cells], header.table.delimiter)

    def number(text: str) -> float:
        if is_degrees:
            return coordinates.degrees(text, LONGITUDE)
        return coordinates.length(coordinates.number_and_unit(text)[0], mark)

    points = _parsed(rows, labels, number, number)
    is_unstated = request.unit == "auto" and not any(own)
    if is_degrees or (is_unstated and units.are_degrees(points, form, request, label, has_header)):
        return _in_degrees(rows, labels, units.order_of(points, form, request, label))
    usual = [metres or own[0] or own[1] or METRES_IN.get(request.unit, 1.0) for metres in own]
    if request.unit != "auto" and {METRES_IN.get(request.unit)} != set(usual):
        warn(
            f"{label} state a unit of their own, so scenario.unit={request.unit} does not apply.", bears_on_numbers=True
        )
    scales = np.array([metres or usual[number % 2] for number, (_, metres) in enumerate(cells)]).reshape(-1, 2)
    units.warn_of_lengths(points * scales, form, request, label, has_header)
    unit = next(word for word, metres in METRES_IN.items() if metres == usual[0])
    return Positions(torch.from_numpy(points * scales), False), f"x and y in {unit}"


def _warn_of_few(path: object, positions: Positions, labels: list[str], request: Request) -> None:
    rows, distinct = len(positions.points), len(np.unique(positions.points.numpy(), axis=0))
    whole = positions.on_sphere and not (positions.points % 1).any()
    if (rows >= 5 and distinct * (4 if distinct <= 20 else 50) <= rows) or (whole and distinct < rows):
        warn(
            f"{path}: {rows} rows fall on only {distinct} positions. If {' and '.join(dict.fromkeys(labels))} are not"
            f" the whole position, set {request.key}.",
            bears_on_numbers=True,
        )


def read_positions(path: storage.PathLike, request: Request | None = None) -> Positions:
    content, request = storage.read_bytes(path), request or Request()
    with naming(path):
        header = find_header(content, str(path), request)
        with_numbers = (row for _, row in _rows(header) if re.search("[0-9]", "".join(row)) and row != header.names)
        sheet = Sheet(header.names, names.classify(header.names), list(itertools.islice(with_numbers, _SAMPLE)))
        _require_aligned(header, sheet)
        form = forms.form_of(sheet, request)
        labels = [
            " + ".join(header.names[place].strip() or f"column {place + 1}" for place in own) for own in form.places
        ]
        rows, skipped = _texts(header, form)
        if not rows:
            raise forms.cannot_tell(
                f"0 rows under the header have a position, and {skipped} have none", header.names, request
            )
        if form.kind == forms.ANGLES:
            if request.unit in METRES_IN:
                unused = f"{path} names a latitude and a longitude, so scenario.unit={request.unit} does not apply."
                warn(f"{unused} If they are lengths, name them in {request.key}.", bears_on_numbers=True)
            positions, meaning = _in_degrees(rows, labels, coordinates.LAT_LON)
        else:
            positions, meaning = _in_doubt(rows, labels, header, sheet, form, request, path)
    log.info(
        "%s: read %s as %s%s.",
        *(path, " and ".join(map(repr, dict.fromkeys(labels))), meaning),
        f"; left out {skipped} rows with no position" if skipped else "",
    )
    _warn_of_few(path, positions, labels, request)
    return positions
