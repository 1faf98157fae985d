"""The CUDA path against a stand-in for the card and its driver, and the `gpu` tests, which need a real one."""

import itertools
import json
import math
import os
import re
import types
from pathlib import Path

import pytest
import torch
from helpers import CPU, SHORT, rows, run, same, uneven

import hasgpu
from experiments.gpu_check import building, launches, searches, standin
from experiments.gpu_check.memory import GPU
from hasgpu import InputError
from hasgpu.backend import cuda_engine as cuda
from hasgpu.backend import eager, engines, layout, streams
from hasgpu.backend.compiler.cuda import blocks, card, kernel, nvrtc, selfcheck
from hasgpu.backend.compiler.signature import CompileError
from hasgpu.backend.engines import make_engine
from hasgpu.backend.layout import IOT_DEVICE
from hasgpu.backend.system import hardware
from hasgpu.search import budget
from hasgpu.search.method import Size
from hasgpu.search.methods import HAS
from hasgpu.search.settings import SearchSettings

SEARCH = searches.Search("small", uneven(0, 3, devices=8, tasks=1), "has", SHORT | {"population": 16})


def solved(device, compile=True):
    return hasgpu.solve(SEARCH.scenario, "has", device=device, compile=compile, **SEARCH.keys).decision


@pytest.mark.slow
def test_the_cuda_source_gives_the_cpus_bits_in_every_order_of_threads(caplog):
    assert searches.mismatches(SEARCH) == [] and not caplog.text


@pytest.mark.slow
def test_small_blocks_and_short_launches_change_nothing(monkeypatch):
    monkeypatch.setattr(kernel, "_VALUES_IN_A_LAUNCH", 3 * kernel._LEAST_VALUES_IN_A_STEP)
    monkeypatch.setattr(standin._H100, "multi_processor_count", 2)
    assert searches.mismatches(SEARCH._replace(most_threads=32), orders=[2]) == []


@pytest.mark.slow
@pytest.mark.parametrize("shared_bytes", [9_000, 14_000], ids=["few pages", "some pages"])
def test_pages_that_shared_memory_cannot_hold_change_nothing(shared_bytes, monkeypatch):
    placements, place = [], blocks.placement
    monkeypatch.setattr(blocks, "placement", lambda *given: placements.append(place(*given)) or placements[-1])
    search = SEARCH._replace(scenario=uneven(0, 3, devices=30, tasks=1), shared_bytes=shared_bytes)
    assert searches.mismatches(search, orders=[2]) == []
    assert any(each.shared_bytes and each.scratch_bytes for each in placements)


def test_pages_never_overlap_and_a_later_one_fills_the_room_that_is_left():
    assert blocks.placement([256, 1024, 128, 512], room=400) == ([~0, 0, ~256, 1024], 384, 1536)


