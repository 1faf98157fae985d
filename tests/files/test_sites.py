import contextlib
import gzip
import logging
import math
import random
from pathlib import Path

import openpyxl
import pytest
import torch
from helpers import ROOT, study

from hasgpu import InputError
from hasgpu.files.places.positions import read_positions
from hasgpu.files.places.sites import select_sites
from hasgpu.model.channel import distances
from hasgpu.study.sources import read_sources

POINTS = [(-37.815, 144.9625), (-37.8125, 144.965), (-37.8175, 144.96)]


def table(header="lat,lon", line="{0},{1}"):
    return "\n".join([header, *(line.format(*point) for point in POINTS)]) + "\n"


def read(content):
    Path("sites.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_positions("sites.csv")


FORMS = {
    "order and case": table("ID,LONGITUDE,Name,LATITUDE", '7,{1},"a, b",{0}'),
    "long names": table("Site Latitude (deg),Long name,siteLng", "{0},x,{1}"),
    "semicolons and decimal commas": table("Breitengrad;Längengrad", "{0};{1}").replace(".", ",").encode("cp1252"),
    "quoted decimal commas": table(line='"{0}","{1}"').replace(".", ","),
    "tabs in UTF-16": table().replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": table().encode("utf-16-le"),
    "Cyrillic code page": table("Широта,Долгота").encode("cp1251"),
    "byte-order mark and CR": table().replace("\n", "\r").encode("utf-8-sig"),
    "title and blank rows": "Sites by latitude, longitude\n\n" + table().replace("\n", "\n,\n") + "Total: 3\n",
    "OpenCelliD": table("radio,mcc,net,area,cell,unit,lon,lat,range", "LTE,505,2,1,2,0,{1},{0},1000"),
    "OpenCelliD, bare and zipped": gzip.compress(table("", "LTE,505,2,1,2,,{1},{0},1000,3,1,0,0,0").encode()),
    "signs last": table().replace("-37.815,", "37.815-,"),
    "an error and a total": table("name,lat,lon", "a,{0},{1}") + "b,#DIV/0!,1\nTotal,-113.445,434.8875\n",
    "x and y beside degrees": table("x,y,lat,lon", "1,2,{0},{1}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_file(form):
    assert read(FORMS[form]).points.tolist() == [list(point) for point in POINTS]


@pytest.mark.parametrize(
    "spelling",
    ["37.815S", "S 37.815", "−37.815°", "37°48'54\"S", "37° 48′ 54″ S", "-37 48 54", "37:48:54 South", "37d48m54sS"]
    + ["-37d 48m 54s", "37°48.9'S", "37-48-54.0S", "-3.7815e1", "37º48’54,0”s", "'-37.815", "37°48'54''S"],
)
def test_spellings_of_a_coordinate(spelling):
    assert read(f"lat;lon\n{spelling};144.9625 E\n").points[0].tolist() == pytest.approx(POINTS[0], abs=1e-12)


def test_a_workbook():
    workbook = openpyxl.Workbook()
    workbook.active.append(["About this file"])
    sheet = workbook.create_sheet()
    for row in (["Our sites"], [], ["Lat", "Lon"], *POINTS):
        sheet.append(row)
    workbook.save("sites.xlsx")
    assert read_positions("sites.xlsx").points.tolist() == [list(point) for point in POINTS]


@pytest.mark.parametrize(
    "content",
    ["x,y\n1200.5,-30\n", "Y (m);X (m)\n-30;1.200,5\n", 'x,y\n"1,200.5",-30 m\n', "x_km,y_km\n1.2005,-0.03\n"],
)
def test_metres(content):
    positions = read(content)
    assert not positions.on_sphere and positions.points[0].tolist() == pytest.approx([1200.5, -30])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table(""), "no header"),
        (table("lat,lon,latitude", "{0},{1},0"), "2 columns could be the latitude"),
        (table("lon,lat"), "row 2, lat is '144.9625'"),
        (table().replace(".", ","), "row 2 has 4 cells"),
        (table() + "37.8x,144\n", "row 5, lat"),
        (table() + "37.8E,144\n", "row 5, lat"),
        (table("x,y"), "look like degrees with x as the latitude"),
        (table("lat,lon,name", "{0},{1},a").replace(",a", ',"a', 1), "quote"),
        ("lat,lon\n,3\n", "0 rows"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_cause(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_mutated_tables_load_or_raise_our_error():
    chance, loaded = random.Random(0), 0
    for _ in range(300):
        original = chance.choice([form if isinstance(form, bytes) else form.encode() for form in FORMS.values()])
        start, piece = (
            chance.randrange(len(original)),
            chance.choice([b"", b'"', b"\0", b"\n", b";", b"e999", b"\xb0", b"-"]),
        )
        with contextlib.suppress(InputError):
            loaded += bool(
                read(original[:start] + piece + original[start + chance.randrange(3) :]).points.isfinite().all()
            )
    assert 0 < loaded < 300


def test_what_is_merged_or_left_out_is_counted(caplog):
    caplog.set_level(logging.INFO)
    sites = select_sites(read(table() + "37°48'54\"S,144.9625\n-37.9,144.9625\nn/a,n/a\n"), None, list(POINTS[0]), 500)
    assert len(sites.small_cells) == 2
    assert all(words in caplog.text for words in ("left out 1 rows", "1 merged", "1 beyond"))


def test_distances_are_great_circles():
    cells = select_sites(read("lat,lon\n60,179\n61,-179\n57,176\n"), None, [60, 179], 1e6).small_cells
    (lat1, lon1), (lat2, lon2) = map(math.radians, (61, -179)), map(math.radians, (57, 176))
    angle = math.acos(math.sin(lat1) * math.sin(lat2) + math.cos(lat1) * math.cos(lat2) * math.cos(lon1 - lon2))
    assert distances(cells[:1], cells[1:], on_sphere=True).item() == pytest.approx(6_371_000 * angle)


def sources(stations, users, *overrides):
    return read_sources(
        study("scenario=sites", f"scenario.stations='{stations}'", f"scenario.users={users}", *overrides).points, 3
    )


def test_the_order_of_rows_changes_no_drop_and_too_few_sites_are_refused():
    Path("a.csv").write_text(table())
    Path("b.csv").write_text("lat,lon\n" + "\n".join(table().split()[:0:-1]))
    first, second = (sources(name, "null", "scenario.small_cells=2")[0].draw(0, 0, 3) for name in ("a.csv", "b.csv"))
    assert torch.equal(first.gain, second.gain)
    with pytest.raises(InputError, match="small_cells is 35, but a.csv has only 2 sites"):
        sources("a.csv", "null")


MELBOURNE = ROOT.parent / "shared" / "sites"


@pytest.mark.skipif(not MELBOURNE.is_dir(), reason="the Melbourne site files are not part of the project")
def test_the_published_melbourne_files():
    eua = sources(MELBOURNE / "site-optus-melbCBD.csv", f"'{MELBOURNE}/users-melbcbd-generated.csv'")[0]
    assert (len(eua.inputs["small_cells"]), len(eua.inputs["users"])) == (51, 337)
    ifogsim = (MELBOURNE / "edgeResources-melbCBD.csv", f"'{MELBOURNE}/usersLocation-melbCBD_1.csv'")
    assert sources(*ifogsim, "scenario.devices=28")[0].draw(0, 0, 1).gain.shape == (1, 28, 36)
    with pytest.raises(InputError, match="only 28 users"):
        sources(*ifogsim)
