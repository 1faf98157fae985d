"""Compiled code, and what can be known of CUDA without a GPU."""

import pytest
import torch
from helpers import CPU, SHORT, SMALL, command, random_decision, same, uneven

import hasgpu
from hasgpu.backend import compiler, hardware, streams
from hasgpu.backend.engine import Engine
from hasgpu.backend.layout import map_tensors, tensors_in
from hasgpu.model.network import to_genes, to_network
from hasgpu.search import genetic, swarm
from hasgpu.search.problem import clipped_fitness
from hasgpu.search.settings import SearchSettings
from hasgpu.search.solvers import run_solver
from hasgpu.search.structured import association, splits

STEPS = [genetic.step, swarm.step, splits.line_step, splits.polish_step, association.anneal_step]


class Recorder(Engine):
    """Keeps the first arguments of each step, and runs it once."""

    def iterate(self, step, state, constants, count):
        vars(self).setdefault("calls", {}).setdefault(step, (state, constants))
        return super().iterate(step, state, constants, 1)


def calls(drops, devices):
    engine, scenario = Recorder(CPU, False), hasgpu.draw_scenarios(drops, devices=devices, small_cells=8, tasks=1)
    for solver in ("has", "structured"):
        run_solver(solver, scenario, SearchSettings.with_defaults({"population": 16}), 0, engine)
    return engine.calls


@pytest.fixture(scope="module")
def sizes():
    return [calls(2, 5), calls(1, 9), calls(3, 35)]


@pytest.mark.parametrize("step", STEPS, ids=lambda step: f"{step.__module__}.{step.__name__}")
def test_a_step_runs_on_the_meta_device(step, sizes):
    """It has no values to read, and mixing it with the CPU is an error."""
    state, constants = map_tensors(lambda values: values.to("meta"), sizes[0][step])
    following, _ = step(state, constants)
    assert [(v.shape, v.dtype, v.device) for v in tensors_in(following)] == [
        (v.shape, v.dtype, v.device) for v in tensors_in(state)
    ]


@pytest.mark.parametrize("step", STEPS[2:], ids=lambda step: step.__name__)
def test_a_structured_step_is_one_graph_for_every_size(step, sizes):
    graphs = []
    traced = torch.compile(step, fullgraph=True, dynamic=False, backend=lambda graph, _: graphs.append(graph) or graph)
    with torch.no_grad():
        for size in sizes:
            state, constants = map_tensors(compiler.any_size, size[step])
            traced(traced(state, constants)[0], constants)
    assert len(graphs) == 1


@pytest.mark.parametrize(("devices", "small_cells"), [(2, 1), (65, 2), (5000, 3)])
def test_the_fitness_traces_in_each_range_of_sizes(devices, small_cells):
    scenario = uneven(0, 1, devices, small_cells, 1)
    decision = random_decision(scenario, 0)
    arguments = to_network(scenario, torch.float32, CPU), to_genes(decision, torch.float32, CPU)
    traced = torch.compile(clipped_fitness, fullgraph=True, dynamic=False, backend="aot_eager")
    with torch._dynamo.config.patch(recompile_limit=64):
        found = traced(*map_tensors(compiler.any_size, arguments))
    assert found[0].item() == pytest.approx(hasgpu.evaluate(scenario, decision).fitness.item(), rel=1e-4)


def test_compiled_has_follows_eager_has_in_two_graphs_whatever_the_batch():
    scenario, short = hasgpu.draw_scenarios(3, devices=6, small_cells=3, tasks=1), SHORT | {"population": 16}
    assert hardware.should_compile(True, True, CPU)  # its probe is a graph too
    graphs = compiler.graphs_compiled() + 2  # the GA and the PSO
    eager, compiled = (hasgpu.solve(scenario, "has", device="cpu", compile=mode, **short) for mode in (False, True))
    for name, values in eager.history.items():
        torch.testing.assert_close(compiled.history[name], values, rtol=1e-3, atol=0, equal_nan=True)
    assert same(hasgpu.solve(scenario[1], "has", device="cpu", compile=True, **short).decision, compiled.decision[1])
    hasgpu.solve(hasgpu.draw_scenarios(5, devices=20, tasks=1), "hgp", device="cpu", compile=True, **short)
    assert compiler.graphs_compiled() == graphs


def test_a_short_job_is_not_compiled():
    graphs = compiler.graphs_compiled()
    hasgpu.solve(uneven(0), "hgp", **SHORT)
    assert compiler.graphs_compiled() == graphs


def test_without_a_compiler_auto_says_so_once_and_true_is_refused(tmp_path):
    (tmp_path / "twice.py").write_text(
        "import hasgpu\nfor _ in 'ab': hasgpu.population_fitness(hasgpu.draw_scenarios())"
    )
    env = {"CXX": "no-such-compiler", "TORCHINDUCTOR_CACHE_DIR": str(tmp_path / "cache")}
    assert command("twice", env=env).count("no working C++ compiler") == 1
    assert "C++ compiler" in command("hasgpu.run", *SMALL, "compile=true", env=env, status=2)


@pytest.mark.gpu
def test_cuda_draws_the_same_random_numbers():
    numbers = [
        streams.uniform(streams.make_key(0, "", drop), drop, 3).cpu()
        for drop in (torch.arange(99), torch.arange(99).cuda())
    ]
    assert torch.equal(*numbers)


@pytest.mark.gpu
@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("solver", ["has", "hgp", "structured"])
def test_cuda_agrees_with_the_cpu_and_repeats_itself(solver, compiled):
    scenario, short = (
        hasgpu.draw_scenarios(3, devices=10),
        SHORT | {"pso_iterations": 20},
    )  # long enough for a CUDA graph
    on_cpu, first, second = (
        hasgpu.solve(scenario, solver, device=device, compile=compiled and device == "cuda", **short).decision
        for device in ("cpu", "cuda", "cuda")
    )
    assert same(first, second)
    assert same(hasgpu.solve(scenario[1], solver, device="cuda", compile=compiled, **short).decision, first[1])
    torch.testing.assert_close(*(hasgpu.evaluate(scenario, d).fitness for d in (first, on_cpu)), rtol=1e-2, atol=0)


@pytest.mark.gpu
def test_cuda_gives_the_same_bound():
    scenario = uneven(0, 3)
    torch.testing.assert_close(
        hasgpu.lower_bound(scenario.to("cuda")).cpu(), hasgpu.lower_bound(scenario), rtol=1e-2, atol=0
    )
