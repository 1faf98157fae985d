"""The plain bound: every cycle at the least energy that any CPU spends on one."""

import torch
from jaxtyping import Float
from torch import Tensor

from hasgpu.model.scenario import Scenario


def plain_bounds(scenario: Scenario) -> Float[Tensor, "drop device"]:
    """A device spends least on a local cycle when its K tasks have equal shares of its CPU: epsilon bar (f / K)^2."""
    cycles = scenario.task_bits * scenario.task_cycles_per_bit
    speed_hz = scenario.device_cpu_hz / (cycles > 0).sum(-1).clamp(min=1)
    local_j = scenario.switched_capacitance[:, None] * speed_hz**2
    least_j = torch.minimum(local_j, scenario.station_joule_per_cycle.amin(1, keepdim=True))
    return least_j * cycles.sum(-1) * (1 - 1e-12)  # less its rounding
