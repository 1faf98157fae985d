"""What follows from a parameter's declaration."""

import dataclasses
import json
from pathlib import Path

import pytest
import torch
from helpers import ROOT, same, study, uneven

import hasgpu
from hasgpu.model.scenario import ADDED, PARAMETERS
from hasgpu.study.config import study_from

USES = {"antennas": [4, 1, 1], "access": "noma", "latency_weight": [0, 0.5, 1, 2], "offloading": "whole"}
USES |= {"server_cpu": "allocated", "device_cpu": "allocated", "power": "fixed"}


def saved(scenario):
    hasgpu.save_scenario(scenario, "scenario.json")
    return json.loads(Path("scenario.json").read_text())


@pytest.mark.parametrize("name", ADDED)
def test_a_file_has_the_lowest_version_that_holds_it_and_a_lower_one_ignores_the_key(name, caplog):
    plain, version = uneven(0), {"antennas": 2, "access": 2, "latency_weight": 3, "offloading": 3}.get(name, 4)
    document = saved(scenario := dataclasses.replace(plain, **{name: USES[name]}))
    assert document["format"] == f"hasgpu-scenario/{version}" and document[name] == USES[name]
    assert same(hasgpu.load_scenario("scenario.json"), scenario) and not caplog.text
    for lower in range(1, version):
        Path("scenario.json").write_text(json.dumps(document | {"format": f"hasgpu-scenario/{lower}"}))
        assert same(hasgpu.load_scenario("scenario.json"), plain)
        assert name in caplog.messages[-1] and f'set "format" to "hasgpu-scenario/{version}"' in caplog.messages[-1]
    assert saved(dataclasses.replace(plain, **{name: ADDED[name].default})) == saved(plain)


def test_a_file_of_version_3_may_leave_out_any_added_key_or_give_one_number():
    document = saved(uneven(0)) | {"format": "hasgpu-scenario/3"}
    for added, weights in (({}, None), ({"latency_weight": 2}, [[2.0] * 4])):
        Path("scenario.json").write_text(json.dumps(document | added))
        found = hasgpu.load_scenario("scenario.json")
        assert found.offloading == "partial" and (weights and found.latency_weight.tolist()) == weights


def test_a_misspelt_key_gets_a_warning_and_a_note_does_not(caplog):
    others = {"format": "hasgpu-scenario/3", "Latency_Weights": 2, "about": "mine"}
    Path("scenario.json").write_text(json.dumps(saved(uneven(0)) | others))
    assert same(hasgpu.load_scenario("scenario.json"), uneven(0))
    assert caplog.messages == ["Warning: scenario.json: 'Latency_Weights' is ignored. Did you mean latency_weight?"]


@pytest.mark.parametrize(
    ("added", "message"),
    [
        ({"latency_weight": -1}, r"latency_weight\[0\] is -1; it must be a number from 0 to 1e\+12. Its unit is J/s"),
        ({"latency_weight": [1, 2]}, "latency_weight has 2 devices, but device_cpu_hz has 4"),
        ({"latency_weight": "high"}, "latency_weight is 'high'"),
        ({"offloading": "binary"}, "offloading is 'binary'; it must be partial or whole"),
    ],
)
def test_a_bad_value_is_named_in_a_file(added, message):
    Path("scenario.json").write_text(json.dumps(saved(uneven(0)) | {"format": "hasgpu-scenario/3"} | added))
    with pytest.raises(hasgpu.InputError, match=f"scenario.json: {message}"):
        hasgpu.load_scenario("scenario.json")


def test_a_weight_is_drawn_from_its_own_stream_and_changes_no_drop():
    paper, weighted = hasgpu.draw_scenarios(40), hasgpu.draw_scenarios(40, latency_weight=[1, 3], offloading="whole")
    assert same(dataclasses.replace(weighted, latency_weight=None, offloading="partial"), paper)
    weights = weighted.latency_weight
    assert 1 < weights.min() < 1.02 and 2.98 < weights.max() < 3
    assert abs(torch.corrcoef(torch.stack([weights.flatten(), paper.deadline_s.flatten()]))[0, 1]) < 0.1
    assert torch.equal(
        hasgpu.draw_scenarios(first=3, devices=5, latency_weight=[1, 3]).latency_weight, weights[3:4, :5]
    )
    assert same(hasgpu.draw_scenarios(40, latency_weight=[0, 0]), paper)


def test_batches_with_and_without_a_weight_join():
    paper, weighted = hasgpu.draw_scenarios(), hasgpu.draw_scenarios(latency_weight=2)
    assert hasgpu.Scenario.cat([paper, weighted]).latency_weight[:, 0].tolist() == [0, 2]
    with pytest.raises(hasgpu.InputError, match="the same access and offloading"):
        hasgpu.Scenario.cat([paper, hasgpu.draw_scenarios(offloading="whole")])


def test_a_config_from_before_a_parameter_gets_its_default():
    keys = [f"~scenario.{key.name}" for name, parameter in ADDED.items() for key in parameter.keys(name)]
    assert study(*keys).config == study().config
    config = study("scenario=file", "scenario.path=mine.json").config
    assert study_from(config | {"scenario": {"kind": "file", "path": "mine.json"}}).config == config


def test_the_manual_has_every_parameter():
    page = (ROOT / "docs/formats.md").read_text(encoding="utf-8")
    assert [name for name in PARAMETERS if f"`{name}`" not in page] == []
