"""The usual names of a coordinate column, and the usual spellings of a coordinate."""

import re
import unicodedata
from typing import NamedTuple

from hasgpu.errors import InputError

_NAMES = {
    "latitude": "lat lats latitude latitudes latitud latitudine lattitude latdd latdeg ylat breite breitengrad"
    " breedtegraad szerokosc enlem широта 纬度 緯度",
    "longitude": "lon lons lng long longitude longitudes longitud longitudine longtitude londd londeg xlon xlong lange"
    " laenge langengrad laengengrad lengtegraad długosc boylam долгота 经度 経度 經度",
    "x": "x east easting eastings xcoord xpos posx xm",
    "y": "y north northing northings ycoord ypos posy ym",
}
_AXIS_OF = {word: axis for axis, words in _NAMES.items() for word in words.split()}
# Words that leave no doubt that a column is the position itself.
_PLAIN = re.compile(
    r"deg(rees?)?|dd|dms|dec(imal)?|wgs|gda|gps|geo|in|of|m|met(er|re)s?|km|ft|feet|coord(inate)?|pos(ition)?|point"
    r"|loc(ation)?|site|station|cell|tower|user|ue|bs|[nsew]|north|south|east|west"
)
_METRES_IN = {"km": 1000.0, "ft": 0.3048, "feet": 0.3048}
_ABSENT = {"", "-", "--", "?", "na", "n/a", "#n/a", "nan", "null", "none", "unknown", "\\n"}

_NUMBER = r"[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+"
_ANGLE = re.compile(
    rf"(?P<sign>[-+]?)\s*(?P<degrees>{_NUMBER})(?:\s*(?:°|deg(?:rees?)?|d))?"
    rf"(?:(?<![0-9.,])\s*|[\s:-]+|$)(?:(?P<minutes>{_NUMBER})(?:\s*(?:'|min|m))?"
    rf"(?:(?<![0-9.,])\s*|[\s:-]+|$)(?:(?P<seconds>{_NUMBER})\s*(?:\"|''|sec|s)?)?)?"
)
_HEMISPHERE = re.compile(
    r"^(north|south|east|west|[nsew])\s*|(?:(?<![a-z])|(?<=[0-9][sm]))\s*(north|south|east|west|[nsew])\.?$"
)
_SYMBOLS = str.maketrans({**dict.fromkeys("−–—‐", "-"), **dict.fromkeys("º˚", "°"), **dict.fromkeys("′’‘´`", "'")})
_SYMBOLS.update(str.maketrans(dict.fromkeys("″”“", '"')))


class Column(NamedTuple):
    axis: str  # latitude, longitude, x or y
    plain: bool  # the name has no word that could make it something else, as "long name" has
    scale: float  # to metres, or -1 for degrees south or west


def classify(header: str) -> Column | None:
    bare = "".join(c for c in unicodedata.normalize("NFKD", header) if not unicodedata.combining(c))
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", bare).casefold())
    if "".join(words) in _AXIS_OF:
        words = ["".join(words)]
    axes = {_AXIS_OF[word] for word in words if word in _AXIS_OF}
    axes = axes & {"latitude", "longitude"} or axes
    if len(axes) != 1:
        return None
    axis = axes.pop()
    plain = all(word in _AXIS_OF or _PLAIN.fullmatch(word) for word in words)
    if axis in "xy":
        return Column(axis, plain, next((_METRES_IN[word] for word in words if word in _METRES_IN), 1.0))
    return Column(axis, plain, -1.0 if words[-1] in ("s", "south", "w", "west") and "d" not in words else 1.0)


def tidy(cell: str) -> str:
    """Without what spreadsheets put around a value to keep it text."""
    text = unicodedata.normalize("NFKC", cell.translate(_SYMBOLS)).strip().casefold()
    text = re.sub(r"^([0-9].*)-$", r"-\1", text)  # some programs print the sign last
    return re.sub(r"""^=?"(.*)"$|^'(.*?)'?$""", lambda found: found[1] or found[2] or "", text).strip()


def is_absent(text: str) -> bool:
    return text in _ABSENT or bool(re.fullmatch(r"#[a-z/0]+[!?]", text))  # or a spreadsheet's error


def degrees(text: str, column: Column) -> float:
    """Decimal degrees, or degrees, minutes and seconds, with a sign or a hemisphere."""
    limit, sides = (90, "ns") if column.axis == "latitude" else (360, "ew")
    problem = InputError(
        f"it must be a {column.axis} such as -37.815 or 37°48'54\"{sides[1].upper()}, at most {limit}."
    )
    side = ""
    # In "37d 48m 54s" the last letter is a unit.
    if (found := _HEMISPHERE.search(text)) and not (found[2] == "s" and re.search(r"m\s*[0-9.,]+s$", text)):
        side, text = (found[1] or found[2])[0], _HEMISPHERE.sub("", text, count=1).strip()
    if re.fullmatch(rf"[-+]?({_NUMBER})(e[-+]?[0-9]+)?", text):
        value = float(text.replace(",", "."))
    elif angle := _ANGLE.fullmatch(text):
        whole, minutes, seconds = (
            float((angle[part] or "0").replace(",", ".")) for part in ("degrees", "minutes", "seconds")
        )
        if minutes > 60 or seconds > 60 or (angle["minutes"] and whole % 1) or (angle["seconds"] and minutes % 1):
            raise problem
        value = (whole + minutes / 60 + seconds / 3600) * (-1 if angle["sign"] == "-" else 1)
    else:
        raise problem
    if abs(value) > limit or side not in sides or (side == sides[0] and value < 0):
        raise problem
    if side == sides[1] or (not side and column.scale < 0):
        value = -abs(value)
    return value if -180 <= value < 180 else (value + 180) % 360 - 180


def decimal_mark(cells: list[str], delimiter: str) -> str:
    """Whether a comma or a point starts the fraction, judged from all the cells: 1,234 alone could be either."""
    for cell in cells:
        marks = re.findall(r"[.,]", cell)
        if len(marks) > 1:
            return marks[-1] if marks[-1] != marks[0] else {".": ",", ",": "."}[marks[0]]
        if marks and not re.fullmatch(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}", cell):
            return marks[0]
    if not any("," in cell for cell in cells):
        return "."
    if delimiter == ";":
        return ","
    raise InputError("x and y hold values such as 1,234, which could be 1234 or 1.234. Save them without the comma.")


def metres(text: str, column: Column, mark: str) -> float:
    text = text.removesuffix("m").strip()
    if re.fullmatch(rf"[-+]?[1-9][0-9]{{0,2}}((?!\{mark})[.,' ][0-9]{{3}})+(\{mark}[0-9]*)?", text):
        text = re.sub(rf"[^-0-9{mark}]", "", text)
    if not re.fullmatch(rf"[-+]?({_NUMBER})(e[-+]?[0-9]+)?", text) or abs(value := float(text.replace(",", "."))) > 1e9:
        raise InputError("it must be a number of metres, such as -120.5.")
    return value * column.scale
