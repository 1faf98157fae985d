"""Where a point's drops come from: Table I, a scenario file, or real sites."""

import dataclasses
import functools
import math

import torch
from torch import Tensor

from hasgpu.errors import InputError
from hasgpu.files import tensors
from hasgpu.files.documents import load_scenario
from hasgpu.files.positions import read_positions
from hasgpu.files.sites import select_sites
from hasgpu.model import drops
from hasgpu.model.scenario import Scenario
from hasgpu.search.budget import Size
from hasgpu.study.config import FileSettings, Point, SiteSettings

Inputs = dict[str, Tensor]  # what was read from the user's files; the run's folder keeps a copy


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    settings: drops.DropSettings | FileSettings
    inputs: Inputs

    @functools.cached_property
    def digest(self) -> str:
        return tensors.digest(self.inputs)[:20] if self.inputs else ""

    @property
    def size(self) -> Size:
        if isinstance(self.settings, FileSettings):
            _, devices, tasks = self.inputs["task_bits"].shape
            return Size(devices, self.inputs["gain"].shape[2] - 1, tasks)
        return Size(self.settings.devices, self.settings.small_cells, self.settings.tasks)

    @property
    def max_power_dbm(self) -> float:
        if isinstance(self.settings, FileSettings):
            return round(10 * math.log10(self.inputs["max_power_w"].max().item() * 1000), 10)
        return self.settings.max_power_dbm

    def _sites(self) -> drops.Sites | None:
        if not self.inputs:
            return None
        return drops.Sites(self.inputs["small_cells"], self.inputs.get("users"), bool(self.inputs["on_sphere"]))

    def draw(self, seed: int, start: int, stop: int) -> Scenario:
        drop = torch.arange(start, stop)
        if isinstance(self.settings, FileSettings):
            return Scenario(
                **{name: values.repeat_interleave(len(drop), 0) for name, values in self.inputs.items()}, drop=drop
            )
        return drops.draw(self.settings, seed, drop, self._sites())

    def layout(self, seed: int, drop: int) -> drops.Layout | None:
        """A scenario file has no positions."""
        if isinstance(self.settings, FileSettings):
            return None
        return drops.draw_layout(self.settings, seed, torch.tensor([drop]), self._sites())


def _require_enough(settings: SiteSettings, inputs: Inputs) -> None:
    for key, name, what, path in (
        ("small_cells", "small_cells", "sites besides the macro cell", settings.stations),
        ("devices", "users", "users", settings.users),
    ):
        if name in inputs and len(inputs[name]) < getattr(settings, key):
            raise InputError(
                f"scenario.{key} is {getattr(settings, key)}, but {path} has only {len(inputs[name])} {what} within"
                f" {settings.radius_m:g} m of the macro cell. Lower scenario.{key}, raise scenario.radius_m,"
                " or move scenario.centre."
            )


def read_sources(points: list[Point]) -> list[Source]:
    """Each file is read once, however many points use it."""
    positions = functools.cache(read_positions)

    @functools.cache
    def from_file(path: str) -> Inputs:
        scenario = load_scenario(path)
        return {name: getattr(scenario, name) for name in Scenario.SPECS}

    @functools.cache
    def from_sites(stations: str, users: str | None, centre: tuple[float, ...], radius_m: float) -> Inputs:
        sites = select_sites(positions(stations), positions(users) if users else None, list(centre), radius_m)
        return {name: torch.as_tensor(value) for name, value in sites._asdict().items() if value is not None}

    sources = []
    for settings in (point.scenario for point in points):
        inputs = from_file(settings.path) if isinstance(settings, FileSettings) else {}
        if isinstance(settings, SiteSettings):
            inputs = from_sites(settings.stations, settings.users, tuple(settings.centre or ()), settings.radius_m)
            _require_enough(settings, inputs)
        sources.append(Source(settings, inputs))
    return sources
