"""One drop, laid out for the scalar loops."""

from typing import Any, NamedTuple

import numpy as np
import torch

from hasgpu.backend.scalar import loop
from hasgpu.model import radio
from hasgpu.model.scenario import NOMA, Scenario
from hasgpu.search.bound.floor import span_stack
from hasgpu.search.bound.tasks import Device, workroom

_LISTED, _LISTED_IN_LARGE, _LARGE = 36, 12, 300  # each device's strongest small cells; from so many devices
_USELESS = 1e3  # times the time and the cost of computing alone

_DEVICE = np.dtype(
    [(name, "f8") for name in ("cpu_hz", "joule_per_cycle", "deadline_s", "penalty_per_s", "all_cycles", "max_power_w")]
    + [("unlisted_snr", "f8"), ("tasks", "i8")]  # of its best link that is not listed; -1 if all are
    + [("useless_bps", "f8")]
)
_STATION = np.dtype(
    [(name, "f8") for name in ("cpu_hz", "joule_per_cycle", "band_hz")]
    + [(name, "i8") for name in ("first_link", "links", "radio")]
)
_LINK = np.dtype([("device", "i8"), ("station", "i8"), ("snr_per_watt", "f8")])
_SHARE = np.dtype([("band", "f8"), ("gain", "f8")])


class Drop(NamedTuple):
    devices: Any
    cycles: Any  # [device, task], falling
    cycles_per_bit: Any
    stations: Any  # the last is no real one: it has the best of all small cells, and stands for the unlisted
    links: Any  # by station
    links_of: Any  # [device, rank]: its links to small cells
    shares: Any  # [radio, heads - 1]: no device among so many or more gets more of the band, or of its gain
    backhaul_joule_per_bit: float
    ways: Any  # room to work in
    choices: Any
    spans: Any


def _records(kind: np.dtype[Any], **fields: Any) -> Any:
    records = np.zeros(np.broadcast(*fields.values()).shape, kind)
    for name, values in fields.items():
        records[name] = values
    return records


def _radios(scenario: Scenario, number: int) -> tuple[Any, Any]:
    """Each station's row in the shares, and the shares. Interference is left out, as it can only lower a rate."""
    antennas, row = scenario._antennas[number].cpu().unique(return_inverse=True)
    heads = torch.arange(1, scenario.devices + 1, dtype=torch.float64)
    whole = torch.ones(len(antennas), len(heads), dtype=torch.float64) + 1e-14  # against rounding
    link = radio.shared(radio.Uplink(whole, whole), heads, antennas[:, None].double(), scenario.access == NOMA)
    most = torch.stack(link).flip(-1).cummax(-1).values.flip(-1)
    unlisted = most[:, row[1:].unique() if scenario.small_cells else row].amax(1, keepdim=True)
    band, gain = torch.cat([most, unlisted], 1).numpy()
    return np.append(row.numpy(), len(antennas)), _records(_SHARE, band=band, gain=gain)


def _useless_bps(given: dict[str, Any]) -> Any:
    """For each device, a rate at full power at which it would never send."""
    cycles, cpu_hz = (given["task_bits"] * given["task_cycles_per_bit"]).sum(1), given["device_cpu_hz"]
    alone_s = given["task_bits"].shape[1] * cycles / cpu_hz
    late_j = given["penalty_per_s"] * (alone_s - given["deadline_s"]).clip(min=0)
    alone_j = given["switched_capacitance"] * cpu_hz**2 * cycles + late_j
    return given["task_bits"].sum(1) / (_USELESS * (alone_s + alone_j / given["max_power_w"]) + 1e-300)


def lay_out(scenario: Scenario, number: int) -> Drop:
    given = {name: getattr(scenario, name)[number].cpu().numpy() for name in scenario.SPECS}
    radios, shares = _radios(scenario, number)
    devices, cells, gain = scenario.devices, scenario.small_cells, given["gain"]
    cycles = given["task_bits"] * given["task_cycles_per_bit"]
    order, everyone = np.argsort(-cycles, 1, kind="stable"), np.arange(devices)

    listed = min(cells, _LISTED if devices < _LARGE else _LISTED_IN_LARGE)
    strongest = np.stack([1 + np.argsort(-row[1:], kind="stable")[: listed + 1] for row in gain])
    unlisted = gain[everyone, strongest[:, -1]] / given["noise_w"] if listed < cells else -1
    station = np.concatenate([np.zeros(devices, np.int64), strongest[:, :listed].ravel()])
    device = np.concatenate([everyone, everyone.repeat(listed)])
    by_station, counts = np.argsort(station, kind="stable"), np.bincount(station, minlength=cells + 2)
    cpu_hz, joule = given["station_cpu_hz"], given["station_joule_per_cycle"]
    return Drop(
        _records(
            _DEVICE,
            cpu_hz=given["device_cpu_hz"],
            joule_per_cycle=given["switched_capacitance"] * given["device_cpu_hz"] ** 2,
            all_cycles=cycles.sum(1),
            unlisted_snr=unlisted,
            useless_bps=_useless_bps(given),
            tasks=(cycles > 0).sum(1),
            **{name: given[name] for name in ("deadline_s", "penalty_per_s", "max_power_w")},
        ),
        np.take_along_axis(cycles, order, 1).copy(),
        np.take_along_axis(given["task_cycles_per_bit"], order, 1).copy(),
        _records(
            _STATION,
            cpu_hz=np.append(cpu_hz, cpu_hz[1:].max(initial=1)),
            joule_per_cycle=np.append(joule, joule[1:].min(initial=1)),
            band_hz=given["bandwidth_hz"] / np.where(np.arange(cells + 2), max(cells, 1), 1),
            first_link=counts.cumsum() - counts,
            links=counts,
            radio=radios,
        ),
        _records(_LINK, device=device, station=station, snr_per_watt=gain[device, station] / given["noise_w"])[
            by_station
        ],
        np.argsort(by_station)[devices:].reshape(devices, listed),
        shares,
        float(given["backhaul_power_w"] / given["backhaul_bps"]),
        *workroom(scenario.tasks),
        span_stack(),
    )


@loop
def device_of(drop: Drop, number: int) -> Device:
    own = drop.devices[number]
    return Device(
        own.cpu_hz,
        own.joule_per_cycle,
        own.deadline_s,
        own.penalty_per_s,
        own.all_cycles,
        own.tasks,
        drop.cycles[number],
        drop.cycles_per_bit[number],
        drop.ways,
        drop.choices,
    )
