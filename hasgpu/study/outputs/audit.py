"""One decision, laid open."""

import dataclasses
from typing import Any

import torch
from tabulate import tabulate

from hasgpu.model.constraints import MEANINGS, broken_bounds, on_blocked_links
from hasgpu.model.decision import Decision, check_decision
from hasgpu.model.outcome import by_device, costs_of, outcome_of
from hasgpu.model.scenario import Scenario


def audit(scenario: Scenario, decision: Decision) -> dict[str, Any]:
    """For a batch of one drop. Bits beyond a task, or a lambda above 1, are reported and count as at the bound."""
    check_decision(decision, scenario)
    broken = broken_bounds(scenario, decision)
    offloaded = torch.minimum(decision.offloaded_bits, scenario.task_bits)
    meaningful = dataclasses.replace(
        decision,
        offloaded_bits=offloaded,
        forwarded_bits=torch.minimum(decision.forwarded_bits, offloaded),
        macro_band_share=decision.macro_band_share.clamp(max=1),
    )
    costs = costs_of(scenario, meaningful)
    broken = {"C1": by_device(costs.latency_s) > scenario.deadline_s} | broken
    blocked = on_blocked_links(scenario, decision) & (offloaded > 0).any(-1)
    columns = {
        "station": decision.station,
        "power_w": decision.power_w,
        "deadline_s": scenario.deadline_s,
    } | {name: by_device(values) for name, values in costs._asdict().items()}
    return {name: values[0].tolist() for name, values in vars(outcome_of(scenario, costs)).items()} | {
        "macro_band_share": decision.macro_band_share.item(),
        "devices": [{name: values[0, i].item() for name, values in columns.items()} for i in range(scenario.devices)],
        "failed": {name: devices[0].nonzero()[:, 0].tolist() for name, devices in broken.items() if devices.any()},
        "blocked": blocked[0].nonzero()[:, 0].tolist(),
    }


def as_text(findings: dict[str, Any]) -> str:
    totals = [(name, repr(value)) for name, value in findings.items() if isinstance(value, float)]
    failed = findings["failed"]
    verdicts = [
        f"{name} fails"
        + ("" if name == "C7" else f" for devices {', '.join(map(str, devices))}")
        + f": it asks that {MEANINGS[name]}."
        for name, devices in failed.items()
    ]
    verdicts.append("Every other constraint holds." if failed else "Every constraint holds.")
    verdicts += [
        f"Note: device {device} sends over a blocked link to station {findings['devices'][device]['station']},"
        " so its bits never arrive. Give it another station, or offloaded_bits of 0."
        for device in findings["blocked"]
    ]
    devices = tabulate(
        [{"device": i} | row for i, row in enumerate(findings["devices"])], headers="keys", floatfmt=".4g"
    )
    return "\n\n".join([devices, tabulate(totals, tablefmt="plain", disable_numparse=True), "\n".join(verdicts)])
