"""One drop, laid out for the scalar loops."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from hasgpu.backend.compiler.loops.records import Floats, Ints, Records, records
from hasgpu.model import radio
from hasgpu.model.scenario import ALLOCATED, FIXED, NOMA, ORTHOGONAL, QUANTITIES, WHOLE, Scenario
from hasgpu.search.bound.bands import bands_hz
from hasgpu.search.bound.device.problem import Device, Task
from hasgpu.search.bound.plain import plain_bounds

_USELESS = 1e6  # times the time and the cost of computing alone


class Station:
    cpu_hz: float  # F
    joule_per_cycle: float  # s
    band_hz: float  # if its tier has the whole band
    radio: int  # its row in the drop's shares


class Drop(NamedTuple):
    devices: Records[Device]
    tasks: Records[Task]  # device by device, without those of no bits
    stations: Records[Station]
    snr_per_watt: Floats  # [station, device]
    shares: Floats  # [radio, heads - 1, 2]: of the band and of its gain. No device among so many or more gets more
    plain_j: Floats  # each device's plain bound
    backhaul_joule_per_bit: float
    backhaul_s_per_bit: float
    interferes: bool  # as under NOMA
    allocates_servers: bool  # then a load is in hertz, and a server's busy time is the share of it that is in use
    most_tasks: int  # of any device, and at least 1


def allocated_cpus(drop: Drop) -> NDArray[np.bool_]:
    """Whether each of a device's three is."""
    return np.array([drop.devices[0].scales_its_speed, drop.allocates_servers, drop.allocates_servers])


def _radios(scenario: Scenario) -> tuple[Ints, Floats]:
    """Each station's row in the shares, and the shares. Interference is left out."""
    antennas, row = scenario._values("antennas")[0].unique(return_inverse=True)
    heads = torch.arange(1, scenario.devices + 1, dtype=torch.float64)
    whole = torch.ones(len(antennas), len(heads), dtype=torch.float64)
    as_in_the_model = antennas[:, None].double() if scenario._uses("antennas") else None  # so it takes the same branch
    link = radio.shared(radio.Uplink(whole, whole), heads, as_in_the_model, scenario.access != ORTHOGONAL)
    return row.numpy(), torch.stack(link, -1).flip(1).cummax(1).values.flip(1).contiguous().numpy()


def _devices(given: dict[str, Any], scenario: Scenario) -> Records[Device]:
    cycles, cpu_hz = given["task_bits"] * given["task_cycles_per_bit"], given["device_cpu_hz"]
    all_cycles, task_count = cycles.sum(1), (cycles > 0).sum(1)
    joule_per_cycle = given["switched_capacitance"] * cpu_hz**2
    shares = cycles / all_cycles.clip(min=1e-300)[:, None]
    alone_s = task_count * all_cycles / cpu_hz
    late_s = (alone_s - given["deadline_s"]).clip(min=0)
    alone_j = joule_per_cycle * (cycles * shares**2).sum(1) + given["penalty_per_s"] * late_s
    alone_j += given["latency_weight"] * alone_s
    useless_s = _USELESS * (alone_s + alone_j / given["max_power_w"])
    scales_its_speed = scenario.device_cpu == ALLOCATED
    return records(
        Device,
        len(cycles),
        cpu_hz=cpu_hz,
        joule_per_cycle=joule_per_cycle,
        even_joule_per_cycle=0 if scales_its_speed else joule_per_cycle / task_count.clip(min=1) ** 2,
        all_cycles=all_cycles,
        most_load=2 * given["station_cpu_hz"].max() if scenario.server_cpu == ALLOCATED else all_cycles,
        alone_j=alone_j,
        useless_bps=given["task_bits"].sum(1) / (useless_s + 1e-300),
        first_task=task_count.cumsum() - task_count,
        task_count=task_count,
        has_whole_tasks=scenario.offloading == WHOLE,
        has_fixed_power=scenario.power == FIXED,
        scales_its_speed=scales_its_speed,
        **{name: given[name] for name in ("deadline_s", "penalty_per_s", "latency_weight", "max_power_w")},
    )


def lay_out(scenario: Scenario) -> Drop:
    """Of a batch of one, on the host."""
    given = {name: scenario._values(name)[0].numpy() for name in QUANTITIES}
    radios, shares = _radios(scenario)
    is_task = given["task_bits"] > 0
    bits = given["task_bits"][is_task]
    band_hz = bands_hz(scenario)
    servers = {"cpu_hz": given["station_cpu_hz"], "joule_per_cycle": given["station_joule_per_cycle"]}
    return Drop(
        devices=_devices(given, scenario),
        tasks=records(Task, len(bits), bits=bits, cycles=bits * given["task_cycles_per_bit"][is_task]),
        stations=records(Station, len(band_hz), band_hz=band_hz, radio=radios, **servers),
        snr_per_watt=np.ascontiguousarray(given["gain"].T / given["noise_w"]),
        shares=shares,
        plain_j=plain_bounds(scenario)[0].numpy(),
        backhaul_joule_per_bit=float(given["backhaul_power_w"] / given["backhaul_bps"]),
        backhaul_s_per_bit=float(1 / given["backhaul_bps"]),
        interferes=scenario.access == NOMA,
        allocates_servers=scenario.server_cpu == ALLOCATED,
        most_tasks=max(int(is_task.sum(1).max()), 1),
    )
