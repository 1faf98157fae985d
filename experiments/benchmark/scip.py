"""SCIP on small networks of the usual space: an outside check of the bound, and the peer that a user would try."""

import math
from typing import Any, NamedTuple

import torch

import hasgpu
from experiments.benchmark.answers import answer
from experiments.benchmark.guard import require_below
from experiments.benchmark.parts import Options, markdown
from experiments.wide import space, usual

_SIZES = (2, 1), (4, 2), (6, 2), (10, 3)  # devices and small cells
_NETWORKS = 3  # of each size
_LIMIT_S = 10
_NO_SHARE = 1e-7


class Found(NamedTuple):
    decision: hasgpu.Decision | None
    gap: float  # as SCIP's own figures give it


def _model(scenario: hasgpu.Scenario, unit_j: float) -> tuple[Any, dict[str, Any]]:
    """Eq. 1-17 for one task each and the paper's radio. A device's times are in units of its deadline."""
    import pyscipopt as scip

    given = {name: values[0].squeeze(-1).tolist() for name, values in vars(scenario).items() if values.dim() == 3}
    given |= {name: values[0].tolist() for name, values in vars(scenario).items() if values.dim() < 3}
    devices, stations, hz = range(scenario.devices), range(scenario.small_cells + 1), given["station_cpu_hz"]
    cycles = [bits * each for bits, each in zip(given["task_bits"], given["task_cycles_per_bit"], strict=True)]
    model, unit_s = scip.Model(), min(given["deadline_s"])
    share = model.addVar(ub=1)
    at = [[model.addVar(vtype="B") for _ in stations] for _ in devices]
    there = [[model.addVar(ub=1) for _ in stations] for _ in devices]  # the share of the task that each one computes
    power = [model.addVar(ub=1) for _ in devices]
    busy = [model.addVar(ub=sum(cycles) / hz[j] / unit_s) for j in stations]
    band = [model.addVar(ub=1) for _ in stations]  # of each of its devices, over its tier's most
    total_j = 0
    for j in stations:
        model.addCons(busy[j] >= scip.quicksum(there[i][j] * cycles[i] for i in devices) / hz[j] / unit_s)
        model.addCons(band[j] * scip.quicksum(at[i][j] for i in devices) <= (1 - share if j else share))
    for i in devices:
        deadline_s, bits, cpu_hz = given["deadline_s"][i], given["task_bits"][i], given["device_cpu_hz"][i]
        sent, rate, upload, late = (model.addVar(ub=high) for high in (1, 1e4, 1e3, 1e3))
        waits = [model.addVar(vtype="B") for _ in stations]
        forwarded = model.addVar(ub=1)
        model.addCons(scip.quicksum(at[i]) == 1)
        model.addCons(sent == scip.quicksum(there[i]))
        model.addCons(forwarded >= there[i][0] - at[i][0])
        rates = []
        for j in stations:
            model.addCons(there[i][j] <= waits[j])
            if j:
                model.addCons(waits[j] <= at[i][j])
            snr = given["max_power_w"][i] * given["gain"][i][j] / given["noise_w"]
            most = given["bandwidth_hz"] / (scenario.small_cells if j else 1) * deadline_s / bits / math.log(2)
            rates.append(model.addVar(ub=most * math.log1p(snr)))  # in tasks for each deadline
            model.addCons(rates[j] <= most * band[j] * scip.log(1 + snr * power[i]))
            model.addCons(rates[j] <= most * math.log1p(snr) * at[i][j])
        model.addCons(rate <= scip.quicksum(rates))
        model.addCons(sent <= rate * upload)
        waiting = scip.quicksum(waits[j] * busy[j] for j in stations) * unit_s / deadline_s
        model.addCons(1 + late >= upload + waiting + forwarded * bits / given["backhaul_bps"] / deadline_s)
        model.addCons(1 + late >= (1 - sent) * cycles[i] / cpu_hz / deadline_s)
        total_j += (1 - sent) * cycles[i] * given["switched_capacitance"] * cpu_hz**2
        total_j += (
            power[i] * upload * given["max_power_w"][i] * deadline_s + late * given["penalty_per_s"][i] * deadline_s
        )
        total_j += scip.quicksum(there[i][j] * cycles[i] * given["station_joule_per_cycle"][j] for j in stations)
        total_j += forwarded * bits * given["backhaul_power_w"] / given["backhaul_bps"]
    cost = model.addVar()
    model.addCons(cost >= total_j / unit_j)
    model.setObjective(cost)
    return model, {"at": at, "there": there, "power": power, "share": share}


def solved_by_scip(scenario: hasgpu.Scenario, unit_j: float, limit_s: float) -> Found:
    model, variables = _model(scenario, unit_j)
    model.hideOutput()
    model.setParams({"limits/time": limit_s, "limits/gap": 0.01})
    model.optimize()
    if not model.getNSols():
        return Found(None, 1.0)

    def values(name: str) -> torch.Tensor:
        rows = [row if isinstance(row, list) else [row] for row in variables[name]]
        return torch.tensor([[model.getVal(each) for each in row] for row in rows], dtype=torch.float64).clamp(0, 1)

    station, there, bits = values("at").argmax(1), values("there"), scenario.task_bits[0]
    there = torch.where(there > _NO_SHARE, there, 0)
    offloaded = there.sum(1, keepdim=True).clamp(max=1) * bits
    forwarded = torch.minimum(there[:, :1] * bits, offloaded) * (station > 0)[:, None]
    power_w = (values("power")[:, 0] * scenario.max_power_w[0]).clamp(min=1e-20)
    share = torch.tensor(model.getVal(variables["share"]), dtype=torch.float64).clamp(1e-20, 1)
    decision = hasgpu.Decision(*(each[None] for each in (station, power_w, offloaded, forwarded, share)))
    return Found(decision, 1 - max(model.getDualbound(), 0) / model.getPrimalbound())


def scip(options: Options) -> str:
    """Its decisions are scored by our model, so its tolerances may make a device late."""
    rows, first = [], space.FIRST_SEED[options.seeds]
    for devices, small_cells in _SIZES:
        for seed in range(first, first + _NETWORKS):
            scenario = usual.network(seed, devices=devices, small_cells=small_cells, tasks=1)
            ours = [answer(scenario, options.device) for _ in range(2)][-1]  # the first may compile
            found = solved_by_scip(scenario, ours["cost"], _LIMIT_S)
            cost = -hasgpu.evaluate(scenario, found.decision).fitness if found.decision else torch.tensor([math.inf])
            require_below(torch.tensor([ours["bound"]], dtype=torch.float64), cost)
            rows.append(
                {
                    "devices": str(devices),
                    "our gap, %": f"{100 * (1 - ours['bound'] / ours['cost']):.2f}",
                    "our seconds": f"{ours['seconds']:.2f}",
                    f"SCIP's gap after {_LIMIT_S} s at most, %": f"{100 * found.gap:.2f}",
                    "SCIP's cost over ours": f"{cost.item() / ours['cost']:.4f}",
                }
            )
    return markdown(rows)
