"""The CPU's compiler."""

import pytest
import torch
from helpers import CPU, SHORT, SMALL, calls_of, command, random_decision, same, uneven

import hasgpu
from hasgpu.backend import eager, layout
from hasgpu.backend.compiler import kernels
from hasgpu.backend.compiler.cuda import selfcheck
from hasgpu.backend.cpu_engine import CompiledForCpu
from hasgpu.backend.engine import Engine
from hasgpu.backend.layout import INDIVIDUAL, IOT_DEVICE, TASK, map_tensors, tensors_in
from hasgpu.search import history


def every_call(drops, devices):
    scenario = hasgpu.draw_scenarios(drops, devices=devices, small_cells=12, tasks=1, deadline_s=[0.1, 0.3])
    return {
        signature: call
        for solver in ("has", "hgp", "structured")
        for signature, call in calls_of(solver, scenario).items()
    }


@pytest.fixture(scope="module")
def sizes():
    return [every_call(2, 5), every_call(1, 9), every_call(3, 35)]


def test_every_step_runs_on_the_meta_device(sizes):
    """It has no values to read, and mixing it with the CPU is an error."""
    steps = {signature.name: call for signature, call in sizes[0].items() if signature.is_step}
    assert set(steps) == {
        f"{name}.step" for name in ("genetic", "swarm", "lines", "polish", "association", "annealing")
    }
    for call in steps.values():
        state, constants = map_tensors(lambda values: values.to("meta"), call.arguments)
        before, after = (
            [(v.shape, v.dtype, v.device) for v in tensors_in(s)] for s in (state, call.function(state, constants)[0])
        )
        assert before == after


@pytest.mark.slow
def test_one_kernel_serves_every_size_and_agrees_with_float64(sizes):
    assert set(sizes[0]) == set(sizes[1]) == set(sizes[2])
    engine = CompiledForCpu(threads=2)
    for signature, call in (pair for size in sizes for pair in size.items()):
        call = call._replace(steps=call.steps and 1)
        assert selfcheck.disagreement(call, engine._run(call)) is None, signature.name
    assert engine.mode == "compiled"


@pytest.mark.parametrize(("devices", "small_cells"), [(2, 1), (65, 2), (5000, 3)])
def test_the_compiled_fitness_in_each_range_of_sizes(devices, small_cells):
    scenario = uneven(0, 1, devices, small_cells, 1)
    decision = random_decision(scenario, 0)
    found = hasgpu.population_fitness(scenario, compile=True)(decision._map(lambda values: values[:, None]))
    assert found.item() == pytest.approx(hasgpu.evaluate(scenario, decision).fitness.item(), rel=1e-4)


@pytest.mark.parametrize("more", [{}, {"population": 7, "mutate_each_gene": True, "tournament_size": 3}])
@pytest.mark.slow
def test_compiled_has_follows_eager_has_in_the_same_kernels_whatever_the_batch(more):
    scenario, short = hasgpu.draw_scenarios(3, devices=6, small_cells=3, tasks=1), SHORT | {"population": 16} | more
    slow, compiled = (hasgpu.solve(scenario, "has", device="cpu", compile=mode, **short) for mode in (False, True))
    loaded = len(kernels._loaded["cpu"])
    for name, values in slow.history.items():
        torch.testing.assert_close(compiled.history[name], values, rtol=1e-3, atol=0, equal_nan=True)
    assert same(hasgpu.solve(scenario[1], "has", device="cpu", compile=True, **short).decision, compiled.decision[1])
    hasgpu.solve(hasgpu.draw_scenarios(5, devices=20, tasks=1), "has", device="cpu", compile=True, **short)
    assert len(kernels._loaded["cpu"]) == loaded


def test_threads_and_calls_cut_into_pieces_change_nothing(monkeypatch):
    scenario, search = hasgpu.draw_scenarios(5, tasks=1), {"population": 16, "compile": True, "device": "cpu"}
    whole = hasgpu.solve(scenario, "has", workers=1, **search)
    monkeypatch.setattr("hasgpu.backend.compiler.cpu.kernel._VALUES_IN_A_CALL", 100_000)
    cut = hasgpu.solve(scenario, "has", workers=3, **search)
    assert same(whole.decision, cut.decision) and torch.equal(
        whole.history["mean_fitness"], cut.history["mean_fitness"]
    )


def _mathematics(x):
    return (
        x.log(),
        x.log1p(),
        x.exp(),
        x.expm1(),
        x.sqrt(),
        x.abs() ** 0.3,
        x.round(),
        x.floor(),
        x.tanh(),
        x.double().log1p(),
    )


