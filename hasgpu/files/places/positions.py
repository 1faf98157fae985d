"""Tables of positions, as people have them."""

import functools
import itertools
import logging
import re
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from hasgpu.errors import InputError, naming, shown
from hasgpu.files import coordinates, storage, tables
from hasgpu.files.coordinates import Column
from hasgpu.files.tables import Table

log = logging.getLogger(__name__)

_HEADER_WITHIN = 200  # rows
_RADIOS = {"GSM", "UMTS", "LTE", "NR", "CDMA", "NBIOT"}
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_OPENCELLID = ["radio", "mcc", "net", "area", "cell", "unit", "lon", "lat"]


class Positions(NamedTuple):
    points: Float[Tensor, "row 2"]  # (latitude, longitude) in degrees, or (x, y) in metres
    on_sphere: bool


class _Header(NamedTuple):
    row: int
    names: list[str]
    candidates: list[dict[int, Column]]  # for each of the two axes, by place in the row


def _as_header(number: int, names: list[str]) -> _Header | None:
    columns = {place: column for place, name in enumerate(names) if (column := coordinates.classify(name))}
    for axes in (("latitude", "longitude"), ("x", "y")):
        found = [{place: column for place, column in columns.items() if column.axis == axis} for axis in axes]
        if all(found):
            return _Header(number, names, [{p: c for p, c in each.items() if c.plain} or each for each in found])
    return None


def _find_header(table: Table) -> _Header | None:
    """The last row that names both axes before the numbers begin: a title may name them too."""
    header = None
    for number, row in itertools.islice(table.rows(), _HEADER_WITHIN):
        if header is None and len(row) >= 8 and row[0].strip().upper() in _RADIOS and row[1].strip().isdigit():
            return _as_header(number - 1, _OPENCELLID + [""] * 100)
        if found := _as_header(number, row):
            header = found
        elif header and all(re.search("[0-9]", "".join(row[min(each) :][:1])) for each in header.candidates):
            break
    return header


def _find_table(content: bytes) -> tuple[Table, _Header]:
    if tables.is_workbook(content):
        found = [(sheet, header) for sheet in tables.sheets(content) if (header := _find_header(sheet))]
        if len(found) > 1:
            raise InputError(f"{len(found)} sheets hold positions: {', '.join(t.sheet for t, _ in found)}. Keep one.")
    else:
        found = []
        for text in tables.decodings(content):
            fault = None
            for table in tables.splittings(text):
                try:
                    found += [(table, header)] if (header := _find_header(table)) else []
                except InputError as error:  # perhaps only because this is the wrong delimiter
                    fault = fault or error
            if found:
                break
            if fault:
                raise fault
    if not found:
        raise InputError(
            "no header names the position columns, and their order cannot be guessed. Name them latitude and"
            " longitude, or x and y for metres, separated by commas, semicolons or tabs."
        )
    return max(found, key=lambda pair: (pair[0].delimiter != " ", pair[1].row))


def _cells(table: Table, header: _Header) -> tuple[list[tuple[int, list[str]]], int]:
    """The two cells of each row that has a position, and the number of other rows that are not blank."""
    for each in header.candidates:
        if len(each) > 1:
            names = " and ".join(shown(header.names[place]) for place in each)
            raise InputError(f"{len(each)} columns could be the {each[min(each)].axis}: {names}. Keep one.")
    places = [min(each) for each in header.candidates]
    kept: list[tuple[int, list[str]]] = []
    skipped, ends_in_total = 0, False
    for number, row in table.rows():
        if number <= header.row or not any(cell.strip() for cell in row):
            continue
        pair = [coordinates.tidy(row[place]) if place < len(row) else "" for place in places]
        comment = row[0].startswith("# " if 0 not in places else "#")
        if (
            comment
            or any(map(coordinates.is_absent, pair))
            or row == header.names
            or not kept
            and not re.search("[0-9]", "".join(pair))
        ):
            skipped += 1
        elif table.delimiter and any(cell.strip() for cell in row[len(header.names) :]):
            raise InputError(
                f"row {number} has {len(row)} cells and the header has {len(header.names)}. Quote each cell that"
                f" holds a {table.delimiter!r}, or use another delimiter."
            )
        else:
            kept.append((number, pair))
            ends_in_total = any(_TOTAL.fullmatch(cell.strip()) for cell in row[:2])
    if ends_in_total:
        return kept[:-1], skipped + 1
    return kept, skipped


def read_positions(path: storage.PathLike) -> Positions:
    content = storage.read_bytes(path)
    with naming(path):
        table, header = _find_table(content)
        rows, skipped = _cells(table, header)
        if not rows:
            raise InputError(f"0 rows under the header have a position, and {skipped} have none.")
        columns = [next(iter(each.items())) for each in header.candidates]
        on_sphere = columns[0][1].axis == "latitude"
        mark = "" if on_sphere else coordinates.decimal_mark([c for _, pair in rows for c in pair], table.delimiter)
        parse = coordinates.degrees if on_sphere else functools.partial(coordinates.metres, mark=mark)
        values = []
        for number, pair in rows:
            for text, (place, column) in zip(pair, columns, strict=True):
                try:
                    values.append(parse(text, column))
                except InputError as error:
                    raise InputError(f"row {number}, {header.names[place].strip()} is {shown(text)}; {error}") from None
        points = torch.tensor(values, dtype=torch.float64).view(-1, 2)
        if not on_sphere and len(points) > 1 and points.abs().max() <= 180 and _spread(points) < 1:
            raise InputError(
                f"the {len(points)} values of x and y look like degrees, not metres."
                " Name the columns longitude and latitude."
            )
    if skipped:
        log.info("%s: left out %d rows with no position.", path, skipped)
    return Positions(points, on_sphere)


def _spread(points: Tensor) -> float:
    return float((points - points.median(0).values).abs().amax(1).quantile(0.75))
