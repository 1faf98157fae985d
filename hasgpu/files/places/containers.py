"""What a table may come wrapped in: a zip, GeoJSON, or a format of map tools that must be converted first."""

import functools
import io
import json
import re
import shlex
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import Any

from hasgpu.errors import InputError, first_line, shown
from hasgpu.files import storage
from hasgpu.files.tables import Table

_TABLES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".psv", ".xlsx", ".geojson", ".json")
_BY_SUFFIX = {".shp": "a shapefile", ".gpkg": "a GeoPackage", ".kml": "KML", ".kmz": "KML"}
_NOTES = re.compile(r"read.?me|licen[cs]e|lisez|liesmich|notice|metadata", re.IGNORECASE)


def _needs_converting(kind: str, source: str, packed: bool = False) -> InputError:
    quoted = shlex.quote(f"./{source}" if source.startswith("-") else source)
    return InputError(
        (f"this zip holds {kind}, which is not read. Unpack it." if packed else f"this is {kind}, which is not read.")
        + " Export it from QGIS as GeoJSON, or convert it with GDAL:"
        + f" ogr2ogr -f GeoJSON -t_srs EPSG:4326 sites.geojson {quoted}"
    )


def _members(archive: zipfile.ZipFile) -> dict[str, bytes]:
    paths = {name: PurePosixPath(name) for name in archive.namelist() if not name.endswith("/")}
    paths = {name: path for name, path in paths.items() if "__MACOSX" not in path.parts and path.name[:1] != "."}
    chosen = [name for name, path in paths.items() if path.suffix.lower() in _TABLES and not _NOTES.search(path.stem)]
    for name, path in paths.items():
        if path.suffix.lower() in _BY_SUFFIX and not any(
            each.lower().endswith(("csv", "json", "xlsx")) for each in chosen
        ):
            raise _needs_converting(_BY_SUFFIX[path.suffix.lower()], name, packed=True)
    if "content.xml" in paths:
        raise InputError("this is an OpenDocument file. Save it as .xlsx or CSV.")
    if not chosen and len(paths) != 1:
        raise InputError(
            f"the zip holds no table, but {shown(list(paths))}. It needs one .csv, .xlsx or .geojson file."
        )
    storage.require_size("unpacked, the zip", sum(archive.getinfo(name).file_size for name in chosen or paths))
    return {name: archive.read(name) for name in chosen or paths}


def unpacked(content: bytes, path: str) -> dict[str, bytes]:
    """The files that may hold the table, by name."""
    if content.startswith(b"\0\0\x27\x0a") or path.lower().endswith((".dbf", ".prj")):
        raise _needs_converting(
            "a shapefile", path[:-3] + "shp" if path[-4:].lower() in (".dbf", ".prj", ".shx") else path
        )
    if content.startswith(b"SQLite format 3"):
        raise _needs_converting("a GeoPackage", path)
    if re.search(rb"<(\w+:)?kml[\s>]", content[:2000].replace(b"\0", b"")):
        raise _needs_converting("KML", path)
    if not content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return {"": content}
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        return {"": content} if "[Content_Types].xml" in archive.namelist() else _members(archive)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, OSError, ValueError) as error:
        raise InputError(
            f"this zip or workbook cannot be opened ({first_line(error)}). Unpack it, or save it again."
        ) from None


def _documents(text: str) -> Iterator[Any]:
    """One, or one on each line."""
    decoder, gap, place = json.JSONDecoder(), re.compile(r"[\s\x1e]*"), 0
    while (found := gap.match(text, place)) and found.end() < len(text):
        document, place = decoder.raw_decode(text, found.end())
        yield document


def _features(item: Any, srid: str = "") -> Iterator[dict[str, Any]]:
    """Each point as a row, with its geometry as well-known text. Any other object is a row as it stands."""
    if isinstance(item, list):
        for each in item:
            yield from _features(each, srid)
    elif isinstance(item, dict):
        codes = re.findall("[0-9]+", json.dumps(item.get("crs")))
        srid, kind, points = f"SRID={codes[-1]};" if codes else srid, item.get("type"), item.get("coordinates")
        if isinstance(inner := item.get("features", item.get("geometries")), list):
            yield from _features(inner, srid)
        elif "geometry" in item:
            own = item.get("properties") if isinstance(item.get("properties"), dict) else {}
            yield from ((own or {}) | row for row in list(_features(item["geometry"], srid)) or [{}])
        elif kind in ("Point", "MultiPoint") and isinstance(points, list):
            for point in [points] if kind == "Point" else points:
                yield {
                    "geometry": f"{srid}POINT ({' '.join(map(str, point))})"
                    if isinstance(point, list) and point
                    else ""
                }
        else:
            yield {"geometry": ""} if points and isinstance(kind, str) else item


def json_table(text: str, with_properties: bool) -> list[Table]:
    """GeoJSON, or a list of objects, as one table. Its rows are numbered from the first feature."""
    if not re.match(r"""[\s\x1e]*(\{\s*"|\[\s*\{)""", text):
        return []
    try:
        rows = list(_features(list(_documents(text))))
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not valid JSON ({first_line(error)}). Is it cut short?") from None
    header = list(dict.fromkeys(key for row in rows for key in row))
    if any(row.get("geometry") for row in rows) and not with_properties:
        header = ["geometry"]
    cells = [["-" if row.get(key) in (None, "") else str(row[key]) for key in header] for row in rows]
    return [Table(functools.partial(enumerate, [header, *cells]))]
