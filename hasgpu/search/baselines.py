"""The paper's two fixed policies."""

import dataclasses

import torch

from hasgpu.model.constraints import on_blocked_links
from hasgpu.model.decision import Decision
from hasgpu.model.scenario import Scenario


def cmt(scenario: Scenario, macro_band_share: float) -> Decision:
    """Everything is computed on the devices."""
    return Decision(
        station=torch.zeros_like(scenario.max_power_w, dtype=torch.int64),
        power_w=torch.zeros_like(scenario.max_power_w),
        offloaded_bits=torch.zeros_like(scenario.task_bits),
        forwarded_bits=torch.zeros_like(scenario.task_bits),
        macro_band_share=torch.full_like(scenario.noise_w, macro_band_share),
    )


def cm(scenario: Scenario, macro_band_share: float) -> Decision:
    """Everything goes to the macro cell at full power. A device that cannot reach it computes alone."""
    local = cmt(scenario, macro_band_share)
    sends = ~on_blocked_links(scenario, local)
    return dataclasses.replace(
        local, power_w=scenario.max_power_w * sends, offloaded_bits=scenario.task_bits * sends[..., None]
    )
