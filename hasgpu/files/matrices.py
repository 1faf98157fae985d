"""A matrix of numbers in a text file, with or without labels along its top and down its side."""

import contextlib
import logging
import re
import unicodedata
from typing import Any

import numpy as np

from hasgpu.errors import InputError, shown
from hasgpu.files import tables
from hasgpu.messages import warn

log = logging.getLogger(__name__)

Row = tuple[int, list[str]]

_LABEL = re.compile(
    r"(?i)|#|unnamed.*|(.*[ _])?(id|no\.?|index|name)|drops?|devices?|users?|ues?|stations?|bs|rows?|time"
)
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?")
_UNIT = re.compile(r"(?i)\s*db$")

# Names of what is no gain: with one of these words anywhere, or with nothing but one of the next and its unit.
_NEVER_A_GAIN = re.compile(r"dist(ances?)?|latitude|longitude|altitude|azimuth|elevation|(east|north)ing|timestamp")
_NO_GAIN_ALONE = re.compile(
    r"[xyzdr]|lat|lon|lng|long|alt|range|height|floor|building|room|speed|velocity|angle|freq(uency)?|n?los|heading"
)
_BESIDE_A_NAME = re.compile(
    r"k?m|ft|met(er|re)s?|deg(rees?)?|[kmg]?hz|in|pos(ition)?|coord(inate)?|ue|user|device|rx|id"
)
_MOST_NAMED = 6


def _number(cell: str) -> float | complex | None:
    text = _UNIT.sub("", unicodedata.normalize("NFKC", cell).strip().strip("'").replace("−", "-"))
    if text.count(",") == 1 and "." not in text:
        text = text.replace(",", ".")
    with contextlib.suppress(ValueError):
        return None if "_" in text else float(text)
    if re.search(r"[0-9.][ij]\)?$", text):
        with contextlib.suppress(ValueError):
            return complex(re.sub(r" *([-+]) *", r"\1", text).replace("i", "j"))
    return None


def _has_numbers(cells: list[str]) -> bool:
    return any(_number(cell) is not None for cell in cells)


def _counts_up(cells: list[str]) -> bool:
    """As labels do that are 0, 1, 2, ... or 1, 2, 3, ..."""
    numbers = list(map(_number, cells))
    return len(numbers) > 1 and numbers in (list(range(len(numbers))), list(range(1, len(numbers) + 1)))


def _rows(content: bytes) -> list[Row]:
    """A comma or a space may stand inside a cell, so they split only a file that has no other delimiter."""
    text = next(tables.decodings(content), "")
    sample = [line for line in text.splitlines() if re.search("[0-9]", line) and not line.startswith(("#", "%"))][:200]
    delimiter = next((each for each in ";\t|," if sum(each in line for line in sample) > len(sample) / 2), " ")
    (table,) = (table for table in tables.splittings(text) if table.delimiter == delimiter)
    rows = [(number, row) for number, row in table.rows() if "".join(row).strip()]
    width = max((place + 1 for _, row in rows for place, cell in enumerate(row) if cell.strip()), default=0)
    first = min((place for _, row in rows for place, cell in enumerate(row) if cell.strip()), default=0)
    return [(number, row[first:width]) for number, row in rows]


def _header_and_body(rows: list[Row]) -> tuple[list[str], list[Row]]:
    rows = [row for row in rows if not _TOTAL.fullmatch(row[1][0].strip())]
    body = [(number, row) for number, row in rows if not row[0].lstrip().startswith(("#", "%"))]
    width = len(body[-1][1]) if body else 0
    while body and (not _has_numbers(body[0][1]) or _counts_up(body[0][1][-max(width - 1, 2) :])):
        body.pop(0)
    if not body:
        raise InputError("it holds no row of numbers. It must be a matrix: one row of gains on each line.")
    above = [row for number, row in rows if number < body[0][0]]
    header = next((row for row in above if len(row) == len(body[0][1]) and all(row[1:])), [])
    return header, [row for row in body if row[1] not in above]


def _label_columns(header: list[str], body: list[Row]) -> int:
    """How many of the first columns hold labels."""
    labels = 0
    while labels < len(body[0][1]) - 1:
        column = [row[labels] for _, row in body]
        is_named = bool(header) and _LABEL.fullmatch(header[labels].strip())
        if not (is_named or not _has_numbers(column) or (labels == 0 and _counts_up(column))):
            break
        labels += 1
    if labels > 1 and len(body[0][1]) == labels + 1 and len({row[0] for _, row in body}) < len(body):
        raise InputError("it has a row for each link, and must be a matrix. Turn it into one with pandas.pivot.")
    return labels


def _without_remarks(body: list[Row], path: object) -> list[Row]:
    """The last columns, where they hold words and no number."""
    width = whole = len(body[0][1])
    while width > 1 and not _has_numbers([row[width - 1] for _, row in body]):
        width -= 1
    if width < whole:
        warn(f"{path}: from column {width + 1} on there is no number, so those are left out.", bears_on_numbers=True)
    return [(number, row[:width]) for number, row in body]


def _is_no_gain(name: str) -> bool:
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).casefold())
    rest = [word for word in words if not _BESIDE_A_NAME.fullmatch(word)]
    is_named_alone = len(rest) == 1 and _NO_GAIN_ALONE.fullmatch(rest[0])
    return bool(is_named_alone) or any(_NEVER_A_GAIN.fullmatch(word.rstrip("0123456789")) for word in words)


def _listed(names: list[str]) -> str:
    few = names if len(names) <= _MOST_NAMED else [*names[: _MOST_NAMED - 2], "...", names[-1]]
    return ", ".join(name[:40] for name in few)


def _require_gains(what: str, names: list[str]) -> None:
    is_lettered = "a" in (name.strip().casefold() for name in names)  # so that D and X are stations too
    if others := [name for name in names if _is_no_gain(name) and not (is_lettered and len(name.strip()) == 1)]:
        raise InputError(
            f"by their names, the {what} {_listed(others)} hold no gains, and would be taken for stations or devices."
            " Remove them, or rename them if they do."
        )


def read_matrix(content: bytes, path: object) -> np.ndarray[Any, Any]:
    header, body = _header_and_body(_rows(content))
    first_number, first = body[0]
    for number, row in body:
        if len(row) != len(first):
            raise InputError(
                f"row {number} has {len(row)} cells and row {first_number} has {len(first)}; they must agree."
            )
    body = _without_remarks(body, path)
    labels = _label_columns(header, body)
    names = [name.strip(" #%") for name in header[labels : len(body[0][1])]]
    _require_gains("columns", names)
    _require_gains("rows", [row[0] for _, row in body] if labels else [])
    values = [[_number(cell) for cell in row[labels:]] for _, row in body]
    for (number, row), numbers in zip(body, values, strict=True):
        if None in numbers:
            place = labels + numbers.index(None)
            raise InputError(
                f"row {number}, column {place + 1} is {shown(row[place])}; it must be a number. Write a blocked link as"
                " a gain of 0, or as -inf in dB."
            )
    named = f" Its columns are {_listed(names)}." if names else ""
    last = labels + len(values[0])
    log.info("%s: read a matrix from row %d on, in columns %d to %d.%s", path, first_number, labels + 1, last, named)
    return np.array(values)
