"""What can be known of CUDA without a GPU, and the `gpu` tests."""

import collections
import functools
import itertools
import json

import pytest
import torch
from helpers import CPU, SHORT, run, same, uneven

import hasgpu
from hasgpu import InputError
from hasgpu.backend import eager, hardware, streams
from hasgpu.backend.cuda import engine as cuda
from hasgpu.backend.cuda import graphs, inductor, torch_private
from hasgpu.backend.eager import Call
from hasgpu.backend.engine import CompiledForCpu
from hasgpu.backend.kernels import Target
from hasgpu.backend.layout import IOT_DEVICE, at_least, tensors_in, total
from hasgpu.backend.signature import CompileError, signature_of
from hasgpu.search import budget
from hasgpu.search.settings import SearchSettings
from hasgpu.search.solvers import run_solver


class Gpu:
    """Stands in for Inductor and CUDA graphs, so that CudaEngine runs on the CPU. Tests break its parts."""

    def __init__(self):
        self.captured, self.most_drops, self.spoil, self.inside = [], 10**6, lambda results: None, False
        self.run_function = lambda function, arguments: function(*arguments)

    def load(self, function):
        def kernel(*arguments):
            assert 2 <= Call(function, arguments, None).drops <= self.most_drops
            outer, self.inside = self.inside, True
            results = self.run_function(function, arguments)
            self.inside = outer
            self.spoil(results)
            return results

        kernel.fits = lambda arguments: Call(function, arguments, None).drops <= self.most_drops
        return kernel

    def capture(self, work, _gpu):
        def replay():
            self.inside = True
            work()
            self.inside = False

        self.captured.append(work)
        replay()
        return replay


@pytest.fixture
def gpu(monkeypatch):
    stand_in = Gpu()
    monkeypatch.setattr("hasgpu.backend.kernels._loaded", {})  # what is loaded belongs to one stand-in
    monkeypatch.setattr(cuda, "trust_in", functools.cache(lambda _, compiled: cuda.Trust(compiled)))
    monkeypatch.setattr(
        inductor, "target", lambda _: Target("stand-in", lambda s: s.function, lambda f: stand_in.load(f))
    )
    monkeypatch.setattr(graphs, "capture", lambda *arguments: stand_in.capture(*arguments))
    return stand_in


def solved(drops=3):
    """The decision is the eager one on every path, as the stand-in computes eagerly. Returns what ran."""
    scenario, engine = uneven(0, drops, devices=8), cuda.CudaEngine(CPU, True)
    found = run_solver("has", scenario, SearchSettings.with_defaults(SHORT), 0, engine)
    assert same(found.decision, hasgpu.solve(scenario, "has", device="cpu", compile=False, **SHORT).decision)
    return engine.mode


@pytest.mark.parametrize(("drops", "most"), [(1, 9), (3, 9), (7, 2)])
def test_steps_are_captured_and_a_batch_too_large_to_index_is_halved(gpu, caplog, drops, most):
    gpu.most_drops = most
    assert solved(drops) == "compiled, in CUDA graphs" and len(gpu.captured) == 2 and not caplog.text


def fail(*_):
    raise RuntimeError("injected")


def off_by_a_percent(results):
    for values in tensors_in(results):
        values.is_floating_point() and values.mul_(1.01)


@pytest.mark.parametrize(
    ("part", "fault", "mode", "said"),
    [
        ("capture", fail, "compiled", "fails as a CUDA graph: injected"),
        ("capture", lambda work, _: lambda: None, "compiled", "its replay differs"),
        ("load", fail, "eager", "fails compiled for the GPU: injected"),
        ("spoil", fail, "eager", "fails compiled for the GPU: injected"),
        ("spoil", off_by_a_percent, "eager", "differ from the CPU's in float64"),
    ],
)
def test_each_fault_steps_down_and_is_said_once(gpu, caplog, part, fault, mode, said):
    setattr(gpu, part, fault)
    assert solved() == solved() == mode
    assert caplog.text.count("Going on") == 1 and said in caplog.text and "C++" not in caplog.text


