"""Each device's cost at each of its candidate stations and at each head count, for the lambda of each individual."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hasgpu.backend import streams
from hasgpu.backend.layout import (
    IOT_DEVICE,
    TASK,
    at_least,
    at_most,
    heads_and_load,
    mean,
    positions,
    stored,
    take,
    total,
)
from hasgpu.model import fitness as model
from hasgpu.model import radio
from hasgpu.model.fitness import Servers
from hasgpu.model.network import with_other_devices
from hasgpu.model.radio import Uplink
from hasgpu.search.structured import lines
from hasgpu.search.structured.plans import Constants, Plan, seat_at, seats
from hasgpu.search.structured.response import Split, behind_seats, routes_of
from hasgpu.search.structured.tuning import TABLE


class Entries(NamedTuple):
    """Rows of the table, along the device axis. Each device has the macro cell's counts, then each small cell's."""

    device: Tensor
    option: Tensor  # its place among the candidates
    head_count: Tensor


class Table(NamedTuple):
    cost: Tensor
    macro_counts: Tensor  # how many each has
    small_cell_counts: Tensor


def _counts(exact: int, most: float) -> list[float]:
    counts = [1.0, 2.0]
    while counts[-1] < most:
        counts.append(counts[-1] + 1 if counts[-1] < exact else counts[-1] * TABLE.growth)
    return counts


def head_counts(devices: int, small_cells: int) -> tuple[list[float], list[float]]:
    """At the macro cell, and at a small cell."""
    crowd = min(TABLE.crowd * devices / max(small_cells, 1) + 1, devices)
    return _counts(TABLE.exact_at_macro, devices), _counts(TABLE.exact_at_small_cells, crowd)


def entries(devices: int, options: int, small_cells: int) -> Entries:
    macro, small = head_counts(devices, small_cells)
    own = [(0, count) for count in macro] + [(option, count) for option in range(1, options) for count in small]
    option, count = torch.tensor(own, dtype=torch.float32, device="cpu").repeat(devices, 1).T
    device = torch.arange(devices, device="cpu").repeat_interleave(len(own))
    return Entries(*(values.reshape(1, 1, -1, 1) for values in (device.int(), option.int(), count)))


def seat_entries(
    constants: Constants, plan: Plan, rows: Entries, most_misjudged: Tensor, key: streams.Key
) -> lines.Seated:
    """Each entry as a device of its own, among neighbours that are not yet known.

    One that forwards meets the macro cell as it is in the plan, and pays the plan's multiplier times a factor.
    Each individual draws its factor, from 0 to `most_misjudged`.
    """
    network, on_macro = constants.network, (plan.station == 0).float()
    routes = routes_of(network, plan.station == 0, constants.least_bits, plan.split)
    all_cycles = model.cycles(network, network.task_bits)
    mean_cycles = mean(all_cycles, IOT_DEVICE)

    def typical(bits: Tensor, tier: Tensor) -> Tensor:
        load = mean(model.cycles(network, bits) * tier, IOT_DEVICE)
        return (load + 1e-6 * mean_cycles) / (mean(tier, IOT_DEVICE) + 1e-6)

    def of_row(values: Tensor) -> Tensor:
        return take(values, IOT_DEVICE, rows.device)

    def macro_s(bits: Tensor) -> Tensor:
        return total(model.cycles(network, bits), IOT_DEVICE) * network.macro_s_per_cycle

    station = take(of_row(constants.candidates), TASK, rows.option)
    gain = take(of_row(radio.of_link(network.snr_per_watt, network, constants.candidates)), TASK, rows.option)
    alone = Uplink(radio.station_band(network, station, plan.macro_band_share), gain)
    link = radio.typical_uplink(network, station, alone, rows.head_count)
    wide = with_other_devices(behind_seats(network), of_row)
    seat, others = seat_at(wide, constants.least_bits, station, link), rows.head_count - 1

    neighbours_s = others * typical(routes.macro_bits, on_macro) * network.macro_s_per_cycle
    macro_queue_s = torch.where(station == 0, neighbours_s + macro_s(routes.forwarded_bits), macro_s(routes.macro_bits))
    factor = most_misjudged * streams.uniform(key, 0, constants.individual)
    multiplier = factor * mean(seats(constants, plan).macro_multiplier, IOT_DEVICE)
    # At a small cell, some neighbours load the server as this device does, and the rest as is typical now.
    typical_s = typical(routes.small_cell_bits, 1 - on_macro) * seat.small_cell_s_per_cycle
    alike = TABLE.alike * others * mean_cycles / at_least(of_row(all_cycles), 1e-3 * mean_cycles + 1e-30)
    seat = seat._replace(
        queues=Servers((1 - TABLE.alike) * others * typical_s, macro_queue_s),
        small_cell_s_per_cycle=seat.small_cell_s_per_cycle * (1 + alike),
        macro_multiplier=torch.where(station == 0, 0, multiplier),
    )
    return lines.Seated(wide, seat, lines.best_forwarding(wide, seat, of_row(plan.split.offloaded_bits)))


def _row_below(table: Table, device: Tensor, options: int, option: Tensor, head_count: Tensor) -> tuple[Tensor, Tensor]:
    """The row at or below this head count that has another after it, and how far on toward that one the count is."""
    on_macro, head_count = option == 0, at_least(head_count, 1)
    exact = torch.where(on_macro, TABLE.exact_at_macro, TABLE.exact_at_small_cells).float()
    beyond = exact - 1 + torch.log(head_count / exact) * (1 / math.log(TABLE.growth))
    place = torch.where(head_count <= exact, head_count - 1, beyond)
    below = at_most(place.int(), torch.where(on_macro, table.macro_counts, table.small_cell_counts) - 2)
    first = torch.where(on_macro, 0, table.macro_counts + (option - 1) * table.small_cell_counts)
    rows_of_a_device = table.macro_counts + (options - 1) * table.small_cell_counts
    return device * rows_of_a_device + first + below, place - below


def cost_at(table: Table, device: Tensor, options: int, option: Tensor, head_count: Tensor) -> Tensor:
    """Interpolated between the head counts that are there, and extrapolated beyond them."""
    row, onward = _row_below(table, device, options, option, head_count)
    lower = take(table.cost, IOT_DEVICE, row)
    return lower + onward * at_least(take(table.cost, IOT_DEVICE, row + 1) - lower, 0)


def plan_of(constants: Constants, table: Table, splits: Split, option: Tensor, macro_band_share: Tensor) -> Plan:
    """With these stations, and each device's split from the nearest row."""
    station, one = take(constants.candidates, TASK, option), torch.ones_like(option).float()
    head_count, _ = heads_and_load(one, station, constants.network.stations, total(one, IOT_DEVICE))
    device, options = positions(option, IOT_DEVICE).int(), constants.candidates.shape[TASK]
    row, onward = _row_below(table, device, options, option, head_count)
    row = stored(torch.where(onward > 0.5, row + 1, row))
    return Plan(station, macro_band_share, Split(*(take(values, IOT_DEVICE, row) for values in splits)), 0 * one)
