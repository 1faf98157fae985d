"""No file is misread in silence."""

import gzip
import json
import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from helpers import DATA, SMALL, run, study

import hasgpu
from hasgpu import InputError
from hasgpu.files.arrays import read_array
from hasgpu.files.matrices import read_matrix
from hasgpu.files.places.forms import Request
from hasgpu.files.places.positions import read_positions
from hasgpu.files.variables import read_variables
from hasgpu.study.sources import read_sources

FORMS = DATA / "file-forms"
EXPECTED = json.loads((FORMS / "expected.json").read_text())
METRES, DEGREES = EXPECTED["savetxt-xy.txt"]["x_y_m"], EXPECTED["headerless.txt"]["lat_lon"]
GAIN = np.array(EXPECTED["gains.pt"]["gain_device_station"])

REFUSED = {
    "grid-polygons.geojson": "polygons, not points",
    "positions.mat": "a MATLAB file.*as CSV",
    "positions.xml": "this is XML.*as CSV",
    "gains.pt": "a torch file.*numpy.save",
    "loss-with-positions.csv": "the columns x_m, y_m hold no gains",
    "loss-with-distance.csv": "the columns distance_m hold no gains",
    "not-heard.csv": "the columns longitude, latitude, floor hold no gains",
}
WARNED = {
    "coordinates-lon-first.json": "scenario.order",
    "x-is-latitude-wide.csv": "scenario.order",
    "web-mercator-xy.csv": "1.99 times too long",
    "linear-loss.npy": "linear losses",
    "gain-over-noise-db.npy": "gains over noise",
}


def positions(path, station_columns=(), **keys):
    return read_positions(path, Request(names=tuple(map(str, station_columns)), **keys))


def gains(path, gain_unit="linear", **_):
    keys = f"scenario.gains='{path}'", "scenario.axes=[device,station]", f"scenario.gain_unit={gain_unit}"
    return read_sources(study("scenario=gains", *keys).points, 1)[0].inputs["gain"][0].numpy()


def assert_read(found, expected):
    assert found.on_sphere == (expected is not METRES and expected != METRES)
    np.testing.assert_allclose(found.points, expected, rtol=0, atol=1e-9)


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.parametrize("name", EXPECTED)
def test_each_form_is_read_right_or_says_why_not(name, caplog):
    expected = EXPECTED[name]
    read = gains if "gain_device_station" in expected else positions
    if name in REFUSED:
        with pytest.raises(InputError, match=REFUSED[name]):
            read(FORMS / name, **expected.get("keys", {}))
        return
    found = read(FORMS / name, **expected.get("keys", {}))
    if name in WARNED:
        (said,) = warnings(caplog)
        assert said.startswith("Warning: ") and WARNED[name] in said
    elif read is gains:
        np.testing.assert_allclose(found, expected["gain_device_station"], rtol=1e-12)
    else:
        assert found.on_sphere == ("lat_lon" in expected) and "hemisphere" not in caplog.text
        np.testing.assert_allclose(found.points, expected.get("lat_lon") or expected["x_y_m"], rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "order"), [("coordinates-lon-first.json", "lon_lat"), ("x-is-latitude-wide.csv", "lat_lon")]
)
def test_the_key_that_a_warning_names_settles_it(name, order, caplog):
    assert_read(positions(FORMS / name, order=order), EXPECTED[name]["lat_lon"])
    assert not warnings(caplog)


@pytest.mark.parametrize("name", ["pair-in-metres.csv", "x-is-latitude.csv"])
def test_without_their_keys_the_guess_is_said(name, caplog):
    positions(FORMS / name)
    assert "scenario.unit" in caplog.text and "scenario.order" in caplog.text


@pytest.mark.parametrize("delimiter", [" ", ",", "\t", ";"])
@pytest.mark.parametrize("header", ["", "x y z", "x{0}y{0}z", "Our sites\nx (m){0}y (m){0}z (m)"])
@pytest.mark.parametrize("comments", ["# ", "#", "% "])
def test_what_numpy_savetxt_writes(delimiter, header, comments, caplog):
    table = np.column_stack([METRES, [25, 30, 25, 10, 10]])
    np.savetxt("t.txt", table, delimiter=delimiter, header=header.format(delimiter), comments=comments)
    assert_read(positions("t.txt"), METRES)
    assert bool(warnings(caplog)) == (not header)


