"""Which columns hold the position, and in what form."""

import functools
import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

from hasgpu.errors import InputError, shown
from hasgpu.files.places import angles, coordinates, names
from hasgpu.files.places.angles import Sheet, cell
from hasgpu.files.places.coordinates import LATITUDE, LONGITUDE, is_absent, plain_number
from hasgpu.files.places.names import Column
from hasgpu.messages import warn


class Request(NamedTuple):
    """What the user has said of a table."""

    key: str = "scenario.station_columns"
    names: tuple[str, ...] = ()
    unit: str = "auto"
    order: str = "auto"
    likely_degrees: bool | None = None  # as the other table is, where x and y could be either


# What is known of the two coordinates before their values are seen.
ANGLES = "angles"  # a latitude and a longitude, in that order
X_AND_Y = "x and y"  # mostly lengths; as degrees, x is mostly the longitude
GEOMETRY = "geometry"  # x and y of a point, which mostly are a longitude and a latitude
CHOSEN = "chosen"  # the user's two columns, which are [LAT,LON] or [x,y]
PAIR = "pair"  # two numbers, and nothing that says what they are


class Form(NamedTuple):
    texts: Callable[[list[str]], list[str]]  # from a row to its two coordinates
    places: list[list[int]]  # the columns that each comes from
    kind: str


def cannot_tell(cause: str, columns: list[str], request: Request) -> InputError:
    listed = [shown(name.strip()) for name in columns if name.strip()]
    more = f" and {len(listed) - 60} more" if len(listed) > 60 else ""
    return InputError(
        f"{cause}. The columns are {', '.join(listed[:60]) or 'unnamed'}{more}. Set {request.key} to [LAT,LON],"
        ' to [x,y] for lengths, or to the one column that holds "latitude, longitude". A number'
        " counts columns from 1."
    )


def named_places(header: list[str], request: Request) -> list[int] | None:
    """Spelled exactly, or else in any case."""
    for spelled in (str.strip, lambda name: name.strip().casefold()):
        cells = list(map(spelled, header))
        if all(spelled(name) in cells for name in request.names):
            return [cells.index(spelled(name)) for name in request.names]
    return None


def are_numbers(request: Request) -> bool:
    return bool(request.names) and all(name.isascii() and name.isdigit() for name in request.names)


def axis_places(columns: list[Column]) -> list[list[int]] | None:
    """The columns that name a latitude and a longitude, or else an x and a y."""
    for axes in ((LATITUDE, LONGITUDE), ("x", "y")):
        found = [[place for place, column in enumerate(columns) if column.axis == axis] for axis in axes]
        if all(found):
            return found
    return None


def holds_both(name: str, text: str, alone: bool) -> bool:
    """Under a name that does not say so, only what can hardly be anything else."""
    if coordinates.point(text):
        return True
    if not (halves := coordinates.pair(text)):
        return False
    try:
        coordinates.degrees(halves[0], LONGITUDE if re.search("[ew]", halves[0]) else LATITUDE)
    except InputError:
        if not all(plain_number(half) is not None for half in halves):
            return False
    precise = all(re.search(r"[.,][0-9]{3}|°", half) for half in halves)
    return (names.may_hold_both(name) and not re.fullmatch("[-+]?[0-9]+,[0-9]+", text)) or (precise and not alone)


def _in_columns(sheet: Sheet, places: list[list[int]], request: Request) -> Form:
    axes = []
    for found in angles.spellings(sheet, places):
        if not (agreeing := angles.agreeing(sheet, found)):
            rivals = " and ".join(shown(sheet.names[angle.degrees]) for angle in found)
            raise cannot_tell(
                f"{len(found)} columns could be the {found[0].axis}, and they differ: {rivals}", sheet.names, request
            )
        axes.append(agreeing)

    def texts(row: list[str]) -> list[str]:
        return [next((text for angle in own if not is_absent(text := angle.text(row))), "") for own in axes]

    return Form(texts, [own[0].places for own in axes], ANGLES)


def _in_two_columns(places: list[int], kind: str) -> Form:
    return Form(lambda row: [cell(row, place) for place in places], [[place] for place in places], kind)


