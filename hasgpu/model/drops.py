"""Monte Carlo drops by Table I.

Drop n is a pure function of (seed, n), and each draw is keyed by its device and station, so a
smaller drop is the start of a larger one. Stored runs draw their scenarios again from here.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from hasgpu import limits
from hasgpu.backend import streams
from hasgpu.errors import InputError
from hasgpu.model.channel import PathLoss, distances, linear_gain, scaled
from hasgpu.model.keys import ParameterKeys
from hasgpu.model.scenario import ORTHOGONAL, PARAMETERS, Positions, Scenario
from hasgpu.settings import Settings, number, one_of, whole


@dataclasses.dataclass(frozen=True)
class ChannelKeys(Settings):
    """Every source of scenarios has these."""

    fading: str = one_of("none", "rayleigh").field(older="none")
    gain_error_db: float = number(0, 50).field(older=0.0)


@dataclasses.dataclass(frozen=True)
class DropSettings(ChannelKeys, ParameterKeys):
    """The keys of conf/scenario/random.yaml: those of the parameters, and these for the sizes and the gains."""

    GROUP: ClassVar = "scenario."
    DEFAULTS: ClassVar = "scenario/random.yaml"

    kind: str = one_of("random").field()
    devices: int = whole(1, limits.DEVICES).field()
    small_cells: int = whole(0, limits.SMALL_CELLS).field()
    tasks: int = whole(1, limits.TASKS).field()
    radius_m: float = number(1, 1e6).field()
    macro_loss_at_1km_db: float = number(0, 400).field()
    macro_loss_per_decade_db: float = number(0, 100).field()
    small_cell_loss_at_1km_db: float = number(0, 400).field()
    small_cell_loss_per_decade_db: float = number(0, 100).field()
    shadowing_db: float = number(0, 50).field()
    macro_min_distance_m: float = number(1e-3, 1e6).field()
    small_cell_min_distance_m: float = number(1e-3, 1e6).field()

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("macro_antennas", "small_cell_antennas"):
            if self.access != ORTHOGONAL and (antennas := getattr(self, key)) > 1:
                raise InputError(f"scenario.{key} is {antennas}; it must be 1 where scenario.access is {self.access}.")


class Sites(NamedTuple):
    """The real positions that drops pick from, in metres east and north of the macro cell."""

    small_cells: Float[Tensor, "site 2"]
    users: Float[Tensor, "user 2"] | None
    on_sphere: bool


def _uniform(seed: int, purpose: str, drop: Tensor, rows: int, columns: int) -> Float[Tensor, "drop row column"]:
    key = streams.make_key(seed, f"drop {purpose}", drop[:, None, None])
    return streams.uniform64(key, torch.arange(rows)[:, None], torch.arange(columns))


def _draw_positions(settings: DropSettings, seed: int, drop: Tensor, sites: Sites | None) -> Positions:
    def place(purpose: str, count: int, candidates: Tensor | None) -> Tensor:
        if candidates is not None:
            return candidates[_uniform(seed, purpose, drop, len(candidates), 1)[..., 0].argsort(stable=True)[:, :count]]
        area, turn = _uniform(seed, purpose, drop, count, 2).unbind(-1)
        direction = torch.stack([torch.cos(2 * math.pi * turn), torch.sin(2 * math.pi * turn)], -1)
        return settings.radius_m * area.sqrt()[..., None] * direction

    small_cells = place("small cells", settings.small_cells, sites.small_cells if sites else None)
    devices = place("devices", settings.devices, sites.users if sites else None)
    return Positions(devices, torch.cat([torch.zeros_like(devices[:, :1]), small_cells], 1))


def _draw_gain(settings: DropSettings, seed: int, drop: Tensor, distance_m: Tensor) -> Tensor:
    macro = PathLoss(settings.macro_loss_at_1km_db, settings.macro_loss_per_decade_db, settings.macro_min_distance_m)
    small_cell = PathLoss(
        settings.small_cell_loss_at_1km_db, settings.small_cell_loss_per_decade_db, settings.small_cell_min_distance_m
    )
    loss_db = torch.cat([macro.db(distance_m[..., :1]), small_cell.db(distance_m[..., 1:])], -1)
    normal = torch.special.ndtri(_uniform(seed, "shadowing", drop, *loss_db.shape[1:]))
    return linear_gain(loss_db + settings.shadowing_db * normal)


def draw(settings: DropSettings, seed: int, drop: Int[Tensor, " drop"], sites: Sites | None = None) -> Scenario:
    """The drops with these numbers. They are drawn on the CPU, so every kind of hardware gets the same."""
    positions = _draw_positions(settings, seed, drop, sites)
    distance_m = distances(*positions, on_sphere=bool(sites and sites.on_sphere))
    return draw_around(_draw_gain(settings, seed, drop, distance_m), settings, seed, drop, positions)


def faded(gain: Tensor, keys: ChannelKeys, seed: int, drop: Tensor) -> Tensor:
    """Rayleigh fading multiplies each gain by an exponential number of mean 1."""
    return gain if keys.fading == "none" else scaled(gain, -_uniform(seed, "fading", drop, *gain.shape[1:]).log())


def as_estimated(scenario: Scenario, keys: ChannelKeys, seed: int) -> Scenario:
    """Each gain with a normal error in dB."""
    if not keys.gain_error_db:
        return scenario
    normal = torch.special.ndtri(_uniform(seed, "gain error", scenario.drop, *scenario.gain.shape[1:]))
    factor = torch.exp(normal * (keys.gain_error_db * math.log(10) / 10))
    return dataclasses.replace(scenario, gain=scaled(scenario.gain, factor))


def draw_parameter(name: str, config: Mapping[str, Any], sizes: dict[str, int], seed: int, drop: Tensor) -> Any:
    """As its declaration says, from the values of its keys. None if it is a quantity at its default."""
    parameter = PARAMETERS[name]
    given = [config[key.name] for key in parameter.keys(name)]
    spec, drawing = parameter.spec, parameter.drawing
    if spec is None or drawing is None:
        return given[0]
    shape = len(drop), *(sizes[axis] for axis in spec.axes)

    def drawn(value: Any) -> Tensor:
        if not drawing.stream:
            return torch.full(shape, drawing.converted(value), dtype=torch.float64)
        low, high = value if isinstance(value, list | tuple) else (value, value)
        rows, columns = (*shape[1:], 1, 1)[:2]
        share = _uniform(seed, drawing.stream, drop, rows, columns).view(shape)
        converted: Tensor = drawing.converted(low + (high - low) * share)
        return converted

    values = drawn(given[-1])
    if len(given) == 2:  # by tier
        values[..., 0] = drawn(given[0])[..., 0]
    if parameter.default is not None and (values == parameter.default).all():
        return None
    return values.long() if spec.whole else values


def draw_around(
    gain: Tensor, settings: DropSettings, seed: int, drop: Tensor, positions: Positions | None = None
) -> Scenario:
    """All but the gains before fading, whose shape gives the numbers of devices and stations."""
    sizes = {"devices": gain.shape[1], "stations": gain.shape[2], "tasks": settings.tasks}
    drawn = {name: draw_parameter(name, vars(settings), sizes, seed, drop) for name in PARAMETERS if name != "gain"}
    return Scenario(**drawn, gain=faded(gain, settings, seed, drop), drop=drop, positions=positions)