@pytest.mark.parametrize("shared_bytes", [64 * 1024, 99 * 1024, 227 * 1024])
def test_the_blocks_of_a_multiprocessor_fit_its_registers_and_its_shared_memory(shared_bytes):
    own = types.SimpleNamespace(multiprocessors=100, most_threads=1024, shared_bytes=shared_bytes)
    cases = itertools.product([32, 91, 128], [1, 250, 4096], [1, 560, 10**6], [0, 1280, 12_800, 10**7])
    for registers, drops, items, page_bytes in cases:
        function = card.Function(None, 512, registers, 7000)
        at_once, threads, placement = blocks.blocks_for(own, function, drops, items, [page_bytes] * 6)
        assert 1 <= at_once <= math.ceil(drops / 100) and threads % 32 == 0 and 0 < threads <= 512
        assert at_once * threads <= min(65_536 // registers, own.most_threads)
        assert at_once * (placement.shared_bytes + function.fixed_bytes) <= shared_bytes
        assert at_once == 1 or not placement.scratch_bytes


@pytest.mark.parametrize(("drops", "steps", "values"), [(64, 500, 18_000), (4096, 10**5, 100), (1, 500, 10**9)])
@pytest.mark.parametrize("at_once", [1, 2])
def test_launches_cover_every_step_of_every_drop_once_and_each_is_short(drops, steps, values, at_once):
    pieces = list(kernel.launches(drops, steps, values, 108, at_once))
    assert sum(len(own) * len(its) for own, its in pieces) == drops * steps and len(set(pieces)) == len(pieces)
    for own, its in pieces:
        assert -(-len(own) // 108) * len(its) * values <= max(kernel._VALUES_IN_A_LAUNCH, values)
    assert len(pieces) == 1 or drops != 64


@pytest.mark.parametrize("fault", searches.FAULTS)
@pytest.mark.slow
def test_the_check_catches_a_missing_barrier_and_a_spoiled_index(fault):
    found = searches.mismatches(SEARCH, spoil=searches.FAULTS[fault])
    assert found and "swarm.step" in found[0] and "differ from the CPU's" in found[0]


def one_bit_wrong(text):
    """In one value of the GA's last result."""
    if not text.startswith("// genetic.step"):
        return text
    before, store, after = re.split(
        r"(plane<f32, LANES>\(state_fitness\w*, 0, 1\)\(0, lane\) = )(?!.*state_fitness)", text, flags=re.S
    )
    value, _, rest = after.partition(";")
    return f"{before}{store}op::bits_as<f32>(op::bits_as<u32>({value}) ^ (lane == 5 && blockIdx.x == 1));{rest}"


def fail(*_):
    raise CompileError("injected")


def lose_the_card(driver, patch, at_launch):
    """As an illegal address does: the launch succeeds, and everything after it fails."""
    launch = driver.cuLaunchKernel

    def fatal(*arguments):
        launch(*arguments)
        driver.memory.is_lost = driver.calls["cuLaunchKernel"] >= at_launch

    patch.setattr(driver, "cuLaunchKernel", fatal)


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ("one bit", "differ from the CPU's"),
        ("launch", "cuLaunchKernel fails with CUDA_ERROR_INVALID_VALUE"),
        ("build", "fails: injected"),
        ("lost in a self-check", "CUDA"),
        ("lost later", "CUDA"),
    ],
)
@pytest.mark.slow
def test_after_each_fault_the_cpu_goes_on_with_the_same_rows(fault, said, caplog, monkeypatch, without_figures):
    keys = "compile=true", "scenario.tasks=1", "search.population=16", "batch_size=2"
    expected = rows(run(*keys, "output_dir=cpu") / "results.csv")
    with standin.gpu(spoil=one_bit_wrong if fault == "one bit" else str) as driver, monkeypatch.context() as patch:
        if fault == "launch":
            patch.setattr("experiments.gpu_check.driver._MOST_BLOCKS", 0)
        if fault == "build":
            patch.setattr(nvrtc, "build", fail)
        if fault.startswith("lost"):
            lose_the_card(driver, patch, at_launch=8 if fault == "lost later" else 1)
        path = run(*keys, "device=cuda")
        launched = driver.calls["cuLaunchKernel"]
        assert same(solved("auto"), solved("cpu")) and driver.calls["cuLaunchKernel"] == launched
    assert rows(path / "results.csv") == expected
    assert caplog.text.count("Going on with the CPU, with the same results") == 1 and said in caplog.text
    assert "compiled on the CPU" in json.loads((path / "run.json").read_text())["attempts"][0]["ran"]


@pytest.mark.slow
def test_a_self_check_is_repeated_only_for_another_card_or_driver(monkeypatch):
    def launches_in_a_new_process():
        cuda.trust_in.cache_clear()
        card.card_of.cache_clear()
        before = driver.calls["cuLaunchKernel"]
        solved("cuda")
        return driver.calls["cuLaunchKernel"] - before

    with standin.gpu() as driver:
        assert [launches_in_a_new_process() for _ in range(2)] == [6, 3]
        driver.version += 10
        assert [launches_in_a_new_process() for _ in range(2)] == [6, 3]
        monkeypatch.setattr(standin._H100, "uuid", "another")
        assert launches_in_a_new_process() == 6


