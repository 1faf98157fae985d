import dataclasses
from pathlib import Path

import pytest
import torch
import yaml
from helpers import command, rows, study

from hasgpu import InputError
from hasgpu.model.drops import DropSettings
from hasgpu.search.settings import SearchSettings
from hasgpu.settings import CONF_DIR


@pytest.mark.parametrize(
    ("sweep", "points"),
    [
        ("density", 7),
        ("power", 6),
        ("partition", 9),
        ("convergence", 1),
        ("antennas", 5),
        ("access", 14),
        ("tradeoff", 6),
    ],
)
def test_every_sweep_composes(sweep, points):
    assert len(study(f"+sweep={sweep}").points) == points


def test_a_config_file_from_before_a_key_gets_its_default():
    keys = [
        "workers",
        "bound_effort",
        "search.exact_zeros",
        "scenario.access",
        "scenario.macro_antennas",
        "scenario.unit",
    ]
    sites = "scenario=sites", "scenario.stations=sites.csv"
    assert study(*sites, *(f"~{key}" for key in keys)).config == study(*sites).config


@pytest.mark.parametrize("kind", [DropSettings, SearchSettings])
def test_the_schema_and_the_defaults_have_the_same_keys(kind):
    assert set(yaml.safe_load((CONF_DIR / kind.DEFAULTS).read_text())) == {
        field.name for field in dataclasses.fields(kind)
    }


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("drops=0", "drops is 0"),
        ("seed=1.5", "seed is 1.5"),
        ("compile=maybe", "auto, true or false"),
        ("solvers=has", r"a list such as \[has,cmt\]"),
        ("scenario.radius_m=nan", "scenario.radius_m is nan"),
        ("scenario.deadline_s=[9,2]", "in that order"),
        ("scenario.noise_w=-174", r"density in dBm/Hz.*10 \*\*"),
        ("scenario.macro_antennas=2.5", "scenario.macro_antennas is 2.5"),
        ("scenario.latency_weight=-1", "scenario.latency_weight is -1"),
        ("scenario.offloading=binary", "partial or whole"),
        ("scenario.access=ofdma", "orthogonal or noma"),
        ("+sweep={scenario:{access:[noma],small_cell_antennas:[1,4]}}", "small_cell_antennas is 4; it must be 1"),
        ("+scenario.device=3", "Did you mean scenario.devices"),
        ("~search.population", "search.population is missing"),
        ("search.inertia_min=0.95", "at most search.inertia_max"),
        ("scenario=file", "scenario.path is missing"),
        ("+sweep={scenario:{devices:[5,0]}}", "sweep: scenario.devices is 0"),
        ("+sweep={scenario:{devices:[5,5]}}", "twice"),
        ("+sweep={scenario:{devices:5}}", "must be a list"),
        ("+sweep={seed:[1,2]}", "seed cannot be an axis"),
    ],
)
def test_a_bad_setting_is_named(override, message):
    with pytest.raises(InputError, match=message):
        study(override)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["scenario.devics=3"], "Did you mean scenario.devices"),
        (["+sweep=nothing"], "density"),
        (["+sweep=broken"], "broken.yaml"),
        (["drops=[1"], "drops=[1"),
        (["output_dir=sweep/broken.yaml/run"], "Cannot write output_dir"),
        (["scenario.devices=100000", "scenario.small_cells=100000"], "GB, and the limit is"),
        pytest.param(
            ["device=cuda"],
            "finds no GPU",
            marks=pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU"),
        ),
    ],
)
@pytest.mark.slow
def test_the_command_refuses_without_a_traceback_or_a_folder(arguments, message):
    Path("sweep").mkdir()
    Path("sweep/broken.yaml").write_text("scenario.devices: [5,\n")
    assert message in command("hasgpu.run", *arguments, status=2)
    assert not Path("outputs").exists()


@pytest.mark.slow
def test_the_users_folders_hide_no_key_and_the_users_sweep_comes_first(without_figures):
    for folder in ("drops", "solvers", "seed", "options", "sweep", "scenario.devices"):
        Path(folder).mkdir()
    Path("solvers/mine.py").write_text("import hasgpu\ndef method(s, seed, n): return hasgpu.solve(s, 'cm').decision")
    Path("sweep/tradeoff.yaml").write_text("scenario.tasks: [1, 2]")
    Path("config.yaml").write_text("drops: 99")
    keys = "solvers=[solvers.mine.method]", "+options.solvers.mine.method.n=1", "drops=2", "seed=1", "output_dir=run"
    said = command("hasgpu.run", *keys, "+sweep=tradeoff", "scenario.devices=3", "lower_bound=false")
    assert [(row["tasks"], row["devices"]) for row in rows("run/results.csv")] == [("1", "3")] * 2 + [("2", "3")] * 2
    assert f"is {Path('sweep/tradeoff.yaml').resolve()}, which hides" in said
