"""Scenarios and decisions in the search layout: [drop, task, device, individual]."""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hasgpu.backend.layout import IOT_DEVICE, TASK, leaves_of, map_leaves, map_tensors, take, total
from hasgpu.model.decision import ADDED_VARIABLES, VARIABLES, Decision, added_variables
from hasgpu.model.parameters import BY_DEVICE, BY_LINK, BY_STATION, BY_TASK, FOR_THE_NETWORK
from hasgpu.model.scenario import ADDED_BESIDE_THE_RADIO, DEDICATED, NOMA, QUANTITIES, Scenario

# By their declared names. A quantity that is at its default everywhere is that plain number, and a choice is its word.
AddedParameters = collections.namedtuple("AddedParameters", ADDED_BESIDE_THE_RADIO)  # type: ignore[misc]
# Likewise. One that is not searched, or is left out, is None.
AddedVariables = collections.namedtuple("AddedVariables", ADDED_VARIABLES)  # type: ignore[misc]
NONE_ADDED: Any = AddedVariables._make([None] * len(ADDED_VARIABLES))
DEFAULTS: Any = AddedVariables._make(each.default for each in ADDED_VARIABLES.values())


class Genes(NamedTuple):
    """The five chromosomes of Fig. 2 and any further ones, for a whole population."""

    station: Tensor  # B, as whole floats
    power_w: Tensor  # Q
    offloaded_bits: Tensor  # G
    forwarded_bits: Tensor  # H
    macro_band_share: Tensor  # v
    added: Any = NONE_ADDED  # AddedVariables


def chromosomes(genes: Genes) -> list[Tensor]:
    return [leaf for leaf in leaves_of(genes) if leaf is not None]


def with_chromosomes(like: Genes, values: list[Tensor]) -> Genes:
    """The inverse of `chromosomes`."""
    remaining = iter(values)
    return map_leaves(lambda _: next(remaining), like)


class OfOwnLinks(NamedTuple):
    """In place of a field by link, where each device's station is settled."""

    by_device: Tensor


class Network(NamedTuple):
    """A scenario as eq. 1-17 use it. Stations and links lie along the device axis."""

    bandwidth_hz: Tensor
    backhaul_s_per_bit: Tensor
    backhaul_joule_per_bit: Tensor
    macro_s_per_cycle: Tensor
    macro_joule_per_cycle: Tensor
    small_cells: Tensor
    small_cell_s_per_cycle: Tensor  # by station; one value where all small cells are alike
    small_cell_joule_per_cycle: Tensor  # likewise
    device_s_per_cycle: Tensor
    device_joule_per_cycle: Tensor  # epsilon bar (F^UE)^2: the price when one task has the whole CPU
    max_power_w: Tensor
    penalty_per_s: Tensor
    deadline_s: Tensor
    task_bits: Tensor
    task_cycles_per_bit: Tensor
    snr_per_watt: Tensor  # h / sigma^2, at device * stations + station
    all_cycles: Tensor
    station_axis: Tensor  # only its length is read; a tensor keeps that free in a compiled graph
    added: Any  # AddedParameters
    variables: tuple[str, ...]  # the added ones that its options make variables
    # For radio.py. A radio that does not use one has None, so that its code is compiled without it.
    antennas: Tensor | None = None  # by station
    decoding_rank: Tensor | None = None  # NOMA: by link, the device's place among all at that station
    sub_channel_hz: Tensor | None = None  # dedicated access: W / U

    @property
    def stations(self) -> int:
        """At least 2: an axis of length 1 would broadcast, so a lone macro cell gets a neighbour that nobody uses."""
        return self.station_axis.shape[IOT_DEVICE]


_PER_DEVICE = (
    "device_s_per_cycle",
    "device_joule_per_cycle",
    "max_power_w",
    "penalty_per_s",
    "deadline_s",
    "task_bits",
    "task_cycles_per_bit",
)


def is_constant(parameter: object) -> bool:
    """Whether an added parameter is a plain number or word, which is compiled into the code."""
    return isinstance(parameter, int | float | str)


