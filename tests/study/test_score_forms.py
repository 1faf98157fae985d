"""Decisions as Octave writes them."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import DATA, rows, run

from hasgpu import InputError
from hasgpu.study.outputs.publish import publish
from hasgpu.study.scoring import add_decisions
from hasgpu.study.store import folder

pytestmark = pytest.mark.usefixtures("without_figures")

FORMS = DATA / "score-forms"
EXPECTED = json.loads((FORMS / "expected.json").read_text())


def scored(path):
    publish(add_decisions(folder.open_run(run(base=EXPECTED["run"].split() + ["lower_bound=false"])), "mine", [path]))
    return -float(rows("run/results.csv")[-1]["fitness"])


@pytest.mark.parametrize("name", ["single.json", "null-on-macro.json", "octave-hdf5.mat"])
def test_each_form_has_the_right_cost(name, caplog):
    assert scored(FORMS / name) == pytest.approx(EXPECTED["cost"], rel=1e-12) and not caplog.text


@pytest.mark.parametrize("digits", ["{}", "{:.9g}", "{:.15g}"])
def test_singles_are_at_their_bounds_however_they_are_printed(digits):
    decision = json.loads((FORMS / "single.json").read_text())
    for name in ("power_w", "offloaded_bits"):
        singles = np.float32(decision[name])
        decision[name] = [float(str(each) if digits == "{}" else digits.format(float(each))) for each in singles]
    Path("printed.json").write_text(json.dumps(decision))
    assert scored("printed.json") == pytest.approx(EXPECTED["cost"], rel=1e-12)


@pytest.mark.parametrize("change", [{}, {"offloaded_bits": [0.3, 0.9]}, {"offloaded_bits": 2e6, "forwarded_bits": 1}])
def test_flags_and_shares_get_a_warning(change, caplog):
    Path("flags.json").write_text(json.dumps(json.loads((FORMS / "flags-for-bits.json").read_text()) | change))
    scored("flags.json")
    assert f"no value of {[*change, 'offloaded_bits'][len(change) - 1]} exceeds one bit" in caplog.text


def test_a_null_where_it_is_not_ignored_is_refused():
    decision = json.loads((FORMS / "null-on-macro.json").read_text()) | {"forwarded_bits": [0, None]}
    Path("null.json").write_text(json.dumps(decision))
    with pytest.raises(InputError, match="C5 at drop 0, device 1: forwarded_bits of task 0 is nan"):
        scored("null.json")
