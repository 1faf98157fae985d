"""Scenario and decision files, and bad input to the Python API."""

import contextlib
import dataclasses
import json
import random
from pathlib import Path

import pytest
import torch
from helpers import command, random_decision, same, uneven

import hasgpu
from hasgpu import InputError


@pytest.fixture
def saved():
    scenario = uneven(0)
    hasgpu.save_scenario(scenario, "scenario.json")
    hasgpu.save_decision(random_decision(scenario, 0), "decision.json")
    return scenario


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_files_round_trip_exactly(saved, encoding):
    for path in map(Path, ("scenario.json", "decision.json")):
        path.write_text(path.read_text(), encoding)
    assert same(hasgpu.load_scenario("scenario.json"), saved)
    assert same(hasgpu.load_decision("decision.json"), random_decision(saved, 0))


@pytest.mark.parametrize(("encoding", "note"), [("cp932", "基地局の表"), ("cp932", "ソフト性能"), ("cp950", "許功")])
def test_a_note_in_a_code_page_whose_characters_hold_a_backslash(saved, encoding, note):
    document = {"note": note} | json.loads(Path("scenario.json").read_text())
    Path("scenario.json").write_bytes(json.dumps(document, ensure_ascii=False).encode(encoding))
    assert same(hasgpu.load_scenario("scenario.json"), saved)


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("format", "hasgpu-scenario/5", "format is 'hasgpu-scenario/5'"),
        ("gain", [[-90.0] * 3] * 4, r"gain\[0\]\[0\] is -90.*dB"),
        ("gain", [[1e-9] * 3] * 3 + [[1e-9] * 2], r"gain\[3\] has 2 stations"),
        ("deadline_s", [1, 2, 3], "deadline_s has 3 devices"),
        ("deadline_s", [1, 2, 0, 4], r"deadline_s\[2\] is 0"),
        ("deadline_s", [1, True, 3, 4], r"deadline_s\[1\] is True"),
        ("noise_w", float("nan"), "noise_w is nan"),
        ("noise_w", "1e-14", "noise_w is '1e-14'; it must be a number"),
        ("noise_w", 10**400, "noise_w holds a huge number"),
        ("noise_w", -174, "noise_w is -174.*density in dBm/Hz"),
        ("noise_w", [1e-14], "noise_w is a list; it must be a number"),
        ("task_bits", [1, 2, 3, 4], "task_cycles_per_bit has 2 tasks, but task_bits has 1"),
        ("task_bits", [[1, 0.5]] * 4, r"task_bits\[0\]\[1\] is 0.5; it must be 0 or"),
        ("task_cycles_per_bit", [[50, 50]] * 3 + [[50]], r"task_cycles_per_bit\[3\]\[1\] is 0.*has a task there"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_field_is_named(saved, field, value, message):
    Path("bad.json").write_text(json.dumps(json.loads(Path("scenario.json").read_text()) | {field: value}))
    with pytest.raises(InputError, match=f"bad.json: {message}"):
        hasgpu.load_scenario("bad.json")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ('{"format": "hasg', "cut short"),
        ("[" * 100_000, "nested"),
        ('{"a": 1, "a": 2}', "'a' appears 2"),
    ],
    ids=range(4),
)
def test_bad_json(content, message):
    Path("bad.json").write_text(content)
    with pytest.raises(InputError, match=message):
        hasgpu.load_decision("bad.json")


def test_a_file_past_the_limit_is_refused_unread():
    with open("huge.json", "wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(InputError, match="the limit is 1,073,741,824"):
        hasgpu.load_scenario("huge.json")


@pytest.mark.parametrize(
    ("name", "load"), [("scenario.json", hasgpu.load_scenario), ("decision.json", hasgpu.load_decision)]
)
@pytest.mark.slow
def test_mutated_files_load_or_raise_our_error(saved, name, load):
    original, chance, loaded = Path(name).read_bytes(), random.Random(0), 0
    pieces = [b"", b"[", b"]", b"null", b"-", b"1e999", b"{}", b'"', b"\xff", b"[[1]]", b"0", b",", b"NaN", b"9" * 5000]
    for _ in range(400):
        start = chance.randrange(len(original))
        Path("mutant.json").write_bytes(
            original[:start] + chance.choice(pieces) + original[start + chance.choice([0, 1, 20]) :]
        )
        with contextlib.suppress(InputError):
            loaded += all(values.isfinite().all() for values in vars(load("mutant.json")).values())
    assert 0 < loaded < 400


def changed(batch, **fields):
    return dataclasses.replace(batch, **fields)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s, d: hasgpu.solve(s, "hass"), "'hass' is not a solver"),
        (lambda s, d: hasgpu.solve(s, "has", efort="high"), "Did you mean effort"),
        (lambda s, d: hasgpu.solve(s, "has", seed=-1), "seed is -1"),
        (lambda s, d: hasgpu.solve(s, "has", device="tpu"), "device is 'tpu'"),
        (lambda s, d: hasgpu.solve("scenario.json", "has"), "load_scenario"),
        (lambda s, d: hasgpu.lower_bound(changed(s, gain=s.gain * torch.nan)), "gain.* is nan"),
        (lambda s, d: hasgpu.evaluate(s, changed(d, station=d.station + 3)), "stations 0 to 2"),
        (lambda s, d: hasgpu.evaluate(s, changed(d, offloaded_bits=2 * s.task_bits)), "at most task_bits"),
        (lambda s, d: hasgpu.evaluate(uneven(0, devices=5), d), "has 4 devices, but the scenario has 5"),
        (lambda s, d: hasgpu.save_scenario(uneven(0, 2), "two.json"), "holds one drop"),
        (lambda s, d: hasgpu.save_decision(d, "scenario.json/inside.json"), "Cannot write"),
        (lambda s, d: hasgpu.draw_scenarios(devices=100_001), "from 1 to 100000"),
        (lambda s, d: hasgpu.draw_scenarios(devices=100_000, small_cells=100_000), "GB, and the limit is"),
    ],
)
def test_bad_arguments(saved, call, message):
    with pytest.raises(InputError, match=message):
        call(saved, random_decision(saved, 0))


@pytest.mark.slow
def test_importing_leaves_hydra_and_torch_alone():
    Path("probe.py").write_text(
        "import sys, torch\n"
        "def state(): return torch.get_rng_state().tolist(), torch.get_num_threads(), torch.is_grad_enabled()\n"
        "before = state()\n"
        "import hasgpu\nhasgpu.solve\n"
        "print(state() == before, 'hydra' in sys.modules)"
    )
    assert command("probe").split() == ["True", "False"]
