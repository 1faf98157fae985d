"""A latitude or longitude that may be spread over columns: degrees, minutes, seconds and a hemisphere."""

import contextlib
import re
from collections.abc import Callable
from typing import NamedTuple

from hasgpu.errors import InputError, shown
from hasgpu.files.places import coordinates
from hasgpu.files.places.coordinates import LATITUDE, LONGITUDE, is_absent, plain_number
from hasgpu.files.places.names import MINUTES, SECONDS, SIDE, Column
from hasgpu.messages import warn

_SAME_PLACE_DEG = 0.02  # two spellings of one position: one may be rounded to minutes, or in an older datum
_OTHER = {LATITUDE: LONGITUDE, LONGITUDE: LATITUDE}
_SIDES = {
    LATITUDE: {"n": r"n|n[ew]|north|nord|norte|noord|北緯?", "s": r"s|s[ew]|south|s[uü]d|su[rl]|zuid|南緯?"},
    LONGITUDE: {
        "e": r"e|[ns]e|east|este?|l|leste|oo?st|東経?",
        "w": r"w|[ns]w|west|ouest|oeste|ovest|西経?",
        "o": "o",  # Ost is east, and ouest is west
    },
}


def cell(row: list[str], place: int | None) -> str:
    return coordinates.tidy(row[place]) if place is not None and place < len(row) else ""


class Sheet(NamedTuple):
    """A header, and the first rows under it."""

    names: list[str]
    columns: list[Column]
    sample: list[list[str]]

    def values(self, place: int) -> list[str]:
        texts = [cell(row, place) for row in self.sample]
        return [text for text in texts if not is_absent(text)]

    def mostly(self, place: int, holds: Callable[[str], object]) -> bool:
        values = self.values(place)
        return sum(bool(holds(text)) for text in values) > 0.5 * len(values)


def _side_in(text: str, axis: str, signs: bool = False) -> str:
    if signs and re.fullmatch("[-+]|[-+]?1", text):
        return list(_SIDES[axis])[text[0] == "-"]
    return next((side for side, pattern in _SIDES[axis].items() if re.fullmatch(pattern, text.rstrip("."))), "")


def _as_digits(part: str) -> str:
    """Degrees, minutes or seconds, without an exponent or a unit."""
    number = plain_number(part)
    return part.rstrip("°'\" ") if number is None else f"{number:.12f}".rstrip("0").rstrip(".")


class Angle(NamedTuple):
    axis: str
    degrees: int
    minutes: int | None = None
    seconds: int | None = None
    side: int | None = None
    default_side: str = ""  # by the column's name
    side_of_o: str = ""
    needs_side: bool = False
    signs: bool = False  # the hemisphere is + or -

    @property
    def places(self) -> list[int]:
        return [place for place in (self.degrees, self.minutes, self.seconds, self.side) if place is not None]

    def text(self, row: list[str]) -> str:
        """As if it stood in one cell."""
        text, side = cell(row, self.degrees), cell(row, self.side)
        if is_absent(text) or not re.search("[0-9]", text):
            return text
        if self.minutes is not None:
            parts = [_as_digits(part) for place in self[1:4] if not is_absent(part := cell(row, place))]
            if is_absent(cell(row, self.minutes)) and len(parts) > 1:
                parts.insert(1, "0")
            while len(parts) > 1 and plain_number(parts[-1]) == 0:
                parts.pop()
            sign = "-" if any(part.startswith("-") for part in parts) else ""
            text = sign + " ".join(part.lstrip("-") for part in parts)
        if coordinates.names_hemisphere(text):
            return text
        letter = _side_in(side, self.axis, self.signs)
        if not letter and is_absent(side):
            return "" if self.needs_side and not text.startswith("-") else f"{text} {self.default_side}".strip()
        return f"{text} {self.side_of_o or side if letter == 'o' else letter or side}"


def _part(sheet: Sheet, axis: str, part: str, after: int) -> int | None:
    """The nearest column of that name, or else the next one if it has no name of its own."""
    columns = sheet.columns
    by_name = not any(column.axis == axis and "max" in column.words for column in columns)  # else min is a minimum
    named = [place for place, column in enumerate(columns) if by_name and column[:2] == (axis, part)]
    named.sort(key=lambda place: (place < after, abs(place - after)))
    following = columns[after + 1 : after + 2]
    if any(
        c[:2] == ("", part) or c.words in ([], ["unnamed"]) or (part == SECONDS and c.axis == axis) for c in following
    ):
        named.append(after + 1)
    below_60 = (place for place in named if sheet.mostly(place, lambda text: abs(plain_number(text) or 0) <= 60))
    return next((place for place in below_60 if sheet.mostly(place, lambda text: plain_number(text) is not None)), None)


def _with_parts(sheet: Sheet, axis: str, place: int) -> Angle:
    numbers = [number for text in sheet.values(place) if (number := plain_number(text.strip("nsew "))) is not None]
    whole = bool(numbers) and not any(number % 1 for number in numbers)
    minutes = _part(sheet, axis, MINUTES, place) if whole else None
    seconds = None if minutes is None else _part(sheet, axis, SECONDS, minutes)
    return Angle(axis, place, minutes, seconds, default_side=sheet.columns[place].side)


