"""Which columns hold the position, and in what form."""

import functools
import logging
import re
from collections.abc import Callable
from typing import NamedTuple

from hasgpu.errors import InputError, shown
from hasgpu.files.places import angles, coordinates, names
from hasgpu.files.places.angles import Sheet, cell
from hasgpu.files.places.coordinates import LATITUDE, LONGITUDE, is_absent, plain_number
from hasgpu.files.places.names import Column

log = logging.getLogger(__name__)


class Request(NamedTuple):
    """What the user has said of a table."""

    key: str = "scenario.station_columns"
    names: tuple[str, ...] = ()
    unit: str = "auto"
    likely_degrees: bool | None = None  # as the other table is, where x and y could be either


class Form(NamedTuple):
    texts: Callable[[list[str]], list[str]]  # from a row to latitude and longitude, or to x and y
    places: list[list[int]]  # the columns that each comes from
    kind: str  # angles; x and y, which may be degrees too; or geometry, whose x and y mostly are


def cannot_tell(cause: str, columns: list[str], request: Request) -> InputError:
    listed = [shown(name.strip()) for name in columns if name.strip()]
    more = f" and {len(listed) - 60} more" * (len(listed) > 60)
    return InputError(
        f"{cause}. The columns are {', '.join(listed[:60]) or 'unnamed'}{more}. Set {request.key} to [LAT,LON],"
        ' to [x,y] for lengths, or to the one column that holds "latitude, longitude".'
    )


def named_places(header: list[str], request: Request) -> list[int] | None:
    """Spelled exactly, or else in any case."""
    for spelled in (str.strip, lambda name: name.strip().casefold()):
        cells = list(map(spelled, header))
        if all(spelled(name) in cells for name in request.names):
            return [cells.index(spelled(name)) for name in request.names]
    return None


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

    return Form(texts, [own[0].places for own in axes], "angles")


def _on_a_plane(places: list[int]) -> Form:
    return Form(lambda row: [cell(row, place) for place in places], [[place] for place in places], "x and y")


def _in_one_cell(sheet: Sheet, place: int) -> Form:
    if sheet.mostly(place, coordinates.point):
        return Form(
            lambda row: coordinates.point(cell(row, place)) or [cell(row, place)] * 2, [[place]] * 2, "geometry"
        )
    pairs = [[abs(plain_number(half) or 0) for half in coordinates.pair(text) or "00"] for text in sheet.values(place)]
    only_swapped = any(90 < first <= 180 for first, _ in pairs) and all(second <= 90 for _, second in pairs)
    swapped = names.longitude_first(sheet.names[place]) or only_swapped
    if swapped:
        log.info("%s is read as longitude, latitude.", shown(sheet.names[place]))

    def texts(row: list[str]) -> list[str]:
        first, second = coordinates.pair(cell(row, place)) or [cell(row, place)] * 2
        by_letter = re.search(r"^[nsew]|[nsew]$", first)
        return [second, first] if (by_letter[0] in "ew" if by_letter else swapped) else [first, second]

    return Form(texts, [[place]] * 2, "angles")


def _as_named(sheet: Sheet, places: list[int], request: Request) -> Form:
    if len(places) == 1:
        return _in_one_cell(sheet, places[0])
    axes = tuple(sheet.columns[place].axis for place in places)
    if axes == (LONGITUDE, LATITUDE):
        log.warning("%s is [LAT,LON], so %s is read as the latitude.", request.key, shown(request.names[0]))
    too_large = any(
        sheet.mostly(
            place,
            lambda text: abs(plain_number(text) or 0) > 360 or coordinates.number_and_unit(text)[1] and "°" not in text,
        )
        for place in places
    )
    lengths = request.unit in coordinates.METRES_IN or (request.unit == "auto" and too_large)
    lengths |= any(sheet.columns[place].metres and not sheet.columns[place].says_degrees for place in places)
    x_is_latitude = not lengths and sheet.mostly(places[1], lambda text: 90 < abs(plain_number(text) or 0) <= 180)
    if (axes == ("x", "y") and not x_is_latitude) or (lengths and LATITUDE not in axes):
        return _on_a_plane(places)
    return _in_columns(sheet, [[place] for place in places], request)


def form_of(sheet: Sheet, request: Request) -> Form:
    if request.names and (named := named_places(sheet.names, request)):
        return _as_named(sheet, named, request)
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
    return _on_a_plane([own[0] for own in plain])
