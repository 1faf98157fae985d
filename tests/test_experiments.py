import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import CPU, uneven

from experiments import gpu_bits, gpu_report, paper
from experiments.benchmark import peers
from experiments.gpu_check import searches, standin
from experiments.gpu_check.memory import CardMemory
from experiments.verdicts import Contrast, about_equal, verdict
from hasgpu import draw_scenarios, evaluate, solve
from hasgpu.backend.engine import Engine
from hasgpu.model.network import to_network

BASE = 10 + np.sin(np.arange(40))
ABOVE, BELOW, NOISE = (Contrast("here", BASE + gap + np.cos(np.arange(40) * 2), BASE) for gap in (1, -1, 0))


@pytest.mark.parametrize(
    ("contrasts", "somewhere", "expected"),
    [
        ([ABOVE, ABOVE], False, "holds"),
        ([ABOVE, NOISE], False, "undecided"),
        ([ABOVE, BELOW], False, "fails"),
        ([ABOVE, BELOW], True, "holds"),
        ([NOISE, BELOW], True, "undecided"),
        ([Contrast("here", BASE, BASE)], False, "fails"),
        ([Contrast("here", BASE, BASE, ties_hold=True)], False, "holds"),
        ([Contrast("here", BASE + (np.arange(40) == 0), BASE, ties_hold=True)], False, "holds"),
        (about_equal("here", {"a": BASE, "b": 1.05 * BASE}), False, "holds"),
        (about_equal("here", {"a": BASE, "b": 1.3 * BASE}), False, "fails"),
    ],
)
def test_verdicts(contrasts, somewhere, expected):
    assert verdict(contrasts, somewhere)[0] == expected


@pytest.mark.slow
def test_the_paper_command_makes_every_figure_and_verdict(monkeypatch, tmp_path):
    monkeypatch.setattr(
        "sys.argv", ["paper", "drops=2", "variant_drops=2", "iterations=2", "compile=false", "device=cpu"]
    )
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, file, **__: file.write(bytes(24)))  # for speed
    paper._main()
    assert {f"fig{number}.pdf" for number in range(3, 11)} < {
        path.name for path in tmp_path.glob("outputs/paper/figures/*")
    }
    lines = (tmp_path / "outputs/paper/claims.csv").read_text().splitlines()
    assert {line.split(",")[0] for line in lines[1:]} == set(map(str, range(3, 11)))
    assert any("does not depend on power,holds" in line for line in lines)


def test_the_peers_minimise_our_cost():
    scenario = uneven(0, 2)
    everything_to_the_macro_cell = torch.ones(2, 1, 1 + 4 * 6)
    everything_to_the_macro_cell[:, :, 1:5] = 0
    cost = peers.cost(to_network(scenario, torch.float32, CPU), peers.lay_out(everything_to_the_macro_cell, scenario))
    assert cost.flatten().tolist() == pytest.approx(
        (-evaluate(scenario, solve(scenario, "cm").decision).fitness).tolist(), rel=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("peer", "options"),
    [("evosax", {}), ("evox", {"inlined": True}), ("evox", {"inlined": False}), ("evotorch", {}), ("pymoo", {})],
)
def test_every_peer_improves_on_its_first_population(peer, options, monkeypatch):
    pytest.importorskip(peer, reason="make benchmark installs it")
    if peer == "evox":
        monkeypatch.setattr("evox.core.compile", lambda step, **_: step)  # which takes over a minute
    torch.manual_seed(0)
    scenario = draw_scenarios(2, devices=5, small_cells=2)
    search = getattr(peers, peer)(scenario, 16, Engine(CPU), **options)
    first, last = search(2 * 16), search(200 * 16)
    assert last.shape == (2,)
    assert (last < first).all()


@pytest.mark.parametrize("at_stations", ["_by_scatter", "_by_pairs"])
def test_the_cost_in_jax_is_ours(at_stations):
    pytest.importorskip("evosax", reason="make benchmark installs it")
    from experiments.benchmark import in_jax

    scenario = draw_scenarios(devices=9, small_cells=3)
    x = (1.2 * torch.rand(1, 50, 1 + 9 * 8, generator=torch.Generator().manual_seed(0)) - 0.1).clamp(0, 1)
    network = in_jax.jax.tree.map(lambda values: values[0], in_jax.networks(scenario))
    found = [float(in_jax.cost(network, each, getattr(in_jax, at_stations))) for each in x[0].numpy()]
    ours = peers.cost(to_network(scenario, torch.float32, CPU), peers.lay_out(x, scenario))
    assert found == pytest.approx(ours.flatten().tolist(), rel=1e-4)


def test_the_stand_ins_memory_lives_as_long_as_any_view_of_it_in_any_thread():
    def view_of_new_memory(_):
        with memory:
            return torch.empty((1000,), device="cuda")[3:]

    memory = CardMemory()
    with ThreadPoolExecutor(4) as threads:
        for view in threads.map(view_of_new_memory, range(500)):
            assert any(view.data_ptr() in addresses for addresses in memory.allocations())
    del view
    assert memory.guards_are_whole()
    assert memory.allocations() == []


def test_the_gpu_report_keeps_what_a_step_has_said_and_goes_on_after_a_hang_or_a_failure():
    def step(title, code, share=1):
        return gpu_report.Step(title, [sys.executable, "-c", code], share)

    lines = []
    gpu_report.run_steps(
        [
            step("hangs", "import time; print('so far'); time.sleep(600)"),
            step("fails", "raise SystemExit(3)", share=4),
            gpu_report.Step("is absent", ["no-such-program"], 0.1),
            step("passes", "pass"),
        ],
        20,
        lines.append,
    )
    verdicts = ["hangs: CUT OFF", "fails: FAILED with status 3", "is absent: not run", "passes: passed"]
    assert "so far" in lines and all(verdict in lines[-1] for verdict in verdicts)


@pytest.mark.parametrize("fault", [None, "a spoiled index"])
@pytest.mark.slow
def test_whole_searches_on_a_card_are_compared_with_the_cpus(fault, capsys):
    with standin.gpu(spoil=searches.FAULTS.get(fault, str)):
        assert gpu_bits.faults(gpu_bits.Options(solvers=["hgp"], drops=1, iterations=2)) == bool(fault)
    assert ("the same bits" in capsys.readouterr().out) == (not fault)
