"""Site files as regulators and map tools publish them."""

import io
import json
import logging
import zipfile
from pathlib import Path

import pytest
import torch
from helpers import DATA, study

from hasgpu import InputError
from hasgpu.files.places.forms import Request
from hasgpu.files.places.positions import read_positions
from hasgpu.study.sources import read_sources

PUBLISHED = json.loads((DATA / "site-forms/expected.json").read_text())
ANGLES = [((33, 52, 12), (0, 7, 41)), ((33, 52, 5), (0, 7, 45)), ((33, 53, 0), (0, 8, 1))]  # south and west
POINTS = [[-(d + m / 60 + s / 3600) for d, m, s in position] for position in ANGLES]


def table(header, line):
    """{a} and {o} are the latitude and longitude, {A} and {O} have no sign, and {0} to {5} are their parts."""
    lines = [
        line.format(*lat, *lon, a=f"{a:.7f}", o=f"{o:.7f}", A=f"{-a:.7f}", O=f"{-o:.7f}")
        for (lat, lon), (a, o) in zip(ANGLES, POINTS, strict=True)
    ]
    return "\n".join([header, *lines]) + "\n"


def zipped(**files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name.replace("_", "."), text)
    return content.getvalue()


def features(**more):
    points = [{"type": "Point", "coordinates": [o, a]} for a, o in POINTS]
    line = {"type": "LineString", "coordinates": [[1, 2], [3, 4]]}
    listed = [{"type": "Feature", "properties": {"x": 1, "y": 2}, "geometry": each} for each in [line, None, *points]]
    return {"type": "FeatureCollection", "features": listed} | more


