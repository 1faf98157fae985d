"""One drop, laid out for the scalar loops."""

from typing import Any, NamedTuple

import numpy as np
import torch

from hasgpu.backend.compiler.loops.scalar import inlined
from hasgpu.model import radio
from hasgpu.model.scenario import NOMA, ORTHOGONAL, QUANTITIES, WHOLE, Scenario
from hasgpu.search.bound.bands import bands_hz
from hasgpu.search.bound.quick.spans import room_for_spans
from hasgpu.search.bound.quick.subproblem import TASK, Device
from hasgpu.search.bound.quick.tuning import EFFORTS, LISTING
from hasgpu.search.bound.quick.ways import room_for_ways

_USELESS = 1e3  # times the time and the cost of computing alone

_DEVICE = np.dtype(
    [(name, "f8") for name in ("cpu_hz", "joule_per_cycle", "deadline_s", "penalty_per_s", "all_cycles", "alone_j")]
    + [("latency_weight", "f8")]
    + [("max_power_w", "f8"), ("useless_bps", "f8"), ("task_count", "i8")]
    + [("unlisted_snr", "f8")]  # of its best link that is not listed; -1 if all are
)
_STATION = np.dtype(
    [(name, "f8") for name in ("cpu_hz", "joule_per_cycle", "band_hz")]
    + [(name, "i8") for name in ("first_link", "links", "radio")]
)
_LINK = np.dtype([("sender", "i8"), ("station", "i8"), ("snr_per_watt", "f8")])
_SHARE = np.dtype([("band", "f8"), ("gain", "f8")])


class Drop(NamedTuple):
    devices: Any
    tasks: Any  # [device, task], by falling cycles
    stations: Any  # the last is no real one: it has the best of all small cells, and stands for the unlisted
    links: Any  # by station, and there from the device that NOMA decodes last to the one that it decodes first
    links_of: Any  # [device, rank]: its link to the macro cell, and then to small cells by falling gain
    shares: Any  # [radio, heads - 1]: no device among so many or more gets more of the band, or of its gain
    backhaul_joule_per_bit: float
    backhaul_s_per_bit: float
    interferes: bool  # as under NOMA
    has_whole_tasks: bool
    ways: Any  # room to work in
    spans: Any


def _records(kind: np.dtype[Any], **fields: Any) -> Any:
    records = np.zeros(np.broadcast(*fields.values()).shape, kind)
    for name, values in fields.items():
        records[name] = values
    return records


def _radios(scenario: Scenario, number: int) -> tuple[Any, Any]:
    """Each station's row in the shares, and the shares. Interference is left out, as it can only lower a rate."""
    antennas, row = scenario._values("antennas")[number].cpu().unique(return_inverse=True)
    heads = torch.arange(1, scenario.devices + 1, dtype=torch.float64)
    whole = torch.ones(len(antennas), len(heads), dtype=torch.float64) + 1e-14  # against rounding
    as_in_the_model = antennas[:, None].double() if scenario._uses("antennas") else None  # so it takes the same branch
    link = radio.shared(radio.Uplink(whole, whole), heads, as_in_the_model, scenario.access != ORTHOGONAL)
    most = torch.stack(link).flip(-1).cummax(-1).values.flip(-1)
    unlisted = most[:, row[1:].unique() if scenario.small_cells else row].amax(1, keepdim=True)
    band, gain = torch.cat([most, unlisted], 1).numpy()
    return np.append(row.numpy(), len(antennas)), _records(_SHARE, band=band, gain=gain)