@pytest.mark.slow
def test_the_bound_beside_a_card_needs_no_cpp_compiler(monkeypatch, caplog, without_figures):
    with standin.gpu():
        monkeypatch.setattr("hasgpu.backend.compiler.cpu.kernel.target", fail)
        monkeypatch.setattr("hasgpu.backend.compiler.cpu.compiler.fault", lambda: "none")
        monkeypatch.setattr("hasgpu.search.bound.Proof.bound", property(lambda _: float(os.getpid()) / 1e9))
        path = run("device=cuda", "compile=true", "solvers=[cmt]", "lower_bound=true", "workers=3", "batch_size=2")
    processes = {round(float(row["lower_bound"]) * 1e9) for row in rows(path / "results.csv")}
    assert len(processes - {os.getpid()}) == 2 and not caplog.text


def test_a_rank_takes_the_gpu_of_its_number_or_the_only_one_that_it_sees(monkeypatch):
    with standin.gpu(), monkeypatch.context() as patch:
        assert hardware.choose_device("cuda", local_rank=3) == GPU
        patch.setattr(torch.cuda, "device_count", lambda: 4)
        assert hardware.choose_device("auto", local_rank=3) == torch.device("cuda", 3)
        with pytest.raises(InputError, match="cuda:0 to cuda:3"):
            hardware.choose_device("cuda", local_rank=4)


@pytest.mark.slow
def test_a_run_on_the_card_has_the_rows_of_one_on_the_cpu(without_figures):
    keys = "compile=true", "scenario.tasks=1", "search.population=16", "+sweep=density", "solvers=[has,hgp,cm]"
    with standin.gpu():
        path = run(*keys, "device=cuda", "batch_size=3")
    assert rows(path / "results.csv") == rows(run(*keys, "output_dir=cpu") / "results.csv")
    assert json.loads((path / "run.json").read_text())["attempts"][0]["ran"] == "compiled, checked bit for bit"


@pytest.mark.slow
def test_with_no_cpp_compiler_kernels_are_compared_with_eager_code(monkeypatch, caplog):
    expected = solved("cpu")
    monkeypatch.setattr("hasgpu.backend.compiler.cpu.compiler.fault", lambda: "none")
    with standin.gpu():
        assert same(solved("cuda"), expected) and set(cuda.trust_in(GPU).checks.values()) == {"against eager code"}
    assert not caplog.text
    with standin.gpu(spoil=lambda text: text.replace("op::log1p(", "1.01f * op::log1p(")):
        with pytest.raises(InputError, match="differ from the CPU's in float64.*the CPU has no compiler"):
            solved("cuda")
        monkeypatch.setattr(budget, "compiling_pays", lambda *_: True)
        assert same(solved("cuda", compile="auto"), solved("cpu", compile=False))
    assert "Going on with the CPU, eagerly for want of a compiler" in caplog.text


def test_a_twentieth_of_the_values_wrong_does_not_pass_against_eager_code():
    call = eager.Call(torch.exp, (torch.rand(2, 1, 10, 20),), None)
    found = eager.run(call)
    assert selfcheck.disagreement(call, found) is None
    found[..., 0] *= 1.01
    assert "20 of 400" in selfcheck.disagreement(call, found)


def test_a_gpu_that_is_wrong_even_eagerly_is_refused_and_lack_of_memory_is_no_fault(monkeypatch):
    def no_memory(*_):
        raise torch.OutOfMemoryError

    with standin.gpu() as driver:
        with monkeypatch.context() as patch, pytest.raises(torch.OutOfMemoryError):
            patch.setattr(driver.memory, "_empty", no_memory)
            solved("cuda")
        assert cuda.trust_in(GPU).fault is None
        monkeypatch.setattr(cuda.selfcheck, "disagreement", lambda *_: "injected")
        with pytest.raises(InputError, match="even eagerly: injected. Use device=cpu"):
            solved("cuda", compile=False)


