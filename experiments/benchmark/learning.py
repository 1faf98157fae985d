"""What a learner needs: the cost with gradients, `allocate`, labels, and a data set that stays out of memory."""

import dataclasses
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor

import hasgpu
from experiments.benchmark.parts import Options, markdown
from experiments.benchmark.versions import ROOT, Version, installed
from experiments.benchmark.wide import seeds_of, spread
from experiments.wide import space
from hasgpu.backend.system import hardware

_DROPS, _TURNS = 1024, 31  # of the gradients
_LABELS = """
import sys, time, hasgpu
keys = {"gap": 1} if "lower_bound" in hasgpu.Solution.__annotations__ else {}
for drops in (16, 256):  # the first may compile
    scenario, start = hasgpu.draw_scenarios(drops), time.perf_counter()
    hasgpu.solve(scenario, "structured", device=sys.argv[1], compile=True, **keys)
print(drops / (time.perf_counter() - start))
"""
_EPOCH = """
import re, sys, time, hasgpu, torch
data, start = hasgpu.Dataset(sys.argv[1]), time.perf_counter()
drops = sum(len(batch.cost) for batch in torch.utils.data.DataLoader(data, 64, True, collate_fn=data.collate))
print(drops / (time.perf_counter() - start), re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def plain_cost(s: Any, d: Any) -> Tensor:
    """Eq. 1-17 of a scenario and a decision, as a user would write them. It has the paper's model, and no guards."""
    on_macro, share = d.station == 0, d.macro_band_share[:, None]

    def at_station(values: Tensor) -> Tensor:
        return torch.zeros_like(s.station_cpu_hz).scatter_add(1, d.station, values).gather(1, d.station)

    band_hz = torch.where(on_macro, share, (1 - share) / s.small_cells) * s.bandwidth_hz[:, None]
    snr = d.power_w * s.gain.gather(2, d.station[..., None])[..., 0] / s.noise_w[:, None]
    upload_s = d.offloaded_bits / (band_hz / at_station(torch.ones_like(snr)) * torch.log2(1 + snr))[..., None]
    forwarded = torch.where(on_macro[..., None], 0, d.forwarded_bits)
    backhaul_s = forwarded / s.backhaul_bps[:, None, None]
    macro = torch.where(on_macro[..., None], d.offloaded_bits, forwarded) * s.task_cycles_per_bit
    small_cell = d.offloaded_bits * s.task_cycles_per_bit - macro
    local = (s.task_bits - d.offloaded_bits) * s.task_cycles_per_bit
    local_hz = s.device_cpu_hz[..., None] * local / local.sum(2, keepdim=True)
    small_cell_s = at_station(small_cell.sum(2)) / s.station_cpu_hz.gather(1, d.station)
    macro_s = macro.sum((1, 2)) / s.station_cpu_hz[:, 0]
    remote_s = upload_s + backhaul_s + (small_cell > 0) * small_cell_s[..., None] + (macro > 0) * macro_s[:, None, None]
    latency_s = torch.maximum(remote_s, local / local_hz).sum(2)
    energy_j = (
        (s.switched_capacitance[:, None, None] * local_hz * local_hz * local).sum(2)
        + d.power_w * upload_s.sum(2)
        + s.backhaul_power_w[:, None] * backhaul_s.sum(2)
        + small_cell.sum(2) * s.station_joule_per_cycle.gather(1, d.station)
        + macro.sum(2) * s.station_joule_per_cycle[:, :1]
    )
    return energy_j + s.penalty_per_s * (latency_s - s.deadline_s).clamp(min=0)


def _gradients(dtype: torch.dtype, torch_device: torch.device) -> dict[str, str]:
    """Both get the scenario in the decision's dtype."""
    scenario = hasgpu.draw_scenarios(_DROPS).to(torch_device)
    scenario = scenario._map(lambda values: values.to(dtype) if values.is_floating_point() else values)
    halves = scenario.max_power_w, scenario.task_bits, scenario.task_bits / 2, torch.ones_like(scenario.noise_w)
    leaves = [(values / 2).requires_grad_() for values in halves]
    decision = hasgpu.Decision(scenario.gain.argmax(2), *leaves)
    seconds: dict[Any, list[float]] = {hasgpu.cost: [], plain_cost: []}
    for _ in range(_TURNS):
        for cost, turns in seconds.items():
            start = time.perf_counter()
            torch.autograd.grad(cost(scenario, decision).sum(), leaves)[-1].sum().item()
            turns.append(time.perf_counter() - start)
    torch.testing.assert_close(hasgpu.cost(scenario, decision), plain_cost(scenario, decision), rtol=1e-3, atol=0)
    ours, plain = (1e3 * statistics.median(turns) for turns in seconds.values())
    return {"": str(dtype), "`cost`, ms": f"{ours:.1f}", "plain, ms": f"{plain:.1f}", "ratio": f"{plain / ours:.2f}"}


def gradients(options: Options) -> str:
    return markdown(
        [_gradients(dtype, hardware.choose_device(options.device)) for dtype in (torch.float32, torch.float64)]
    )


def _above_the_label(scenario: hasgpu.Scenario, device: str) -> float:
    label = hasgpu.solve(scenario, "structured", device=device, compile=True, gap=1).decision
    spoilt = dataclasses.replace(
        label, power_w=scenario.max_power_w * hasgpu.random_uniform(scenario, 0, (scenario.devices,))
    )
    return (
        hasgpu.cost(scenario, hasgpu.allocate(scenario, spoilt)).sum() / hasgpu.cost(scenario, label).sum()
    ).item() - 1


def allocate(options: Options) -> str:
    """Labels of the wide space's networks with random powers, under the radio that each has, and under NOMA."""
    networks, rows = [space.network(seed) for seed in seeds_of(options)], []
    for weight in (None, 0.3):
        for access in ("orthogonal", "noma"):
            keys: dict[str, Any] = {"access": access, "latency_weight": weight} | (
                {"antennas": None} if access == "noma" else {}
            )
            above = pd.Series(_above_the_label(dataclasses.replace(each, **keys), options.device) for each in networks)
            row = spread(f"Above the label, %: {access}, weight {weight or 0}", above)
            rows.append(row | {"worst, as a share": f"{above.max():.1e}"})
    return markdown(rows)


def labels(options: Options) -> str:
    """On Table I, without a proof."""
    with tempfile.TemporaryDirectory() as folder:
        old = Version(installed(options.commit, Path(folder, "source")), Path(folder, "earlier"))
        versions = {options.commit: old, "now": Version(ROOT, Path(folder, "present"))}
        turns = pd.DataFrame(
            {name: float(version.python("-c", _LABELS, options.device)[1]) for name, version in versions.items()}
            for _ in range(options.repeats)
        )
    rates = {f"labels a second, {name}": f"{turns[name].median():.1f}" for name in turns}
    return markdown([rates | {"ratio": f"{(turns['now'] / turns[options.commit]).median():.2f}"}])


def epoch(options: Options) -> str:
    """One shuffled pass in batches of 64. The decisions are those of cm, which are as large as any."""
    rows = []
    for drops in (10_000, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            version, keys = (
                Version(ROOT, Path(folder, "present")),
                ["solvers=[cm-1]", "lower_bound=false", "figures=false"],
            )
            version.python("-m", "hasgpu.run", *keys, f"drops={drops}", "device=cpu", "output_dir=run")
            rate, peak_kb = map(float, version.python("-c", _EPOCH, "run")[1].split())
        rows.append({"drops": drops, "drops a second": f"{rate:.0f}", "peak MB": f"{peak_kb / 1024:.0f}"})
    return markdown(rows)
