"""Step 8: where a node's slack lies, by the bundle's weighted selections. It steers, and proves nothing."""

from typing import Any, NamedTuple

from hasgpu.backend.compiler.loops.scalar import inlined, loop
from hasgpu.search.bound.quick import estimates, noma
from hasgpu.search.bound.quick.bundle import Bundle
from hasgpu.search.bound.quick.drop import Drop
from hasgpu.search.bound.quick.entries import narrowing
from hasgpu.search.bound.quick.node import NONE, Node, is_solved


class Slack(NamedTuple):
    macro_load: float  # cycles of the macro cell's own devices
    forwarded: float
    macro_room: float  # the most cycles that its cases allow
    macro_wait_j_per_s: float
    forwarders_wait_j_per_s: float
    macro_band_j: float  # what the bound would rise by, if the tier had the band of the middle lambda
    small_cell_band_j: float
    waits_met_j: float  # if forwarded tasks met the macro cell's whole load
    waits_caused_j: float  # if its own devices met theirs
    cases_j: float  # if each case held its selection alone
    understated_j: float  # if each selection met its own head count, loads and interference


@inlined
def _load_of(node: Node, bundle: Bundle, column: Any) -> tuple[float, float]:
    load = forwarded = 0.0
    for member in bundle.members[column.first : column.end]:
        if is_solved(node, member.entry):
            solution = node.solutions[node.entries[member.entry].solution]
            load, forwarded = load + solution.load, forwarded + solution.forwarded
    return load, forwarded


@loop
def _understated_j(drop: Drop, node: Node, bundle: Bundle, column: Any, forwarded: float, macro_busy_s: float) -> float:
    case, members = node.cases[column.case], bundle.members[column.first : column.end]
    load = _load_of(node, bundle, column)[0] + (forwarded if case.station == 0 else 0.0)
    busy_s, narrower = load / drop.stations[case.station].cpu_hz, narrowing(drop, node, case, len(members))
    rise_j = noma.understated_j(drop, node, members) if drop.interferes else 0.0
    for member in members:
        if is_solved(node, member.entry):
            device, solution = drop.devices[member.sender], node.solutions[node.entries[member.entry].solution]
            rise_j += estimates.rise_by_band(device, solution, narrower)
            rise_j += estimates.rise_by_wait(device, solution, busy_s)
            rise_j += estimates.rise_by_macro_wait(device, solution, macro_busy_s)
    return rise_j


@loop
def slack_of(drop: Drop, node: Node, bundle: Bundle, case_tolerance_j: float) -> Slack:
    state, cpu_hz, stations = node.state[0], drop.stations[0].cpu_hz, len(drop.stations) - 1
    load = room = forwarded = cases_j = 0.0
    for station in range(stations):
        number = station
        while number != NONE:
            column = bundle.columns[number]
            own, sent_on = _load_of(node, bundle, column)
            forwarded += column.weight * sent_on
            cases_j += column.weight * min(column.slack_j, case_tolerance_j * (column.end - column.first))
            if station == 0:
                busy_s = state.busy_high if column.case == NONE else node.cases[column.case].busy_high
                load += column.weight * own
                room += column.weight * busy_s * cpu_hz
            number = column.next

    own_busy_s = min(max(load / cpu_hz, state.busy_low), state.busy_high)
    busy_s = min(max((load + forwarded) / cpu_hz, state.busy_low), state.busy_high)
    half = (state.share_high - state.share_low) / 2
    wait_j_per_s = forwarders_j_per_s = macro_j = small_cell_j = met_j = caused_j = understated_j = 0.0
    for station in range(stations):
        number = station
        while number != NONE:
            column = bundle.columns[number]
            weight, number = column.weight, column.next
            if weight > 0 and column.case != NONE:
                understated_j += weight * _understated_j(
                    drop, node, bundle, column, forwarded, (load + forwarded) / cpu_hz
                )
            for member in bundle.members[column.first : column.end]:
                if not (weight > 0 and is_solved(node, member.entry)):
                    continue
                device, solution = drop.devices[member.sender], node.solutions[node.entries[member.entry].solution]
                if station == 0:
                    wait_j_per_s += weight * solution.wait_j_per_s
                    macro_j += weight * estimates.rise_by_band(device, solution, half / (state.share_high - half))
                    caused_j += weight * estimates.rise_by_wait(device, solution, busy_s)
                    caused_j -= weight * estimates.rise_by_wait(device, solution, own_busy_s)
                else:
                    narrower = half / (1 - state.share_low - half)
                    forwarders_j_per_s += weight * solution.macro_wait_j_per_s
                    small_cell_j += weight * estimates.rise_by_band(device, solution, narrower)
                    met_j += weight * estimates.rise_by_macro_wait(device, solution, busy_s)
    return Slack(
        macro_load=load,
        forwarded=forwarded,
        macro_room=room,
        macro_wait_j_per_s=wait_j_per_s,
        forwarders_wait_j_per_s=forwarders_j_per_s,
        macro_band_j=macro_j,
        small_cell_band_j=small_cell_j,
        waits_met_j=met_j,
        waits_caused_j=caused_j,
        cases_j=cases_j,
        understated_j=understated_j,
    )
