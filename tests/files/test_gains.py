"""scenario=gains."""

import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from helpers import ROOT, rows, run, study

import hasgpu
from hasgpu import InputError
from hasgpu.study.outputs import exports
from hasgpu.study.sources import read_sources
from hasgpu.study.store.folder import open_run

DROPS = hasgpu.draw_scenarios(4, devices=5, small_cells=2)
GAIN = DROPS.gain.numpy()
QUICK = ["scenario=gains", "solvers=[cmt,cm-1]", "lower_bound=false", "drops=4"]


def save_as_matlab_7_3(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            if np.iscomplexobj(values):
                values = np.rec.fromarrays([values.real, values.imag], names="real,imag")
            file.create_dataset(name, data=values.T).attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


WRITERS = {
    "g.npy": lambda path, arrays: np.save(path, arrays["h"]),
    "g.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "g.mat": scipy.io.savemat,
    "g73.mat": save_as_matlab_7_3,
}


def drawn(path, values, *overrides, **others):
    WRITERS[path](path, {"h": values} | others)
    own = study(*QUICK, f"scenario.gains={path}", *overrides)
    return read_sources(own.points, own.run.drops)[0].draw(0, 0, own.run.drops)


@pytest.mark.parametrize("path", WRITERS)
@pytest.mark.parametrize(
    ("values", "overrides"),
    [
        (GAIN, []),
        (GAIN.transpose(2, 0, 1), ["scenario.axes=[station,drop,device]"]),
        (np.sqrt(GAIN) * np.exp(2j), []),
        (10 * np.log10(GAIN).astype(">f8"), ["scenario.gain_unit=db"]),
        (-10 * np.log10(GAIN)[:, :, None], ["scenario.gain_unit=loss_db"]),
    ],
    ids=range(5),
)
def test_each_file_unit_and_order_gives_the_same_drops(path, values, overrides):
    scenario = drawn(path, values, *overrides, carrier_hz=np.array([[2e9]]))
    for name, expected in vars(DROPS).items():
        torch.testing.assert_close(getattr(scenario, name), expected, rtol=1e-12, atol=0)


def test_two_axes_fewer_devices_and_blocked_links():
    assert drawn("g.mat", GAIN[..., 0], "scenario.axes=[drop,device]").small_cells == 0
    assert torch.equal(drawn("g.npy", GAIN[1], "scenario.axes=[device,station]", "drops=1").gain, DROPS.gain[1:2])
    assert torch.equal(drawn("g.npy", GAIN, "scenario.devices=3", "scenario.small_cells=1").gain, DROPS.gain[:, :3, :2])
    assert not drawn("g.npy", np.full_like(GAIN, -np.inf), "scenario.gain_unit=db").gain.any()


@pytest.mark.parametrize("path", ["g.npz", "g.mat", "g73.mat"])
def test_several_arrays_are_listed(path):
    with pytest.raises(InputError, match=r"Set scenario.variable to one of: h \[4, 5, 3\], other \[2, 7\]"):
        drawn(path, GAIN, other=np.ones((2, 7)))
    assert drawn(path, GAIN, "scenario.variable=h", other=np.ones((2, 7))).devices == 5


@pytest.mark.parametrize(
    ("values", "overrides", "message"),
    [
        (GAIN[..., 0], [], r"shape \[4, 5\].*Set scenario.axes.*\[drop,device\]"),
        (10 * np.log10(GAIN), [], "scenario.gain_unit=db"),
        (-10 * np.log10(GAIN), [], "scenario.gain_unit=loss_db"),
        (-10 * np.log10(GAIN), ["scenario.gain_unit=db"], "Set scenario.gain_unit to loss_db"),
        (GAIN * 1j, ["scenario.gain_unit=db"], "must be linear"),
        (np.where(GAIN[2, 1, 0] == GAIN, np.nan, GAIN), [], "drop 2, device 1, station 0 is NaN.*scenario.variable"),
        (GAIN, ["drops=5"], "drops is 5, but the array has only 4. Set drops=4"),
        (GAIN, ["scenario.devices=6"], "scenario.devices is 6, but the array has only 5"),
        (GAIN, ["scenario.variable=g"], r"scenario.variable is 'g'; the file holds: h \[4, 5, 3\]"),
    ],
    ids=range(9),
)
def test_a_bad_array_names_the_cause_and_the_key(values, overrides, message):
    with pytest.raises(InputError, match=f"g.npz: .*{message}"):
        drawn("g.npz", values, *overrides)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_nothing_is_unpickled_and_what_is_too_large_or_damaged_is_refused():
    def read(path):
        return read_sources(study(*QUICK, f"scenario.gains={path}").points, 4)

    for path in ("g.npy", "g.npz"):
        with pytest.raises(InputError, match="pickled Python objects"):
            drawn(path, np.array([Trap(), Trap()]))
    Path("g.npy").write_bytes(pickle.dumps(Trap()))
    with pytest.raises(InputError, match="a pickle"):
        read("g.npy")
    assert not Path("unpickled").exists()
    with open("huge.npy", "wb") as file:  # neither file holds any values, so reading them would fail otherwise
        np.lib.format.write_array_header_1_0(file, {"shape": (10**6,) * 3, "fortran_order": False, "descr": "<f8"})
    with h5py.File("huge.mat", "w") as file:
        file.create_dataset("h", (10**5,) * 3, "f8", chunks=(1, 1, 10))
    for path in ("huge.npy", "huge.mat"):
        with pytest.raises(InputError, match="the limit is 134,217,728 values"):
            read(path)
    for path, write in WRITERS.items():
        write(path, {"h": GAIN})
        Path(path).write_bytes(Path(path).read_bytes()[:-200])
        with pytest.raises(InputError, match="damaged"):
            read(path)


def test_a_run_gains_drops_refuses_other_gains_and_exports_after_the_file_has_gone(without_figures):
    np.save("g.npy", GAIN)
    whole = rows(run("scenario.gains=g.npy", "output_dir=whole", base=QUICK) / "results.csv")
    run("scenario.gains=g.npy", "drops=2", base=QUICK)
    np.save("other.npy", GAIN[::-1])
    with pytest.raises(InputError, match="the content of scenario.gains differs"):
        run("scenario.gains=other.npy", base=QUICK)
    assert rows(run("scenario.gains=g.npy", base=QUICK) / "results.csv") == whole
    Path("g.npy").unlink()
    exports.export_row(open_run("run"), 7, Path("row"), as_mat=False)
    assert torch.equal(hasgpu.load_scenario("row/scenario.json").gain, DROPS.gain[3:])


DROO = ROOT.parent / "shared" / "channels" / "data_5.mat"


@pytest.mark.skipif(not DROO.exists(), reason="DROO's channels are not part of the project")
def test_the_published_droo_file():
    keys = f"scenario.gains='{DROO}'", "scenario.variable=input_h", "scenario.axes=[drop,device]"
    scenario = read_sources(study(*QUICK, *keys).points, 10_000)[0].draw(0, 9998, 10_000)
    assert scenario.gain[..., 0].tolist() == scipy.io.loadmat(DROO)["input_h"][-2:].tolist()