def test_an_index_out_of_range_is_torchs_error_and_no_fault_of_the_card():
    with standin.gpu():
        engine, index = make_engine(GPU, True), torch.zeros(1, 1, 4, 4, dtype=torch.int64)

        def taken(place):
            arguments = torch.rand(1, 1, 4, 4), IOT_DEVICE, index + place
            return engine.solve(lambda own: own.fetch(own.call(layout.take, *own.place(arguments))))

        for place in (4, 3, 4):  # before and after the kernel has proven itself
            if place == 3:
                assert taken(place).shape == index.shape
                continue
            with pytest.raises(RuntimeError, match="out of bounds"):
                taken(place)
        assert engine.mode == "compiled, checked bit for bit"


def _far_apart(table, row):
    return layout.take(table, IOT_DEVICE, row * 2**30 + 5)


@pytest.mark.parametrize("shape", [(1, 1, 2**31 + 8, 1), (3, 1, 2**30 + 8, 1)], ids=["in a drop", "over drops"])
def test_arrays_past_two_to_the_31_elements(shape, monkeypatch):
    """Memory that is never touched costs nothing."""
    rows = torch.arange(shape[IOT_DEVICE] // 2**30 + 1).view(1, 1, -1, 1).expand(shape[0], -1, -1, -1)
    expected = torch.rand(rows.shape)
    with standin.gpu() as driver:
        try:
            table = torch.empty(shape, dtype=torch.float32, device=GPU)
        except RuntimeError:
            pytest.skip("this system does not give out so much untouched memory")
        table[:, :, 5 :: 2**30] = expected
        engine = make_engine(GPU, True)
        monkeypatch.setattr(engine, "_mismatch", lambda *_: None)  # it would copy the table
        assert torch.equal(engine.call(_far_apart, table, rows.to(GPU)).cpu(), expected)
        assert driver.calls["cuLaunchKernel"] == 1
    assert torch.equal(make_engine(CPU, True).call(_far_apart, table, rows), expected)


@pytest.mark.slow
def test_a_sweep_fills_the_card_and_seldom_waits_for_it(monkeypatch):
    monkeypatch.setattr(standin._H100, "multi_processor_count", 8)
    keys = "drops=4", "scenario.tasks=1", "search.population=16", "solvers=[has,hgp]"
    counted = launches.count("+sweep=density", *keys)
    assert counted.blocks_at_once > 8 and counted.waits.total() == 2 * 7 + 1  # each batch, and the card's first test


@pytest.mark.slow
def test_structured_waits_once_in_each_pass():
    counted = launches.count("drops=4", "scenario.tasks=1", "search.population=16", "solvers=[structured]")
    assert counted.launches["kernels"] > 50 and counted.launches.total() < 4000 and 5 < counted.waits.total() < 40


def test_inexact_instructions_are_found():
    exact = "add.rn.ftz.f32 a; fma.rn.f64 b; div.rn.ftz.f32 c; mul.lo.s32 d; setp.lt.ftz.f32 e;"
    inexact = {"add.ftz.f32", "mul.rn.f32", "div.approx.ftz.f32", "ex2.approx.ftz.f32", "mul.f64"}
    assert building.inexact_instructions(exact + " x; ".join(inexact)) == inexact


def test_a_card_newer_than_nvrtc_gets_portable_code(monkeypatch):
    monkeypatch.setattr(nvrtc, "_call", lambda _: [[75, 80, 90]])
    monkeypatch.setattr(nvrtc, "_search", lambda: "NVRTC 13.0")
    assert [nvrtc.architecture_for(each) for each in (80, 86, 120)] == ["sm_80", "compute_80", "compute_90"]
    with pytest.raises(CompileError, match="no code for compute capability 7.0"):
        nvrtc.architecture_for(70)


def test_the_generated_code_is_written_for_both_targets_even_when_it_is_stored(monkeypatch):
    solved("cpu")
    monkeypatch.setenv("HASGPU_SOURCE_DIR", "code")
    solved("cpu")
    for suffix in ("cpp", "cu"):
        (path,) = Path("code").glob(f"genetic.step.*.{suffix}")
        assert all(
            words in path.read_text() for words in ("// radio.seconds_per_bit", "state_genes_power_w", "op::log1p")
        )
    assert {"arithmetic.h", "cpu.h", "gpu.h"} < {path.name for path in Path("code").iterdir()}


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


def test_a_gpu_needs_nvrtc_and_nothing_else(monkeypatch):
    work = [(HAS, Size(35, 35, 3), SearchSettings.with_defaults({"ga_iterations": 50, "pso_iterations": 50}), 16)]
    assert budget.compiling_pays(work, CPU) and not budget.compiling_pays(work, GPU)
    monkeypatch.setattr("hasgpu.backend.compiler.cpu.compiler.fault", lambda: "none")
    monkeypatch.setattr(nvrtc, "_search", lambda: "NVRTC 13.0")
    assert engines.should_compile(True, True, GPU)
    monkeypatch.setattr(nvrtc, "_search", lambda: ModuleNotFoundError("No module named 'cuda'"))
    with pytest.raises(InputError, match="no NVRTC.*Install cuda-bindings"):
        engines.should_compile(True, True, GPU)


@pytest.mark.gpu
def test_cuda_draws_the_same_random_numbers():
    drops = torch.arange(99), torch.arange(99).cuda()
    assert torch.equal(*(streams.uniform(streams.make_key(0, "", drop), drop, 3).cpu() for drop in drops))


RADIOS = pytest.mark.parametrize("radio", [{}, {"macro_antennas": 8}, {"access": "noma"}], ids=str)
SOLVERS = pytest.mark.parametrize("solver", ["has", "hgp", "structured"])


@pytest.mark.gpu
@RADIOS
@SOLVERS
def test_compiled_searches_on_the_card_have_the_cpus_bits(radio, solver):
    scenario = hasgpu.draw_scenarios(3, **radio)
    on_cpu, on_card = (hasgpu.solve(scenario, solver, device=each, compile=True).decision for each in ("cpu", "cuda"))
    assert cuda.trust_in(GPU).fault is None and same(on_card, on_cpu)
    with torch.cuda.stream(torch.cuda.Stream()):
        assert same(hasgpu.solve(scenario[1], solver, device="cuda", compile=True).decision, on_cpu[1])


@pytest.mark.gpu
@pytest.mark.parametrize(("devices", "population"), [(10_000, 64), (10, 1101)])
def test_large_sizes_on_the_card(devices, population):
    scenario, keys = hasgpu.draw_scenarios(devices=devices), SHORT | {"population": population, "compile": True}
    assert same(*(hasgpu.solve(scenario, "has", device=each, **keys).decision for each in ("cpu", "cuda")))
    assert cuda.trust_in(GPU).fault is None


@pytest.mark.gpu
@RADIOS
@SOLVERS
def test_eager_cuda_agrees_with_the_cpu_and_repeats_itself(radio, solver):
    scenario, short = hasgpu.draw_scenarios(3, devices=10, **radio), SHORT | {"ga_iterations": 20, "pso_iterations": 20}
    on_cpu, first, second = (
        hasgpu.solve(scenario, solver, device=device, compile=False, **short).decision
        for device in ("cpu", "cuda", "cuda")
    )
    assert same(first, second)
    assert same(hasgpu.solve(scenario[1], solver, device="cuda", compile=False, **short).decision, first[1])
    torch.testing.assert_close(*(hasgpu.evaluate(scenario, d).fitness for d in (first, on_cpu)), rtol=1e-2, atol=0)


@pytest.mark.gpu
def test_cuda_gives_the_same_bound():
    scenario = uneven(0, 3)
    bound = hasgpu.lower_bound(scenario.to("cuda"))
    assert bound.is_cuda and torch.equal(bound.cpu(), hasgpu.lower_bound(scenario))