def _in_one_cell(sheet: Sheet, place: int) -> Form:
    def halves(row: list[str]) -> list[str]:
        return coordinates.point(cell(row, place)) or coordinates.pair(cell(row, place)) or [cell(row, place)] * 2

    def latitude_first(row: list[str]) -> list[str]:
        first, second = halves(row)
        letter = re.search(r"^[nsew]|[nsew]$", first)
        swapped = letter[0] in "ew" if letter else names.longitude_first(sheet.names[place])
        return [second, first] if swapped else [first, second]

    if sheet.mostly(place, coordinates.point):
        return Form(halves, [[place]] * 2, GEOMETRY)
    has_letters = sheet.mostly(place, lambda text: any(map(coordinates.names_hemisphere, coordinates.pair(text) or ())))
    if has_letters or names.names_both_axes(sheet.names[place]):
        return Form(latitude_first, [[place]] * 2, ANGLES)
    return Form(halves, [[place]] * 2, PAIR)


def _as_chosen(sheet: Sheet, places: list[int], request: Request) -> Form:
    if len(places) == 1:
        return _in_one_cell(sheet, places[0])
    axes = tuple(sheet.columns[place].axis for place in places)
    if request.unit in coordinates.METRES_IN and axes != (LATITUDE, LONGITUDE) or axes == ("x", "y"):
        return _in_two_columns(places, X_AND_Y)
    if axes == (LONGITUDE, LATITUDE) and request.order == "auto":
        warn(
            f"{request.key} is [LAT,LON], so {shown(request.names[0])} is read as the latitude. If it is the longitude,"
            " set scenario.order=lon_lat.",
            bears_on_numbers=True,
        )
    in_order = places[::-1] if request.order == coordinates.LON_LAT else places
    as_angles = _in_columns(sheet, [[place] for place in in_order], request)
    has_parts = any(len(own) > 1 for own in as_angles.places)
    is_named = LATITUDE in axes and request.unit not in coordinates.METRES_IN
    return as_angles if has_parts or is_named else _in_two_columns(places, CHOSEN)


def _of_bare_numbers(sheet: Sheet, request: Request) -> Form:
    """x, y and perhaps a height, as numpy.savetxt writes them."""
    firsts = [plain_number(text) or 0 for text in sheet.values(0)]
    counts_up = len(firsts) > 1 and all(b - a == 1 for a, b in itertools.pairwise(firsts))
    if len(sheet.names) > 3 or (len(sheet.names) == 3 and counts_up):
        raise cannot_tell("no header names the position columns", sheet.names, request)
    return _in_two_columns([0, 1], PAIR)


def form_of(sheet: Sheet, request: Request) -> Form:
    if request.names:
        named = named_places(sheet.names, request)
        return _as_chosen(sheet, named or [int(name) - 1 for name in request.names], request)
    if not any(sheet.names):
        return _of_bare_numbers(sheet, request)
    places = axis_places(sheet.columns)
    in_degrees = places and sheet.columns[places[0][0]].axis == LATITUDE
    if places and in_degrees and any(map(sheet.values, places[0])):
        return _in_columns(sheet, places, request)
    both = [
        place
        for place, name in enumerate(sheet.names)
        if sheet.mostly(place, functools.partial(holds_both, name, alone=len(sheet.names) == 1))
    ]
    both = [place for place in both if sheet.mostly(place, coordinates.point)] or both
    if len(both) == 1 and not (places and not in_degrees and request.unit in coordinates.METRES_IN):
        return _in_one_cell(sheet, both[0])
    if not places:
        raise cannot_tell(f"{len(both) or 'no'} columns could be the position", sheet.names, request)
    if in_degrees:
        return _in_columns(sheet, places, request)
    plain = [[place for place in own if sheet.columns[place].plain] or own for own in places]
    for axis, own in zip("xy", plain, strict=True):
        if len(own) > 1:
            raise cannot_tell(f"{len(own)} columns could be {axis}", sheet.names, request)
    return _in_two_columns([own[0] for own in plain], X_AND_Y)