def with_other_devices(network: Network, of_devices: Callable[[Tensor], Tensor]) -> Network:
    """With this function applied to all that is given by device or by task."""
    added = {
        name: of_devices(values)
        for name, values in network.added._asdict().items()
        if not is_constant(values) and QUANTITIES[name].axes in (BY_DEVICE, BY_TASK)
    }
    own: dict[str, Any] = {name: of_devices(getattr(network, name)) for name in _PER_DEVICE}
    return network._replace(**own, added=network.added._replace(**added))


def as_chosen(network: Network, added: Any) -> Any:
    """The added variables as the equations read them: at their defaults where they are left out, or ignored."""
    given = {name: values for name in network.variables if (values := getattr(added, name)) is not None}
    return DEFAULTS._replace(**given)


def for_each_gene(network: Network, value: float) -> Any:
    """AddedVariables with this value, in the shape of each one that the network has."""
    like = {BY_TASK: network.task_bits, BY_DEVICE: network.max_power_w, FOR_THE_NETWORK: network.bandwidth_hz}
    filled = {name: torch.full_like(like[VARIABLES[name].spec.axes], value) for name in network.variables}
    return NONE_ADDED._replace(**filled)


def weighs_latency(network: Network) -> bool:
    return not is_constant(network.added.latency_weight)


def _lay(values: Tensor) -> Tensor:
    return values.transpose(1, 2).unsqueeze(-1) if values.dim() == 3 else values.reshape(values.shape[0], 1, -1, 1)


def _padded(by_station: Tensor) -> Tensor:
    """See Network.stations."""
    return by_station if by_station.shape[-1] > 1 else torch.cat([by_station, by_station], -1)


def _decoding_rank(gain: Tensor, devices_axis: int) -> Tensor:
    return gain.argsort(dim=devices_axis, descending=True, stable=True).argsort(dim=devices_axis).int()


def _without_links(scenario: Scenario, dtype: torch.dtype, torch_device: torch.device, is_folded: bool) -> Network:
    """If it `is_folded`, values that are all alike become one. That reads them, and mixes up their gradients."""

    def lay(values: Tensor) -> Tensor:
        return _lay(values).to(torch_device, dtype).contiguous()

    def by_station(values: Tensor) -> Tensor:
        return lay(values[:, -1:] if is_folded and (values[:, 1:] == values[:, -1:]).all() else values)

    def has(name: str) -> bool:
        return scenario._uses(name) if is_folded else getattr(scenario, name) is not None

    def added(name: str) -> Any:
        if name not in QUANTITIES:
            return getattr(scenario, name)
        if not has(name):
            return ADDED_BESIDE_THE_RADIO[name].default
        values, has_stations = getattr(scenario, name), QUANTITIES[name].axes in (BY_STATION, BY_LINK)
        return lay(_padded(values).flatten(1) if has_stations else values)

    bits, device_hz = lay(scenario.task_bits), lay(scenario.device_cpu_hz)
    cycles_per_bit = torch.where(bits > 0, lay(scenario.task_cycles_per_bit), 1)
    return Network(
        bandwidth_hz=lay(scenario.bandwidth_hz),
        backhaul_s_per_bit=1 / lay(scenario.backhaul_bps),
        backhaul_joule_per_bit=lay(scenario.backhaul_power_w) / lay(scenario.backhaul_bps),
        macro_s_per_cycle=1 / lay(scenario.station_cpu_hz[:, 0]),
        macro_joule_per_cycle=lay(scenario.station_joule_per_cycle[:, 0]),
        small_cells=torch.full_like(lay(scenario.noise_w), max(scenario.small_cells, 1)),
        small_cell_s_per_cycle=1 / by_station(scenario.station_cpu_hz),
        small_cell_joule_per_cycle=by_station(scenario.station_joule_per_cycle),
        device_s_per_cycle=1 / device_hz,
        device_joule_per_cycle=lay(scenario.switched_capacitance) * device_hz * device_hz,
        max_power_w=lay(scenario.max_power_w),
        penalty_per_s=lay(scenario.penalty_per_s),
        deadline_s=lay(scenario.deadline_s),
        task_bits=bits,
        task_cycles_per_bit=cycles_per_bit,
        snr_per_watt=bits.new_empty(0),
        all_cycles=total(total(bits * cycles_per_bit, TASK), IOT_DEVICE).clamp(min=1e-6),
        station_axis=lay(_padded(scenario.station_cpu_hz)),
        added=AddedParameters(*map(added, ADDED_BESIDE_THE_RADIO)),
        variables=added_variables(scenario),
        sub_channel_hz=lay(scenario.bandwidth_hz) / scenario.devices if scenario.access == DEDICATED else None,
        antennas=lay(_padded(scenario._values("antennas"))) if has("antennas") else None,
    )