def lines(header, line, points=DEGREES):
    return "\n".join([*filter(None, [header]), *(line.format(*point, n=n) for n, point in enumerate(points))]) + "\n"


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        (lines("", "{1},{0}"), {"order": "lon_lat"}, DEGREES),
        (lines("", "{0} {1}"), {"order": "lat_lon"}, DEGREES),
        (lines("", "{n};s{n};{1};{0}"), {"station_columns": [4, 3]}, DEGREES),
        (lines("id,a,b", "{n},{1},{0}"), {"station_columns": [2, 3], "order": "lon_lat"}, DEGREES),
        (lines("name,3,2", "s{n},{0},{1}"), {"station_columns": [3, 2]}, DEGREES),  # names come first
        (lines("", '{n},"{0}, {1}"'), {"station_columns": [2], "order": "lat_lon"}, DEGREES),
        (lines("", "{n} {0} {1}", METRES), {"station_columns": [2, 3]}, METRES),
        (lines("Y,X", "{0},{1}"), {"order": "lat_lon"}, DEGREES),
        (lines("Y,X", "{1},{0}"), {"order": "lon_lat"}, DEGREES),
        (lines("lon,lat", "{1},{0}"), {"station_columns": ["lon", "lat"], "order": "lon_lat"}, DEGREES),
        (lines("lon,lat", "{1},{0}"), {"order": "lat_lon"}, DEGREES),  # names need no key
        (lines("# lat lon", "{n} {0} {1}"), {}, DEGREES),  # here the mark is a column's name
        (lines("id;where", "{n};lon={1} lat={0}"), {"station_columns": ["where"]}, DEGREES),
        (json.dumps({"data": {"sites": [{"at": {"lat": a, "lng": o}} for a, o in DEGREES]}, "n": 5}), {}, DEGREES),
        (json.dumps({"sites": METRES}), {}, METRES),
        (json.dumps({"links": [{"a": 1, "b": 2}], "nodes": [{"x": x, "y": y} for x, y in METRES]}), {}, METRES),
    ],
    ids=range(16),
)
def test_numbers_orders_and_lists(text, keys, expected, caplog):
    Path("t").write_text(text)
    assert_read(positions("t", **keys), expected)
    assert not warnings(caplog)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lines("Site name lat lon", "s{n} {0} {1}"), "4 words and the rows have 3 cells"),
        (lines("", "{n} {0} {1}", METRES), "no header.*counts columns from 1"),
        (lines("", "{0} {1}"), "scenario.order"),
        (
            json.dumps({name: [{"x": 1, "y": 2}] for name in ("cells", "users")}),
            "2 lists hold positions: 'cells', 'users'",
        ),
        ("<!DOCTYPE html><html>", "a web page"),
        ("version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        (b"PAR1\x15\x04", "Parquet.*read_parquet"),
        (bytes(range(256)), "a binary file"),
        ((FORMS / "linear-loss.npy").read_bytes(), "a NumPy array"),
    ],
    ids=range(9),
)
def test_other_tables_and_kinds_are_refused_with_the_way_out(content, message):
    Path("t").write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(InputError, match=message):
        positions("t")


def test_a_scenario_file_of_another_kind_or_with_absurd_gains(caplog):
    with pytest.raises(InputError, match="a MATLAB file.*as JSON"):
        hasgpu.load_scenario(FORMS / "positions.mat")
    hasgpu.save_scenario(hasgpu.draw_scenarios(), "good.json")
    hasgpu.load_scenario("good.json")
    assert not warnings(caplog)
    Path("faint.json").write_text(json.dumps(json.loads(Path("good.json").read_text()) | {"noise_w": 1e-2}))
    hasgpu.load_scenario("faint.json")
    assert "no link that could carry a task" in caplog.text


FRAME = pd.DataFrame(GAIN)
WRITERS = [
    lambda path: np.savetxt(path, GAIN),
    lambda path: np.savetxt(path, GAIN, delimiter=",", header="gains of 4 devices"),
    lambda path: np.savetxt(path, np.sqrt(GAIN) * np.exp(1j), delimiter=","),
    lambda path: FRAME.to_csv(path),
    lambda path: FRAME.to_csv(path, index=False),
    lambda path: FRAME.to_csv(path, header=False),
    lambda path: FRAME.to_csv(path, sep=";", decimal=",", float_format="%.3e", encoding="utf-16"),
    lambda path: FRAME.add_prefix("BS ").set_axis([101, 205, 17, 4]).rename_axis("device id").to_csv(path, sep="\t"),
    lambda path: Path(path).write_text("Survey of 2024\n\n" + FRAME.add_prefix("cell").to_csv(index=False) + "\n,,\n"),
    lambda path: Path(path).write_bytes(gzip.compress(FRAME.to_csv().encode())),
    lambda path: scipy.io.savemat(path, {"h": GAIN}, format="4", appendmat=False),
]