def test_the_vector_mathematics_is_torchs():
    wide = torch.logspace(-30, 30, 2000)
    special = torch.tensor([0, -1, torch.inf, -torch.inf, torch.nan, 0.5, 2.5, 88.5] * 2)
    x = torch.cat([wide, -wide, torch.linspace(-80, 88, 4000), special]).view(1, 1, -1, 16)
    engine = CompiledForCpu(1)
    for found, expected in zip(engine.call(_mathematics, x), _mathematics(x), strict=True):
        torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-37, equal_nan=True)
    assert engine.mode == "compiled"


def test_the_median_leaves_out_saturated_individuals():
    everyone = -torch.tensor([[2, 1e20, 3, 1e30, 9, 1e18, 1e19], [5, 4, 3, 2, 6, 7, 1e9], [1e20] * 7]).view(3, 1, 1, 7)
    for engine in (Engine(CPU), CompiledForCpu(1)):
        row = engine.call(history.metrics, torch.full((3, 1, 1, 1), -2.0), everyone)
        assert row[:, history.METRICS.index("median_fitness")].flatten().tolist() == [-3, -5, -2000]


def _moves(state, constants):
    """Each plane of the state is read from other rows, lanes or tasks after it could have been overwritten."""
    (x, y, count), (row, lane) = state, constants
    first, second = x.split(1, TASK)
    words = ((count - 7) * 0x9E3779B1 & 0xFFFFFFFF) >> 3
    mixed = (
        layout.take(y, IOT_DEVICE, row)
        + layout.neighbours(y)
        + layout.take(second, INDIVIDUAL, lane)
        - y.amin(IOT_DEVICE, keepdim=True)
    )
    highest = layout.take(layout.group_highest(words.int(), row, x.shape[IOT_DEVICE]), IOT_DEVICE, row)
    following = (count + highest + y.argmax(INDIVIDUAL, keepdim=True)) % 11 - 5 + count // 3
    return (
        torch.cat([second, torch.where(count < 0, first, mixed)], TASK),
        mixed.clamp(-99, 99),
        following,
    ), layout.total(layout.total(x, IOT_DEVICE), INDIVIDUAL)


@pytest.mark.parametrize("lanes", [5, 16])
def test_moves_along_every_axis_and_integers_are_exact(lanes):
    generator = torch.Generator().manual_seed(lanes)

    def numbers(high, tasks=1):
        return torch.randint(high, (3, tasks, 6, lanes), generator=generator)

    call = eager.Call(
        _moves, ((numbers(9, 2).float(), numbers(9).float(), numbers(9) - 4), (numbers(6), numbers(lanes))), 4
    )
    engine = CompiledForCpu(1)
    assert selfcheck.difference(engine._run(call), eager.run(call)) is None and engine.mode == "compiled"


def _with_a_rare_function(x):
    return torch.special.i0(x)


def test_what_does_not_compile_runs_eagerly_and_is_named(caplog):
    engine, x = CompiledForCpu(1), torch.rand(2, 1, 3, 4)
    assert all(torch.equal(engine.call(_with_a_rare_function, x), torch.special.i0(x)) for _ in range(2))
    assert caplog.text.count("no rule for special_i0") == 1 and "test_compilation.py, line" in caplog.text
    assert engine.mode == "compiled, but for test_compilation._with_a_rare_function"


def test_a_step_must_keep_its_state():
    with pytest.raises(TypeError, match="shapes and dtypes"):
        CompiledForCpu(1).iterate(lambda state, _: (state.double(), None), torch.zeros(2, 1, 3, 4), (), 2)


def test_a_short_job_is_not_compiled_and_one_scenario_at_high_effort_is(own_cache, monkeypatch):
    hasgpu.solve(uneven(0), "hgp", **SHORT)
    assert not kernels._loaded
    monkeypatch.setattr("hasgpu.api.make_engine", lambda _, compiled, __: 1 / (not compiled))
    with pytest.raises(ZeroDivisionError):
        hasgpu.solve(hasgpu.draw_scenarios(), "structured", effort="high", device="cpu")


@pytest.mark.slow
def test_without_a_compiler_auto_says_so_once_and_true_is_refused(tmp_path):
    (tmp_path / "twice.py").write_text(
        "import hasgpu\nfor _ in 'ab': hasgpu.population_fitness(hasgpu.draw_scenarios())"
    )
    env = {"CXX": "no-such-compiler"}
    assert command("twice", env=env).count("no working C++ compiler") == 1
    assert "C++ compiler" in command("hasgpu.run", *SMALL, "compile=true", env=env, status=2)