def test_run_json_records_what_ran(gpu, monkeypatch, without_figures):
    gpu.capture = fail
    monkeypatch.setattr("hasgpu.study.jobs.make_engine", cuda.CudaEngine)
    attempt = json.loads((run("compile=true") / "run.json").read_text())["attempts"][0]
    assert attempt["ran"] == "compiled"


def test_a_gpu_that_is_wrong_even_eagerly_is_refused_and_lack_of_memory_is_no_fault(gpu, monkeypatch):
    def no_memory(_):
        raise torch.OutOfMemoryError

    gpu.spoil = no_memory
    with pytest.raises(torch.OutOfMemoryError):
        solved()
    assert cuda.CudaEngine(CPU, True).mode == "compiled, in CUDA graphs"
    gpu.spoil = lambda _: None
    monkeypatch.setattr(cuda.selfcheck, "disagreement", lambda *_: "injected")
    with pytest.raises(InputError, match="even eagerly: injected. Use device=cpu"):
        solved()


def test_a_batch_makes_few_eager_launches_outside_has(gpu):
    """The bound is not on the GPU at all. Replays of graphs, and kernels of compiled code, are not eager."""
    native, launches = CompiledForCpu(1), collections.Counter()
    gpu.run_function = lambda function, arguments: native.call(function, *arguments)
    scenario, settings, engine = (
        hasgpu.draw_scenarios(4, tasks=1),
        SearchSettings.with_defaults({}),
        cuda.CudaEngine(CPU, True),
    )
    run_solver("structured", scenario, settings, 0, engine)  # the first batch checks itself
    gpu.captured.clear()

    def note(_, result):
        launches[getattr(result, "dtype", None)] += not gpu.inside

    with torch_private.each_launch(note):
        run_solver("structured", scenario, settings, 0, engine)
        hasgpu.lower_bound(scenario)
    print(f"{launches.total()} eager launches, {launches[torch.float64]} in float64, {len(gpu.captured)} captures")
    assert 100 < launches.total() < 16_000 and launches[torch.float64] < 8_800
    assert engine.mode == "compiled, in CUDA graphs" and len(gpu.captured) >= 4


def _small_step(state, constants):
    return state * 2 + total(state, IOT_DEVICE) * constants, total(state, IOT_DEVICE)


@pytest.fixture
def no_probes(monkeypatch):
    """Inductor's probes of the processor take longer than a test."""
    from torch._inductor import config

    monkeypatch.setenv("TORCHINDUCTOR_VEC_ISA_OK", "0")
    with config.patch({"cpp.vec_isa_ok": False}):
        yield


def test_inductor_through_the_private_api_for_every_size_that_32_bits_index(own_cache, no_probes, monkeypatch):
    """For the CPU here. `make gpu-check` does the same for a GPU."""
    call = Call(_small_step, (torch.rand(3, 2, 5, 4), torch.tensor(3.0)), 2)
    built = inductor.build(signature_of(call), CPU)
    kernel = inductor.Kernel(built)
    for state in (call.arguments[0], torch.rand(2, 2, 70, 4)):
        call = call._replace(arguments=(state, call.arguments[1]))
        assert kernel.fits(call.arguments)
        torch.testing.assert_close(eager.run(call._replace(function=kernel)), eager.run(call))
    assert not kernel.fits((torch.empty(2**14, 2, 2**14, 4, device="meta"), call.arguments[1]))
    monkeypatch.setitem(torch_private.OPTIONS, "no_such_option", True)
    with pytest.raises(CompileError, match="has no option no_such_option"):
        inductor.generate(signature_of(call), CPU)


def _clamped_often(values):
    for low in range(20):
        values = at_least(values, low)
    return values


