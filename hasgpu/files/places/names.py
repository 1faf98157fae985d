"""What the name of a column says that it holds."""

import re
import unicodedata
from typing import NamedTuple

from hasgpu.files.places.coordinates import LATITUDE, LONGITUDE, METRES_IN

MINUTES, SECONDS, SIDE = "minutes", "seconds", "side"


def _by_word(groups: dict[str, str]) -> dict[str, str]:
    return {word: name for name, words in groups.items() for word in words.split()}


_AXIS_OF = _by_word(
    {
        LATITUDE: "lat lats latitude latitudes latitud latitudine lattitude ylat breite breitengrad breedtegraad"
        " szerokosc enlem широта 纬度 緯度",
        LONGITUDE: "lon lons lng long longitude longitudes longitud longitudine longtitude xlon xlong lange laenge"
        " langengrad laengengrad lengtegraad długosc boylam долгота 经度 経度 經度",
        "x": "x east easting eastings",
        "y": "y north northing northings",
    }
)
_PART_OF = _by_word(
    {
        "degrees": "d dd dg deg degs degree degrees degre degres grad grado grados gradi grau graus gr ° 度",
        MINUTES: "m mm mn min mins minute minutes minuten minuto minutos minuti primi ' 分",
        SECONDS: 's ss sc sec secs second seconds seconde secondes secondi " 秒'
        " sek sekunde sekunden seg segundo segundos",
        SIDE: "dir direction hem hemi hemis hemisphere hemisferio ns sn ew we eo oe ow wo"
        " ref card cardinal sign quadrant",
    }
)
# Words that leave no doubt that a column is the position itself.
_PLAIN = re.compile(
    r"dms|dec(imal)?|wgs|gda|nad|etrs|gps|geo|in|of|coord(inate)?s?|pos(ition)?|point|loc(ation)?|site|station|cell"
    r"|tower|mast|ant(enna)?|user|ue|bs|bts|[nsew]|north|south|east|west"
)
_BOTH = re.compile(
    r"[ck]o?ord|locali[sz]|location|positi|^pos$|posici|ubicac|standort|geo|point|gps|latl|lonl|lngl|座標|坐标"
)


class Column(NamedTuple):
    axis: str  # latitude, longitude, x, y, or nothing
    part: str  # minutes, seconds, side, or nothing for the coordinate or its degrees
    plain: bool  # the name has no word that could make it something else, as "long name" has
    words: list[str]

    @property
    def metres(self) -> float | None:
        return next((METRES_IN[word] for word in self.words if word in METRES_IN), None)

    @property
    def says_degrees(self) -> bool:
        return any(_PART_OF.get(word) == "degrees" for word in self.words)

    @property
    def side(self) -> str:
        """South or west, as in "Longitude (W)"."""
        last, others = self.words[-1] if self.words else "", {word[0] for word in self.words if word in _COMPASS}
        return last[0] if last in ("s", "south", "w", "west") and len(others) == 1 and "m" not in self.words else ""


_COMPASS = ("n", "s", "e", "w", "north", "south", "east", "west")


def words_of(name: str) -> list[str]:
    name = re.sub("''|[″”]", '"', re.sub("[′’]", "'", name)).replace("º", "°")
    bare = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return re.findall(
        r"""[^\W\d_]+|[°'"](?=\W*$|\s*[NSEW]\W*$)""", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", bare).casefold()
    )


def _is_known(word: str) -> bool:
    return word in _PART_OF or word in METRES_IN or bool(_PLAIN.fullmatch(word))


def _cuts(word: str) -> list[tuple[str, str, str]]:
    """Each way to find an axis's word inside it."""
    return [(word[:at], axis, word[at + len(axis) :]) for axis in _AXIS_OF if (at := word.find(axis)) >= 0]


def _unjoined(word: str, twins: set[tuple[str, str, str]]) -> list[str]:
    """Sitelat is a latitude as "site" is a known word, and Txlat if there is a Txlon. Plate and along are neither."""
    if word in _AXIS_OF or _is_known(word):
        return [word]
    for before, axis, after in sorted(_cuts(word), key=lambda cut: -len(cut[1])):
        other = {LATITUDE: LONGITUDE, LONGITUDE: LATITUDE}.get(_AXIS_OF[axis])
        known = all(_is_known(rest) and (len(rest) > 1 or rest is after) for rest in (before, after) if rest)
        if (known and after not in ("e", "n", "in")) or (before, other, after) in twins or (other and len(axis) > 7):
            return [part for part in (before, axis, after) if part]
    return [word]


def _column(words: list[str]) -> Column:
    axes = {_AXIS_OF[word] for word in words if word in _AXIS_OF}
    axes = axes & {LATITUDE, LONGITUDE} or axes
    axis, parts = axes.pop() if len(axes) == 1 else "", {_PART_OF[word] for word in words if word in _PART_OF}
    letters = {word[0] for word in words if word in (*_COMPASS, "o", "l")}
    if SIDE in parts or letters in ({"n", "s"}, {"e", "w"}, {"e", "o"}, {"o", "w"}, {"l", "o"}):
        parts = {SIDE}
    part = parts.pop() if len(parts) == 1 and parts != {"degrees"} else ""
    return Column(axis, part, all(word in _AXIS_OF or _is_known(word) for word in words), words)


def _with_east_and_north(split: list[list[str]]) -> list[list[str]]:
    """A column E beside a column N, as in east-north-up coordinates, unless others name an axis."""
    letters = {"e": "east", "n": "north"}
    bare = [words[0] if words and all(word in METRES_IN for word in words[1:]) else "" for words in split]
    if not set(letters) <= set(bare) or any(word in _AXIS_OF for words in split for word in words):
        return split
    return [
        [letters[first], *words[1:]] if first in letters else words for first, words in zip(bare, split, strict=True)
    ]


def classify(names: list[str]) -> list[Column]:
    split = [words_of(name[:200]) for name in names]
    split = [["".join(words)] if "".join(words) in _AXIS_OF and words[-1] != "s" else words for words in split]
    split = _with_east_and_north(split)
    twins = {
        (before, _AXIS_OF[axis], after) for words in split for word in words for before, axis, after in _cuts(word)
    }
    return [_column([part for word in words for part in _unjoined(word, twins)]) for words in split]


def names_both_axes(name: str) -> bool:
    """As "lat/long" and "lnglat" do."""
    joined = re.search("lat.*(lon|lng)|(lon|lng).*lat", name.casefold())
    return bool(joined) or {LATITUDE, LONGITUDE} <= set(map(_AXIS_OF.get, words_of(name)))


def may_hold_both(name: str) -> bool:
    return bool(_BOTH.search("".join(words_of(name)))) or names_both_axes(name)


def longitude_first(name: str) -> bool:
    return bool(re.search("(lon|lng).*lat", name.casefold()))
