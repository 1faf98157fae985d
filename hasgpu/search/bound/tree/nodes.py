"""The root, and the ways in which a node is narrowed. An entry stays true in all of them, but its plan may not."""

import math

import numpy as np

from hasgpu.backend.compiler.loops.records import Records, records, resized
from hasgpu.search.bound.drop import Drop
from hasgpu.search.bound.station.cases import NONE, SAMPLES, Case, Choice, Entry, Hint, Node, Region, Rise, Sample


def root(drop: Drop, least_share: float, most_share: float) -> Node:
    """Each station has one case, and each entry is the device's plain bound."""
    stations, devices = drop.snr_per_watt.shape
    most_busy_s = (drop.devices["all_cycles"].sum() * (1 + 1e-9) + 1) / drop.stations["cpu_hz"]
    most_busy_s = np.full(stations, 1 + 1e-11) if drop.allocates_servers else most_busy_s  # with C10's rounding
    weakest_first = devices - 1 - np.argsort(drop.snr_per_watt[:, ::-1], axis=1, kind="stable").ravel()
    numbers, size = np.arange(stations), stations * devices
    ranges = {"least_share": least_share, "most_share": most_share, "most_busy_s": most_busy_s[0]}
    rectangle = {"most_nats": math.inf, "most_interference": math.inf, "next": NONE}
    return Node(
        regions=records(Region, 1, case_count=stations, entry_count=size, **ranges),
        choices=records(Choice, devices),
        cases=records(
            Case,
            stations,
            station=numbers,
            most=devices,
            most_busy_s=most_busy_s,
            first_entry=numbers * devices,
            next=NONE,
        ),
        entries=records(
            Entry,
            size,
            value=drop.plain_j[weakest_first],
            sender=weakest_first,
            case=numbers.repeat(devices),
            **rectangle,
        ),
        samples=records(Sample, SAMPLES * size, bound=drop.plain_j[weakest_first].repeat(SAMPLES)),
        hints=records(Hint, SAMPLES * size, cost=math.inf),
        rises=records(Rise, size),
        multipliers=drop.plain_j.copy(),
    )


def _copy(node: Node, growth: int) -> Node:
    region = node.regions[0]
    cases, entries = int(region.case_count), int(region.entry_count)
    return Node(
        regions=node.regions.copy(),
        choices=node.choices.copy(),
        cases=resized(node.cases, cases, growth * cases),
        entries=resized(node.entries, entries, growth * entries),
        samples=resized(node.samples, SAMPLES * entries, SAMPLES * growth * entries),
        hints=resized(node.hints, SAMPLES * entries, SAMPLES * growth * entries),
        rises=resized(node.rises, entries, growth * entries),
        multipliers=node.multipliers.copy(),
    )


def with_room(node: Node) -> Node:
    """A copy, in which cases can be added."""
    return _copy(node, 4)


def without_room(node: Node) -> Node:
    """A copy, to be kept."""
    return _copy(node, 1)


def bytes_of(node: Node) -> int:
    return node.entries.nbytes + node.samples.nbytes + node.hints.nbytes + node.rises.nbytes


def in_use(node: Node) -> tuple[Records[Case], Records[Entry], Records[Hint]]:
    """The hints are [entry, sample]."""
    region = node.regions[0]
    hints = node.hints[: SAMPLES * region.entry_count]
    return node.cases[: region.case_count], node.entries[: region.entry_count], hints.reshape(-1, SAMPLES)


def narrow_share(node: Node, least: float, most: float) -> None:
    region, (cases, entries, hints) = node.regions[0], in_use(node)
    has_less_band = np.where(cases["station"] == 0, most < region.most_share, least > region.least_share)
    hints["cost"][has_less_band[entries["case"], None] & (hints["nats"] > 0)] = math.inf
    region.least_share, region.most_share = max(least, region.least_share), min(most, region.most_share)


def narrow_busy(node: Node, station: int, least_s: float, most_s: float) -> None:
    region, (cases, entries, hints) = node.regions[0], in_use(node)
    are_there = cases["station"] == station
    waits_longer = are_there & (cases["least_busy_s"] < least_s)
    hints["cost"][waits_longer[entries["case"], None] & (hints["load"] > 0)] = math.inf
    cases["least_busy_s"][waits_longer] = least_s
    cases["most_busy_s"][are_there & (cases["most_busy_s"] > most_s)] = most_s
    if station == 0:
        hints["cost"][hints["forwarded"] > 0] = math.inf
        region.least_busy_s, region.most_busy_s = max(least_s, region.least_busy_s), min(most_s, region.most_busy_s)


def narrow_heads(node: Node, station: int, fewest: int, most: int) -> None:
    cases, entries, hints = in_use(node)
    are_there = cases["station"] == station
    have_more = are_there & (cases["fewest"] < fewest)
    hints["cost"][have_more[entries["case"], None] & (hints["nats"] > 0)] = math.inf
    cases["fewest"][have_more] = fewest
    cases["most"][are_there & (cases["most"] > most)] = most


def place(node: Node, device: int, station: int, is_there: bool) -> None:
    cases, entries, _ = in_use(node)
    is_ruled_out = (cases["station"] == station) != is_there
    are_its = (entries["sender"] == device) & is_ruled_out[entries["case"]]
    entries["value"][are_its] = node.samples["bound"][SAMPLES * np.flatnonzero(are_its)] = math.inf


def decide_part(node: Node, device: int, part: int, is_present: bool) -> None:
    _, entries, hints = in_use(node)
    node.choices["present" if is_present else "absent"][device] |= 1 << part
    has_it = hints["parts"] >> part & 1 == 1
    hints["cost"][(entries["sender"] == device)[:, None] & (has_it != is_present)] = math.inf