def _side_columns(sheet: Sheet, angle: Angle) -> list[tuple[bool, int]]:
    """Those that hold hemispheres, the likeliest first, and whether the name says so too."""
    found = []
    for place, column in enumerate(sheet.columns):
        of_something_else = not column.plain and {"dir", "direction", "ref"} & set(column.words)  # as an antenna's is
        named = (column.part == SIDE and not of_something_else) or column.axis == angle.axis or not column.words
        distance = min(abs(place - own) for own in angle.places)
        if not distance or not (distance == 1 or (named and column.words)) or column.axis == _OTHER[angle.axis]:
            continue
        values = sheet.values(place)
        letters = sum(bool(_side_in(text, angle.axis)) for text in values) > 0.8 * len(values)
        bearings = column.part != SIDE and all(re.fullmatch("[ns][ew]", text) for text in values)
        signs = "sign" in column.words and (column.axis == angle.axis or distance == 1)
        if signs or (letters and not bearings):
            found.append((not named, column.axis != angle.axis, distance, place))
    return [(not unnamed, place) for unnamed, *_, place in sorted(found)]


def _with_side(sheet: Sheet, angle: Angle, place: int) -> Angle:
    sides = {_side_in(text, angle.axis) for text in sheet.values(place)}
    words = {*sheet.columns[place].words, *sheet.columns[angle.degrees].words, *sides}
    east = bool(words & {"w", "ow", "wo", "lange", "laenge", "langengrad", "lengtegraad"})
    west = bool(words & {"e", "l", "eo", "oe", "ew", "longitud", "longitudine"})
    if "o" in sides and east == west:
        raise InputError(
            f"{shown(sheet.names[place])} holds O, which is east in German and west in French and Spanish. Name the"
            " column E/O if it is west, or O/W if it is east."
        )
    signs = "sign" in sheet.columns[place].words
    needs_side = bool(sides & {"s", "w", "o"}) and not signs
    return angle._replace(side=place, side_of_o="e" if east else "w", needs_side=needs_side, signs=signs)


def _could_turn(sheet: Sheet, place: int, axis: str) -> bool:
    """Whether a column without a telling name may be a hemisphere that would change a sign."""
    sides = {_side_in(text, axis) for text in sheet.values(place)}
    is_something_else = {"type", "kind", "class", "status", "indoor", "outdoor"} & set(sheet.columns[place].words)
    return "" not in sides and bool(sides & {"s", "w", "o"}) and not is_something_else


def spellings(sheet: Sheet, places: list[list[int]]) -> list[list[Angle]]:
    """For the latitude and the longitude, each way in which these columns and their neighbours give it."""
    axes = []
    for axis, own in zip((LATITUDE, LONGITUDE), places, strict=True):
        angles = [_with_parts(sheet, axis, place) for place in own]
        used = {place for angle in angles for place in angle.places[1:]}
        numeric = [a for a in angles if a.degrees not in used and sheet.mostly(a.degrees, re.compile("[0-9]").search)]
        numeric = [a for a in numeric if sheet.columns[a.degrees].part != MINUTES] or numeric or angles[:1]
        plain = [angle for angle in numeric if sheet.columns[angle.degrees].plain or angle.minutes is not None]
        axes.append(plain or numeric)
    for place, column in enumerate(sheet.columns):
        if column.axis and column.part == SIDE and not sheet.values(place):
            empty = f"The column {shown(sheet.names[place])} is empty, so only signs give the hemisphere."
            warn(empty, bears_on_numbers=True)
    sides = [[_side_columns(sheet, angle) for angle in angles] for angles in axes]
    paired = all(any(own) for own in sides)  # a column of N beside the latitude may just mean "no"
    for angles, candidates in zip(axes, sides, strict=True):
        for number, found in enumerate(candidates):
            if found and (found[0][0] or paired):
                angles[number] = _with_side(sheet, angles[number], found[0][1])
            elif found and _could_turn(sheet, found[0][1], angles[number].axis):
                unread = (
                    f"The column {shown(sheet.names[found[0][1]])} is not read. If it is the hemisphere, name it so."
                )
                warn(unread, bears_on_numbers=True)
    return axes


def _read(angle: Angle, row: list[str]) -> float | None:
    with contextlib.suppress(InputError):
        return coordinates.degrees(angle.text(row), angle.axis)
    return None


def agreeing(sheet: Sheet, angles: list[Angle]) -> list[Angle] | None:
    """The same angles, decimal degrees first, if they are spellings of one position."""

    def is_decimal(angle: Angle) -> bool:
        return angle.minutes is None and sheet.mostly(angle.degrees, lambda text: plain_number(text) is not None)

    readable = [angle for angle in angles if any(_read(angle, row) is not None for row in sheet.sample)]
    first, *others = sorted(readable or angles[:1], key=lambda angle: not is_decimal(angle))
    for other in others:
        limit = _SAME_PLACE_DEG if is_decimal(first) != is_decimal(other) else 1e-5
        pairs = [(_read(first, row), _read(other, row)) for row in sheet.sample]
        apart = [abs(a - b) > limit for a, b in pairs if a is not None and b is not None]
        if sum(apart) > 0.1 * len(apart):
            return None
    return [first, *others]
