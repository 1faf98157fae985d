"""The plain bound: every cycle at the least energy that any CPU spends on one."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from hasgpu.model.scenario import ALLOCATED, Scenario


def _with_frequency_scaling(scenario: Scenario, cycles: Tensor, server_j: Tensor) -> Tensor:
    """Step 10. With mu on each second, a local cycle costs at least 3 (epsilon bar mu^2 / 4)^(1/3)."""
    capacitance, weight = scenario.switched_capacitance[:, None], scenario._values("latency_weight")
    speed_hz = torch.minimum((server_j / (3 * capacitance)).nan_to_num(0).sqrt(), cycles / scenario.deadline_s)
    second_j = (2 * capacitance * speed_hz * speed_hz * speed_hz).clamp(weight, weight + scenario.penalty_per_s)
    local_j = 3 * torch.from_numpy(np.cbrt((capacitance * second_j * second_j / 4).numpy()))
    refund_j = (second_j - weight) * scenario.deadline_s
    return (torch.minimum(local_j, server_j) * cycles * (1 - 1e-12) - refund_j * (1 + 1e-12)).clamp(min=0)


def plain_bounds(scenario: Scenario) -> Float[Tensor, "drop device"]:
    """A device spends least on a local cycle when its K tasks have equal shares of its CPU: epsilon bar (f / K)^2."""
    cycles = scenario.task_bits * scenario.task_cycles_per_bit
    server_j = scenario.station_joule_per_cycle.amin(1, keepdim=True)
    if scenario.device_cpu == ALLOCATED:
        return _with_frequency_scaling(scenario, cycles.sum(-1), server_j)
    speed_hz = scenario.device_cpu_hz / (cycles > 0).sum(-1).clamp(min=1)
    local_j = scenario.switched_capacitance[:, None] * speed_hz**2
    least_j = torch.minimum(local_j, server_j)
    return least_j * cycles.sum(-1) * (1 - 1e-12)  # less its rounding