@pytest.mark.parametrize("write", WRITERS, ids=range(len(WRITERS)))
def test_gains_as_text(write, caplog):
    write("g.csv")
    np.testing.assert_allclose(gains("g.csv"), GAIN, rtol=1e-12)
    assert not warnings(caplog)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1e-9,\n1e-9,1e-8\n", "row 2, column 2 is ''"),
        ("1e-9 1e-8\n1e-9\n", "row 2 has 1 cells and row 1 has 2"),
        ("device,station,gain\n0,0,1e-9\n0,1,1e-8\n", "a row for each link"),
        ("no numbers here\n", "no row of numbers"),
    ],
)
def test_gains_that_are_no_matrix_are_refused(text, message):
    Path("g.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        gains("g.csv")


@pytest.mark.slow
def test_the_keys_reach_the_reader_and_the_report_repeats_its_doubt(without_figures):
    sites = ["scenario=sites", "scenario.small_cells=2", "solvers=[cmt]"]
    run(*sites, f"scenario.stations='{FORMS}/headerless.txt'", "scenario.station_columns=[2,3]", "output_dir=sure")
    assert "Warning:" not in Path("sure/report.html").read_text()
    run(*sites, f"scenario.stations='{FORMS}/coordinates-lon-first.json'", base=SMALL)
    assert "could have either first" in Path("run/report.html").read_text()


def test_remarks_beside_gains_are_left_out_with_a_warning_and_brackets_are_not_complex_numbers(caplog):
    assert read_matrix("-90,－１０１．５,checked\n-80,-70,new\n".encode(), "g.csv").tolist() == [
        [-90, -101.5],
        [-80, -70],
    ]
    assert "from column 3 on" in caplog.text
    assert read_matrix(b"1e-5 - 2e-5i,(3e-5+1e-5j)\n", "g.csv").tolist() == [[1e-5 - 2e-5j, 3e-5 + 1e-5j]]
    for cell in ("(101.5)", "1.5e 10"):
        with pytest.raises(InputError, match="row 2, column 2"):
            read_matrix(f"-90,-91\n-80,{cell}\n".encode(), "g.csv")


def test_every_kind_of_octaves_variables_has_its_axes_in_order():
    """From Octave 7: g=[1 2 3;4 5 6]*1e-10, t=reshape(1:24,2,3,4)*1e-12, r=0:1, and g in each other kind."""
    path, g = DATA / "octave-kinds.mat", np.array([[1, 2, 3], [4, 5, 6]]) * 1e-10
    cube = np.arange(1, 25).reshape((2, 3, 4), order="F") * 1e-12
    for name, right in {"g": g, "g.value": g, "s": g, "c": g * (1 + 2j), "sp": g, "st.g": g, "t": cube}.items():
        np.testing.assert_allclose(read_array(path, name), right, rtol=1e-7)
    for name in ("w", "b", "ce", "sa", "r"):
        with pytest.raises(InputError, match="must be a plain array"):
            read_array(path, name)
    found = read_variables(path.read_bytes())
    assert found["r"].tolist() == [0, 1] and found["n"] == 3
    np.testing.assert_allclose([each["g"] for each in (found["st"], *found["ce"], *found["sa"])], [g] * 5)


@pytest.mark.parametrize("name", ["X (m)", "ueY", "pos_z", "Dist to BS", "d_km", "Lat", "LOS"])
def test_a_column_or_row_that_is_plainly_no_gain_is_refused(name):
    for text in (f"bs0,{name}\n90,80\n91,85\n", f"station,ue1,ue2\nmacro,90,91\n{name},80,85\n"):
        with pytest.raises(InputError, match="hold no gains"):
            read_matrix(text.encode(), "gains.csv")


@pytest.mark.parametrize("header", ["A,B,C,D", "macro,AP floor 1,North,x2", "d1,d2,d3,d4", "district,longford,r1,h"])
def test_ordinary_names_of_stations_are_read_and_said(header, caplog):
    caplog.set_level(logging.INFO)
    assert read_matrix(f"{header}\n90,80,70,60\n91,85,75,65\n".encode(), "gains.csv").shape == (2, 4)
    assert f"columns 1 to 4. Its columns are {header.replace(',', ', ')}." in caplog.text


@pytest.mark.parametrize("unit", ["db", "loss_db"])
def test_a_mark_for_no_link_is_named_under_either_unit(unit):
    Path("rssi.csv").write_text("-71,100,-88\n100,-64,-93\n")
    with pytest.raises(InputError, match="is 100 .* a mark for no link. Write -inf for that, with .*=db"):
        gains("rssi.csv", unit)
