"""From a point of the unit cube to a decision that passes C2-C10."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hasgpu.backend.layout import IOT_DEVICE, at_least, at_most, map_leaves, positions, stored, take, within
from hasgpu.model.constraints import exact_bounds, within_capacity
from hasgpu.model.decision import VARIABLES, Decision, added_variables
from hasgpu.model.decoding import decoded
from hasgpu.model.network import NONE_ADDED, Genes, Network, to_decision, to_network
from hasgpu.model.scenario import Scenario
from hasgpu.search.settings import SearchSettings


class Point(NamedTuple):
    """The variables in their order in x, for a whole population. Each is from 0 to 1."""

    station: Tensor  # cut evenly among the device's candidates
    power: Tensor  # of the device's maximum
    offloaded: Tensor  # of the task
    forwarded: Tensor  # of what is offloaded
    band: Tensor  # lambda; it is not part of x where lambda is pinned
    added: Any = NONE_ADDED  # AddedVariables


class Space(NamedTuple):
    """What the points stand for."""

    network: Network
    places: Point  # of the variables in x
    candidates: Tensor  # stations, at device * choices + choice
    choices: Tensor  # how many candidates a device has
    theta: Tensor
    least_bits: Tensor  # 0, or theta
    least_band_share: Tensor
    most_band_share: Tensor


def _shapes(scenario: Scenario, settings: SearchSettings) -> dict[str, tuple[int, ...]]:
    """The devices and tasks of each variable that x has, in their order."""
    sizes, names = (scenario.devices, scenario.tasks), [*Decision.SPECS, *added_variables(scenario)]
    if settings.macro_band_share is not None:
        names.remove("macro_band_share")
    return {name: (*sizes[: len(VARIABLES[name].spec.axes)], 1, 1)[:2] for name in names}


def dimension(scenario: Scenario, settings: SearchSettings) -> int:
    return sum(map(math.prod, _shapes(scenario, settings).values()))


def choices(small_cells: int, settings: SearchSettings) -> int:
    return 1 + (small_cells if settings.encoding == "index" else min(settings.strongest, small_cells))


def _candidates(scenario: Scenario, settings: SearchSettings) -> Tensor:
    """[drop, device, choice]. The macro cell comes first."""
    stations = torch.arange(scenario.small_cells + 1, device=scenario.gain.device).expand_as(scenario.gain)
    if settings.encoding == "index":
        return stations
    by_gain = 1 + scenario.gain[..., 1:].argsort(dim=-1, descending=True, stable=True)
    return torch.cat([stations[..., :1], by_gain[..., : settings.strongest]], -1)


def _places(scenario: Scenario, settings: SearchSettings) -> Point:
    """A pinned lambda has the place just after x."""
    shapes = _shapes(scenario, settings)
    shapes.setdefault("macro_band_share", (1, 1))
    sizes = list(map(math.prod, shapes.values()))
    parts = torch.arange(sum(sizes), dtype=torch.int32, device=scenario.gain.device).split(sizes)
    places = {
        name: part.view(1, *shape, 1).transpose(1, 2).contiguous()
        for (name, shape), part in zip(shapes.items(), parts, strict=True)
    }
    return Point(*[places.pop(name) for name in Decision.SPECS])._replace(added=NONE_ADDED._replace(**places))


def make_space(scenario: Scenario, settings: SearchSettings, dtype: torch.dtype) -> Space:
    network, pinned = to_network(scenario, dtype, scenario.gain.device), settings.macro_band_share

    def same(value: float) -> Tensor:
        return torch.full_like(network.bandwidth_hz, value)

    return Space(
        network=network,
        places=_places(scenario, settings),
        candidates=_candidates(scenario, settings).reshape(len(scenario), 1, -1, 1).to(dtype),
        choices=same(choices(scenario.small_cells, settings)),
        theta=same(settings.theta),
        least_bits=same(0 if settings.exact_zeros else settings.theta),
        least_band_share=same(settings.theta if pinned is None else pinned),
        most_band_share=same(1 if pinned is None else pinned),
    )


def point_of(space: Space, x: Tensor) -> Point:
    """From x along the device axis, clipped to the cube."""

    def clipped(place: Tensor) -> Tensor:
        value = take(x, IOT_DEVICE, place)
        return torch.where(value > 0, at_most(value, 1), 0)  # so that not even a NaN indexes a station

    return map_leaves(clipped, space.places)


def candidate(space: Space, choice: Tensor) -> Tensor:
    """The station of each device's choice."""
    first = positions(space.places.station, IOT_DEVICE) * space.choices.long()
    return stored(take(space.candidates, IOT_DEVICE, first + choice.long()))


def genes_at(space: Space, station: Tensor, point: Point) -> Genes:
    """With these stations in place of the point's. Power and lambda are divided by, so they stay above theta."""

    def part_of(bits: Tensor, share: Tensor) -> Tensor:
        return at_most(torch.where(share > 0, at_least(share * bits, space.theta), space.least_bits), bits)

    network = space.network
    offloaded_bits = part_of(network.task_bits, point.offloaded)
    genes = Genes(
        station=station,
        power_w=at_least(point.power * network.max_power_w, space.theta),
        offloaded_bits=offloaded_bits,
        forwarded_bits=part_of(offloaded_bits, point.forwarded),
        macro_band_share=within(point.band, space.least_band_share, space.most_band_share),
        added=point.added,
    )
    return decoded(network, genes)


def genes_of(space: Space, point: Point) -> Genes:
    choice = at_most(point.station * space.choices, space.choices - 1).int()
    return genes_at(space, candidate(space, choice), point)


def decision_of(scenario: Scenario, settings: SearchSettings, genes: Genes) -> Decision:
    """Of the first individual."""
    decision = to_decision(genes)
    if genes.power_w.dtype == torch.float32:
        decision = exact_bounds(scenario, decision, settings.theta)
    return within_capacity(scenario, decision)._pinned(settings.macro_band_share)