def read(content, *names, unit="auto"):
    Path("sites.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_positions("sites.csv", Request(names=names, unit=unit))


def assert_right(positions, expected=POINTS):
    assert positions.on_sphere
    torch.testing.assert_close(positions.points, torch.tensor(expected, dtype=torch.float64), rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", PUBLISHED)
def test_each_published_form(name):
    assert_right(read_positions(DATA / "site-forms" / name), PUBLISHED[name])


SPLIT = "{0},{1},{2},S,{3},{4},{5},W"
FORMS = [
    table("LatD,LatM,LatS,NS,LonD,LonM,LonS,EW", SPLIT),
    table("LatD,LatM,LatS,NS,LonD,LonM,LonS,EW", "{0:.1E},{1} min,{2} sec,S,{3} deg,{4:.2e},{5},W"),
    table("LATD,LATM,LATS,LATH,LOND,LONM,LONS,LONH", SPLIT),
    table("latdeg,latmin,latsec,latdir,longdeg,longmin,longsec,longdir", SPLIT),
    table("LAT_DD,LAT_MM,LAT_SS,LAT_HEMI,LONG_DD,LONG_MM,LONG_SS,LONG_HEMI", SPLIT),
    table("Latitude,Min,Sec,N/S,Longitude,Min,Sec,E/W", SPLIT),
    table("Latitude,,,,Longitude,,,\nDeg,Min,Sec,Dir,Deg,Min,Sec,Dir", SPLIT),
    table("Lat °,Lat ',Lat '',North/South,Lon °,Lon ',Lon '',East/West", "{0}°,{1}',{2},South,{3}°,{4}',{5},West"),
    table(
        "Latitud grados,Latitud minutos,Latitud segundos,N/S,Longitud grados,Longitud minutos,Longitud segundos,E/O",
        SPLIT[:-1] + "O",
    ),
    table("lon_seconds,lat_seconds,lon_minutes,lat_minutes,lon_degrees,lat_degrees", "{5},{2},{4},{1},-{3},-{0}"),
    table("lat_deg,lat_min,lat_sec,lon_deg,lon_min,lon_sec", "-{0},-{1},-{2},{3},-{4},-{5}"),
    table("lat_deg;lat_min;lat_sec;ns;lon_deg;lon_min;lon_sec;ew", "{0};{1};{2},0;Sud;{3};{4};{5},0;Ouest"),
    table("lat_deg,lat_min,lat_sec,lat_dir,lon_deg,lon_min,lon_sec,lon_dir,lat,lon", SPLIT + ",{a},{o}"),
    table("lat_deg,lat_min,lat_sec,lat_dir,lon_deg,lon_min,lon_sec,lon_dir,lat,lon", SPLIT + ",{A},{O}"),
    table("lat_deg,lat_min,lat_sec,lat_dir,lon_deg,lon_min,lon_sec,lon_dir,lat,lon", SPLIT + ",,"),
    table("lat,lon,lat_min,lat_max,lon_min,lon_max", "{a},{o},-34,-33,-1,0"),
    table("GPSLatitudeRef,GPSLatitude,GPSLongitudeRef,GPSLongitude", "S,{A},W,{O}"),
    table("lat,lon,name,hemisphere,hemisphere", "{A},{O},a,S,W"),
    table("lat,c1,lon,c2", "{A},s,{O},w"),
    table("lat,lon,quadrant", "{A},{O},SW"),
    table("lat,lat_sign,lon,lon_sign", "{A},-,{O},-"),
    table("Latitude (N/S),indoor,Longitude (E/W),sector_dir", "{a},N,{o},1"),
    table("Latitude (S),Longitude (W)", "{A},{O}"),
    table("plate,along,SITELAT,SITELONG,salon,flat", "1,2,{a},{o},3,4"),
    table("txlat,txlon", "{a},{o}"),
    table("decimallatitude,decimallongitude", "{a},{o}"),
    table("latwgs84,lonwgs84", "{a},{o}"),
    table("id,the_geom", "1,SRID=4326;POINT({o} {a})"),
    table("geometry", "POINT Z ({o} {a} 30)"),
    table("id;shape\n0;\n0;LINESTRING (1 2, 3 4)", "1;MULTIPOINT (({o} {a}))"),
    table("id\tgeo_shape", '1\t{{"coordinates": [{o}, {a}], "type": "Point"}}'),
    table("id,Location", '1,"({a}, {o})"'),
    table("coordinates", "{a}, {o}"),
    table("id,where", "1,{a} {o}"),
    table('id,"lon,lat"', '1,"{o},{a}"'),
    table("id,lat/long", "1,{a}/{o}"),
    table("id;Koordinaten", "1;{a} {o}").replace(".", ","),
    table("id;position", "1;{3}°{4}'{5}\"W {0}°{1}'{2}\"S"),
    table("POINT_X,POINT_Y", "{o},{a}"),
    json.dumps(features()),
    json.dumps(features(crs={"type": "name", "properties": {"name": "urn:ogc:def:crs:OGC:1.3:CRS84"}})).encode(
        "utf-16"
    ),
    "\n".join(map(json.dumps, features()["features"])),
    json.dumps({"type": "MultiPoint", "coordinates": [[o, a, 5] for a, o in POINTS]}),
    json.dumps([{"name": "a", "lat": a, "lng": o} for a, o in POINTS]),
    zipped(data_txt=table("lat|lon", "{a}|{o}"), operators_csv="id,name\n1,a\n", README_txt="lat,lon\n1,2\n"),
    zipped(sites_geojson=json.dumps(features())),
]


@pytest.mark.parametrize("content", FORMS, ids=range(len(FORMS)))
def test_other_spellings(content):
    assert_right(read(content))


@pytest.mark.parametrize(
    ("content", "names", "unit"),
    [
        (table("a,b,c", "{o},{a},1"), ("B", "a"), "auto"),
        (table("a,b", "{o},{a}"), ("b", "a"), "degrees"),
        (table("X,Y", "{o},{a}"), ("X", "Y"), "degrees"),
        (table("X,Y", "{o},{a}"), ("Y", "X"), "auto"),
        (table("rx_lat,rx_lon,tx_lat,tx_lon", "1.5,2.5,{a},{o}"), ("tx_lat", "tx_lon"), "auto"),
        (table("a,min,sec,ns,b,min,sec,ew", SPLIT), ("a", "b"), "auto"),
        (table("from;to", "1.000, 2.000;{a}, {o}"), ("to",), "auto"),
    ],
    ids=range(7),
)
def test_the_keys_settle_it(content, names, unit):
    assert_right(read(content, *names, unit=unit))


@pytest.mark.parametrize(
    ("content", "names", "unit", "scale"),
    [
        ("x_ft,y_ft\n50,-30\n", (), "auto", 0.3048),
        ("Easting (feet),Northing (feet)\n50,-30\n", (), "auto", 0.3048),
        ("x,y\n50 ft,-30'\n", (), "auto", 0.3048),
        ("x,y\n(ft),(ft)\n50,-30\n", (), "auto", 0.3048),
        ("x,y,unit\n50,-30,feet\n", (), "auto", 0.3048),
        ("x,y\n50,-30\n", (), "ft", 0.3048),
        ("x_m,y_m\n50,-30\n", (), "ft", 1),
        ("wkt\nPOINT (50 -30)\n", (), "m", 1),
        ("u,v\n50,-30\n", ("u", "v"), "km", 1000),
        ("x,y\n50,-30\n12.5,80.25\n-40,3\n", (), "auto", 1),
    ],
)
def test_lengths(content, names, unit, scale):
    positions = read(content, *names, unit=unit)
    assert not positions.on_sphere and positions.points[0].tolist() == pytest.approx([50 * scale, -30 * scale])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table("plate;along;name", "{a};{o};a"), "columns are 'plate', 'along', 'name'. Set scenario.station_columns"),
        (table("rx_lat,rx_lon,tx_lat,tx_lon", "1.5,2.5,{a},{o}"), "'rx_lat' and 'tx_lat'.*scenario.station_columns"),
        (table("lat_deg,lat_min,lon_deg,lon_min,lat,lon", "{0},{1},{3},{4},{a},{o}"), "they differ"),
        (table("from;to", "1.000, 2.000;{a}, {o}"), "2 columns could be the position"),
        (table("lat,lat_dir,lon,lon_dir", "{A},S,{O},O"), "east in German and west in French"),
        (
            table("lat_deg,lat_min,lon_deg,lon_min", "{0},{1},{3},{4}") + "1,75,2,3\n",
            "row 5, lat_deg . lat_min is '1 75'",
        ),
        (json.dumps(features(crs={"properties": {"name": "EPSG:3857"}})), "Web Mercator"),
        (json.dumps(features())[:-9], "not valid JSON"),
        (b"\0\0\x27\x0a" + bytes(96), "a shapefile.*ogr2ogr .* sites.csv"),
        (b"SQLite format 3\0" + bytes(52) + b"GPKG", "a GeoPackage.*ogr2ogr"),
        ('<?xml version="1.0"?>\n<kml xmlns="x"></kml>', "KML.*ogr2ogr"),
        (zipped(a_shp="", a_dbf="", notes_txt="a"), "zip holds a shapefile.*a.shp"),
        (zipped(doc_kml=""), "zip holds KML"),
        (zipped(a_csv="lat,lon\n1,2\n", b_csv="lat,lon\n3,4\n"), "2 tables hold positions: 'a.csv', 'b.csv'"),
        (zipped(a_csv="lat,lon\n1,2\n")[:-9], "cannot be opened"),
    ],
    ids=range(15),
)
def test_what_cannot_be_told_is_refused_with_the_way_out(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_zip_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("hasgpu.limits.FILE_BYTES", 1000)
    with pytest.raises(InputError, match="unpacked, the zip holds at least 4,008 bytes; the limit is 1,000"):
        read(zipped(a_csv="lat,lon\n" + "1,2\n" * 1000))


def test_a_run_says_what_it_read_and_warns_of_doubt(caplog):
    def warnings_of(content, *overrides):
        caplog.clear()
        Path("a.csv").write_text(content)
        keys = "scenario=sites", "scenario.stations=a.csv", "scenario.users=a.csv", "scenario.small_cells=0"
        read_sources(study(*keys, "scenario.devices=1", *overrides).points, 1)
        return " ".join(record.getMessage() for record in caplog.records if record.levelno > logging.INFO)

    caplog.set_level(logging.INFO, "hasgpu")
    assert not warnings_of(table("lat,N/S,lon,E/W", "{A},S,{O},W"))
    assert "'lat + N/S' and 'lon + E/W'" in caplog.text and "The macro cell is at (-33.87, -0.128" in caplog.text
    assert "read as degrees. Set scenario.unit" in warnings_of(table("X,Y", "{o},{a}"))
    assert not warnings_of(table("X,Y", "{o},{a}"), "scenario.unit=degrees")
    assert "40 rows fall on only 1 positions" in warnings_of("lat,lon\n" + "47,1\n" * 40)
    with pytest.raises(InputError, match="no header has 'u'.*'lat', 'lon'. Set scenario.user_columns"):
        warnings_of(table("lat,lon", "{a},{o}"), "scenario.user_columns=u")


def test_an_empty_column_of_hemispheres_is_named(caplog):
    assert_right(read(table("lat,lat_dir,lon,lon_dir", "{A},S,{o},")))
    assert "'lon_dir' is empty" in caplog.text and "'lat_dir' is empty" not in caplog.text