def test_inductor_does_not_expand_a_chain_of_clamps_at_every_use(no_probes, monkeypatch):
    from torch._inductor.virtualized import OpsWrapper

    def counting(*arguments):
        assert next(count) < 100_000, "each clamp doubles the work"
        return original(*arguments)

    count, original = itertools.count(), OpsWrapper._default
    monkeypatch.setattr(OpsWrapper, "_default", counting)
    built = inductor.generate(signature_of(Call(_clamped_often, (torch.rand(3, 2, 5, 4),), None)), CPU)
    assert "19.0" in built.source and next(count) > 20


def test_inductor_still_asks_where_gpu_check_answers():
    interface, worker = torch_private.who_answers_for_the_gpu()
    assert callable(interface.get_compute_capability) and callable(worker.get_device_properties)


@pytest.mark.parametrize(
    ("built", "driver", "capability", "said"),
    [
        ("13.0", "535.104", None, "driver 535.104, but this torch is built for CUDA 13.0, which needs driver 580"),
        (None, "580.1", None, "built for CPUs alone"),
        ("13.0", "580.1", (7, 0), "compute capability 7.0, and this torch needs 7.5"),
    ],
)
def test_a_gpu_that_torch_cannot_use_is_explained(monkeypatch, caplog, built, driver, capability, said):
    monkeypatch.setattr(hardware, "_installed_gpu", lambda: ("Tesla V100", driver))
    monkeypatch.setattr(torch.version, "cuda", built)
    answers = {"is_available": bool(capability), "device_count": 1, "get_device_capability": capability}
    for name, answer in (
        answers | {"get_arch_list": ["sm_75", "sm_90a", "compute_120"], "get_device_name": "V100"}
    ).items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    assert hardware.choose_device("auto") == CPU and said in caplog.text
    with pytest.raises(InputError, match=said):
        hardware.choose_device("cuda")


def test_a_gpu_needs_triton_and_more_work_to_pay_for_compiling(monkeypatch):
    work, cuda_0 = [("has", budget.Size(35, 35, 3), SearchSettings.with_defaults({}), 4)], torch.device("cuda")
    assert budget.compiling_pays(work, CPU) and not budget.compiling_pays(work, cuda_0)
    monkeypatch.setattr("importlib.util.find_spec", lambda _: None)
    with pytest.raises(InputError, match="no Triton"):
        hardware.should_compile(True, True, cuda_0)


@pytest.mark.gpu
def test_cuda_draws_the_same_random_numbers():
    drops = torch.arange(99), torch.arange(99).cuda()
    assert torch.equal(*(streams.uniform(streams.make_key(0, "", drop), drop, 3).cpu() for drop in drops))


@pytest.mark.gpu
@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("solver", ["has", "hgp", "structured"])
@pytest.mark.parametrize("radio", [{}, {"macro_antennas": 8}, {"access": "noma"}], ids=str)
def test_cuda_agrees_with_the_cpu_and_repeats_itself(radio, solver, compiled):
    scenario, short = hasgpu.draw_scenarios(3, devices=10, **radio), SHORT | {"ga_iterations": 20, "pso_iterations": 20}
    on_cpu, first, second = (
        hasgpu.solve(scenario, solver, device=device, compile=compiled and device == "cuda", **short).decision
        for device in ("cpu", "cuda", "cuda")
    )
    assert same(first, second)
    assert same(hasgpu.solve(scenario[1], solver, device="cuda", compile=compiled, **short).decision, first[1])
    torch.testing.assert_close(*(hasgpu.evaluate(scenario, d).fitness for d in (first, on_cpu)), rtol=1e-2, atol=0)
    trust = cuda.trust_in(torch.device("cuda", 0), compiled)
    captured = {signature.name for signature, how in trust.proven if how == "graph"}
    assert trust.compiled == compiled and trust.graphs
    assert captured >= (
        {"lines.step", "polish.step", "association.step"} if solver == "structured" else {"genetic.step", "swarm.step"}
    )


@pytest.mark.gpu
def test_cuda_gives_the_same_bound():
    scenario = uneven(0, 3)
    bound = hasgpu.lower_bound(scenario.to("cuda"))
    assert bound.is_cuda and torch.equal(bound.cpu(), hasgpu.lower_bound(scenario))