def to_network(scenario: Scenario, dtype: torch.dtype, torch_device: torch.device) -> Network:
    """It is derived in float64."""
    gain, noise_w = (values.to(torch_device, torch.float64) for values in (_padded(scenario.gain), scenario.noise_w))
    network = _without_links(scenario, torch.float64, torch_device, is_folded=True)
    network = network._replace(snr_per_watt=_lay(gain.flatten(1)) / _lay(noise_w))
    network = map_tensors(lambda values: values.to(dtype).contiguous(), network)
    return network._replace(decoding_rank=_lay(_decoding_rank(gain, 1).flatten(1)) if scenario.access == NOMA else None)


def for_gradients(scenario: Scenario, genes: Genes) -> Network:
    """Beside the genes, with their links alone. Each of the scenario's numbers keeps a gradient of its own."""
    dtype, place = genes.power_w.dtype, genes.power_w.device
    gain = scenario.gain.to(place).gather(2, genes.station[:, 0].long())[:, None]
    snr_per_watt = gain.double() / _lay(scenario.noise_w.to(place))
    links: dict[str, Any] = {"snr_per_watt": OfOwnLinks(snr_per_watt.to(dtype))}
    if scenario.access == NOMA:
        links["decoding_rank"] = OfOwnLinks(_decoding_rank(gain, IOT_DEVICE))
    return _without_links(scenario, dtype, place, is_folded=False)._replace(**links)


def to_genes(decision: Decision, dtype: torch.dtype, torch_device: torch.device) -> Genes:
    """Without gradients."""
    return laid_out(decision._map(Tensor.detach), dtype, torch_device)


def laid_out(decision: Decision, dtype: torch.dtype, torch_device: torch.device) -> Genes:
    """From one decision for each drop, or from a population with the individual as its second axis."""
    if not decision._is_a_population:
        decision = decision._map(lambda values: values.unsqueeze(1))

    def lay(values: Tensor) -> Tensor:
        values = values[(..., *[None] * (4 - values.dim()))]
        return values.permute(0, 3, 2, 1).to(torch_device, dtype).contiguous()

    laid = {name: lay(values) for name, values in vars(decision).items()}
    added = {name: laid.pop(name) for name in ADDED_VARIABLES if name in laid}
    return Genes(**laid, added=NONE_ADDED._replace(**added))


def to_decision(genes: Genes) -> Decision:
    """The first individual, in float64."""
    fields = {}
    for (name, variable), values in zip(VARIABLES.items(), leaves_of(genes), strict=True):
        if values is not None:
            by_task = values[..., 0].transpose(1, 2).to(torch.int64 if variable.spec.whole else torch.float64)
            fields[name] = by_task.reshape(by_task.shape[: 1 + len(variable.spec.axes)]).contiguous()
    return Decision(**fields)


def saturation(dtype: torch.dtype) -> float:
    """Where times and costs stop growing, so that nothing is NaN and sums stay finite."""
    return 1e30 if dtype == torch.float32 else 1e100


def at_station(values: Tensor, station: Tensor) -> Tensor:
    """One of the network's fields by station, for each device."""
    if is_constant(values) or values.shape[IOT_DEVICE] == 1:
        return values
    return take(values, IOT_DEVICE, station.to(torch.int64))
