"""Finding the table in a file, and the row that names its columns."""

import contextlib
import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple

from hasgpu.errors import InputError, shown
from hasgpu.files import tables
from hasgpu.files.places import containers, coordinates, forms, names
from hasgpu.files.places.forms import Request
from hasgpu.files.tables import Table

_WITHIN = 200  # rows
_RADIOS = {"GSM", "UMTS", "LTE", "NR", "CDMA", "NBIOT"}
_OPENCELLID = ["radio", "mcc", "net", "area", "cell", "unit", "lon", "lat"]


class Header(NamedTuple):
    table: Table
    row: int
    names: list[str]
    by_name: bool = True  # else by what stands under it


def _above_a_position(table: Table, row: list[str], above: dict[int, tuple[int, list[str]]]) -> Header | None:
    """`above` has, for each column, the last row in which it held a name."""
    for place, text in enumerate(map(coordinates.tidy, row)):
        number, header = above.get(place, (0, []))
        unsplit = len(header) == 1 and set(header[0]) & set(",;\t|") - {table.delimiter}
        if header and not unsplit and forms.holds_both(header[place], text, alone=len(header) == 1):
            return Header(table, number, header, by_name=False)
    return None


def _in_table(table: Table, request: Request) -> Header | None:
    """The last row that names both axes before the numbers begin: a title may name them too."""
    header, places, above = None, list[list[int]](), dict[int, tuple[int, list[str]]]()
    for number, row in itertools.islice(table.rows(), _WITHIN):
        if header is None and len(row) >= 8 and row[0].strip().upper() in _RADIOS and row[1].strip().isdigit():
            return Header(table, number - 1, _OPENCELLID + [""] * 100)
        if request.names:
            if forms.named_places(row, request):
                return Header(table, number, row)
        elif found := forms.axis_places(names.classify(row)):
            header, places = Header(table, number, row), found
        elif header and all(any(re.search("[0-9]", "".join(row[p : p + 1])) for p in own) for own in places):
            break
        elif found_above := _above_a_position(table, row, above):
            return header if header and header.row >= found_above.row else found_above
        for place, text in enumerate(map(coordinates.tidy, row)):
            if not coordinates.is_absent(text) and re.search(r"[^\W\d]", text) and sum(map(str.isdigit, text)) < 6:
                above[place] = number, row
    return header


def _in_text(content: bytes, request: Request) -> list[Header]:
    for text in tables.decodings(content):
        found, fault = [], None
        for table in containers.json_table(text, bool(request.names)) or tables.splittings(text):
            try:
                found += [header] if (header := _in_table(table, request)) else []
            except InputError as error:  # perhaps only because this is the wrong delimiter
                fault = fault or error
        if found:
            return [max(found, key=lambda header: (header.by_name, header.table.delimiter != " ", header.row))]
        if fault:
            raise fault
    return []


def _in_file(content: bytes, request: Request) -> list[Header]:
    if not tables.is_workbook(content):
        return _in_text(content, request)
    return [header for sheet in tables.sheets(content) if (header := _in_table(sheet, request))]


def _likely_names(content: bytes) -> list[str]:
    """For a message: the first of the widest rows."""
    candidates: Iterable[Table] = tables.sheets(content) if tables.is_workbook(content) else []
    for text in itertools.islice(tables.decodings(content), not candidates):
        candidates = containers.json_table(text, True) or tables.splittings(text)
    best: tuple[tuple[bool, int], list[str]] = (False, 0), []
    for table in candidates:
        with contextlib.suppress(InputError):
            for _, row in itertools.islice(table.rows(), 20):
                named = sum(bool(re.search(r"[^\W\d]", text)) for text in row)
                best = max(best, ((table.delimiter != " " and named > 1, named), row), key=lambda each: each[0])
    return best[1]


def find_header(content: bytes, path: str, request: Request) -> Header:
    files = containers.unpacked(content, path)
    found = [(name, header) for name, inner in files.items() for header in _in_file(inner, request)]
    if len(found) > 1:
        parts = ", ".join(shown(header.table.sheet or name) for name, header in found)
        raise InputError(f"{len(found)} {'tables' if len(files) > 1 else 'sheets'} hold positions: {parts}. Keep one.")
    if not found:
        cause = "no header names the position columns, and their order cannot be guessed"
        cause = f"no header has {' and '.join(map(shown, request.names))}" if request.names else cause
        raise forms.cannot_tell(cause, _likely_names(max(files.values(), key=len)), request)
    return found[0][1]