def _devices(given: dict[str, Any], unlisted_snr: Any) -> Any:
    cycles, cpu_hz = given["task_bits"] * given["task_cycles_per_bit"], given["device_cpu_hz"]
    all_cycles, task_count = cycles.sum(1), (cycles > 0).sum(1)
    joule_per_cycle = given["switched_capacitance"] * cpu_hz**2
    shares = cycles / all_cycles.clip(min=1e-300)[:, None]
    alone_s = task_count * all_cycles / cpu_hz
    late_s = (alone_s - given["deadline_s"]).clip(min=0)
    alone_j = joule_per_cycle * (cycles * shares**2).sum(1) + given["penalty_per_s"] * late_s
    alone_j += given["latency_weight"] * alone_s
    useless_s = _USELESS * (alone_s + alone_j / given["max_power_w"])
    return _records(
        _DEVICE,
        cpu_hz=cpu_hz,
        joule_per_cycle=joule_per_cycle,
        all_cycles=all_cycles,
        alone_j=alone_j,
        useless_bps=given["task_bits"].sum(1) / (useless_s + 1e-300),
        task_count=task_count,
        unlisted_snr=unlisted_snr,
        **{name: given[name] for name in ("deadline_s", "penalty_per_s", "latency_weight", "max_power_w")},
    )


def _tasks(given: dict[str, Any]) -> Any:
    cycles_per_bit = given["task_cycles_per_bit"]
    tasks = _records(TASK, cycles=given["task_bits"] * cycles_per_bit, cycles_per_bit=cycles_per_bit)
    return np.ascontiguousarray(np.take_along_axis(tasks, np.argsort(-tasks["cycles"], 1, kind="stable"), 1))


def _stations(given: dict[str, Any], band_hz: Any, radios: Any, links: Any) -> Any:
    cpu_hz, joule = given["station_cpu_hz"], given["station_joule_per_cycle"]
    small_cells = len(cpu_hz) - 1
    counts = np.bincount(links["station"], minlength=small_cells + 2)
    return _records(
        _STATION,
        cpu_hz=np.append(cpu_hz, cpu_hz[1:].max(initial=1)),
        joule_per_cycle=np.append(joule, joule[1:].min(initial=1)),
        band_hz=np.append(band_hz, band_hz[-1]),
        first_link=counts.cumsum() - counts,
        links=counts,
        radio=radios,
    )


def lay_out(scenario: Scenario, number: int) -> Drop:
    given = {name: scenario._values(name)[number].cpu().numpy() for name in QUANTITIES}
    radios, shares = _radios(scenario, number)
    gain, everyone = given["gain"], np.arange(scenario.devices)
    is_large = scenario.devices >= LISTING.large_devices
    listed = min(scenario.small_cells, LISTING.in_large_drops if is_large else LISTING.small_cells)
    strongest = np.stack([1 + np.argsort(-row[1:], kind="stable")[: listed + 1] for row in gain])
    unlisted_snr = gain[everyone, strongest[:, -1]] / given["noise_w"] if listed < scenario.small_cells else -1

    station = np.pad(strongest[:, :listed], ((0, 0), (1, 0))).ravel()
    device = everyone.repeat(listed + 1)
    order = np.lexsort((-device, gain[device, station], station))
    links = _records(_LINK, sender=device, station=station, snr_per_watt=gain[device, station] / given["noise_w"])
    return Drop(
        devices=_devices(given, unlisted_snr),
        tasks=_tasks(given),
        stations=_stations(given, bands_hz(scenario[number]), radios, links),
        links=links[order],
        links_of=np.argsort(order).reshape(scenario.devices, listed + 1),
        shares=shares,
        backhaul_joule_per_bit=float(given["backhaul_power_w"] / given["backhaul_bps"]),
        backhaul_s_per_bit=float(1 / given["backhaul_bps"]),
        interferes=scenario.access == NOMA,
        has_whole_tasks=scenario.offloading == WHOLE,
        ways=room_for_ways(scenario.tasks),
        spans=room_for_spans(EFFORTS["normal"].spans),
    )


@inlined
def device_of(drop: Drop, number: int) -> Device:
    own = drop.devices[number]
    return Device(
        cpu_hz=own.cpu_hz,
        joule_per_cycle=own.joule_per_cycle,
        deadline_s=own.deadline_s,
        penalty_per_s=own.penalty_per_s,
        latency_weight=own.latency_weight,
        has_whole_tasks=drop.has_whole_tasks,
        all_cycles=own.all_cycles,
        alone_j=own.alone_j,
        task_count=own.task_count,
        tasks=drop.tasks[number],
        ways=drop.ways,
    )
