"""Where a point's drops come from: Table I, a scenario file, real sites, or an array of gains."""

import dataclasses
import functools
import logging
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from hasgpu import limits
from hasgpu.errors import InputError, naming
from hasgpu.files import arrays, gains, tensors
from hasgpu.files.documents import load_scenario
from hasgpu.files.places.forms import Request
from hasgpu.files.places.positions import Positions, read_positions
from hasgpu.files.places.sites import select_sites
from hasgpu.model import drops
from hasgpu.model.channel import watts
from hasgpu.model.keys import REPLACEABLE
from hasgpu.model.scenario import ADDED, NOMA, QUANTITIES, WHOLE, Scenario, option
from hasgpu.search.method import Size
from hasgpu.study.config import FileSettings, GainSettings, Point, SiteSettings

log = logging.getLogger(__name__)

Inputs = dict[str, Tensor]  # what was read from the user's files; the run's folder keeps a copy
Once = Callable[..., Any]  # calls a function, or gives what it returned for the same arguments before


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """Random drops. The other kinds differ from it where they say so."""

    settings: Any
    inputs: Inputs

    @staticmethod
    def read(settings: Any, count: int, once: Once) -> Inputs:
        """For a run of `count` drops."""
        return {}

    @functools.cached_property
    def digest(self) -> str:
        return tensors.digest(self.inputs)[:20] if self.inputs else ""

    def for_drops(self, count: int) -> Self:
        """As a shorter run would have read it."""
        return self

    @property
    def size(self) -> Size:
        return Size(self.settings.devices, self.settings.small_cells, self.settings.tasks)

    @property
    def max_power_dbm(self) -> float:
        return float(self.settings.max_power_dbm)

    def word(self, choice: str) -> str:
        """Of a parameter that is a choice, such as access."""
        return str(getattr(self.settings, choice))

    @property
    def _sites(self) -> drops.Sites | None:
        return None

    def draw_these(self, seed: int, drop: Tensor) -> Scenario:
        """By their numbers."""
        return drops.draw(self.settings, seed, drop, self._sites)

    def draw(self, seed: int, start: int, stop: int) -> Scenario:
        return self.draw_these(seed, torch.arange(start, stop))


def _mark(choice: str, word: str) -> str:
    """The name under which inputs keep a word that is not the default. Stored runs have the first two bare."""
    return word if word in (NOMA, WHOLE) else option(choice, word)


class FileSource(Source):
    @staticmethod
    def read(settings: FileSettings, count: int, once: Once) -> Inputs:
        scenario = once(load_scenario, settings.path)
        inputs = {name: getattr(scenario, name) for name in scenario._specs}
        return inputs | {
            _mark(name, word): torch.tensor(True) for name, word in vars(scenario).items() if isinstance(word, str)
        }

    @property
    def size(self) -> Size:
        _, devices, tasks = self.inputs["task_bits"].shape
        return Size(devices, self.inputs["gain"].shape[2] - 1, tasks)

    @property
    def max_power_dbm(self) -> float:
        return round(10 * math.log10(self.inputs["max_power_w"].max().item() * 1000), 10)

    def word(self, choice: str) -> str:
        in_the_file = next(
            (word for word in ADDED[choice].choices if _mark(choice, word) in self.inputs), ADDED[choice].default
        )
        return str(getattr(self.settings, choice, None) or in_the_file)

    def draw_these(self, seed: int, drop: Tensor) -> Scenario:
        """What a key replaces is drawn as for drop 0, so that every drop is the same scenario but for its fading."""
        devices, small_cells, tasks = self.size
        sizes, config = {"devices": devices, "stations": small_cells + 1, "tasks": tasks}, vars(self.settings)
        fields: dict[str, Any] = {name: values for name, values in self.inputs.items() if name in QUANTITIES}
        fields |= {name: self.word(name) for name in ADDED if name not in QUANTITIES}
        for name, key in REPLACEABLE.items():
            if config[key.name] is not None:
                fields[name] = drops.draw_parameter(name, config, sizes, seed, torch.arange(1))
        copies = Scenario(**fields)._map(lambda values: values.repeat_interleave(len(drop), 0))
        return dataclasses.replace(copies, gain=drops.faded(copies.gain, self.settings, seed, drop), drop=drop)


class SiteSource(Source):
    @staticmethod
    def read(settings: SiteSettings, count: int, once: Once) -> Inputs:
        def positions(path: str, key: str, likely_degrees: bool | None = None) -> Positions:
            given = () if getattr(settings, key) is None else getattr(settings, key)
            names = tuple(map(str, given if isinstance(given, list | tuple) else [given]))
            found: Positions = once(
                read_positions, path, Request(f"scenario.{key}", names, settings.unit, settings.order, likely_degrees)
            )
            return found

        stations = positions(settings.stations, "station_columns")
        users = positions(settings.users, "user_columns", stations.on_sphere) if settings.users else None
        sites = once(select_sites, stations, users, tuple(settings.centre or ()), settings.radius_m)
        for key, found, what, path in (
            ("small_cells", sites.small_cells, "sites besides the macro cell", settings.stations),
            ("devices", sites.users, "users", settings.users),
        ):
            if found is not None and len(found) < getattr(settings, key):
                raise InputError(
                    f"scenario.{key} is {getattr(settings, key)}, but {path} has only {len(found)} {what} within"
                    f" {settings.radius_m:g} m of the macro cell. Lower scenario.{key}, raise scenario.radius_m,"
                    " or move scenario.centre."
                )
        return {name: torch.as_tensor(value) for name, value in sites._asdict().items() if value is not None}

    @property
    def _sites(self) -> drops.Sites:
        return drops.Sites(self.inputs["small_cells"], self.inputs.get("users"), bool(self.inputs["on_sphere"]))


def _all_gains(path: str, variable: str | None, axes: tuple[str, ...]) -> arrays.Array:
    array = arrays.read_array(path, variable)
    with naming(path):
        array = gains.arranged(array, axes)
    if len(axes) == 2:
        log.info("%s: each row is a %s, and each column a %s.", path, *axes)
    drops, devices, stations = array.shape
    first = "%s: %d drops of %d devices. The first of the %d stations is the macro cell."
    log.info(first, path, drops, devices, stations)
    return array


class GainSource(Source):
    @staticmethod
    def read(settings: GainSettings, count: int, once: Once) -> Inputs:
        array = once(_all_gains, settings.gains, settings.variable, tuple(settings.axes))
        there = dict(
            zip(("drops", "scenario.devices", "scenario.small_cells"), np.subtract(array.shape, (0, 0, 1)), strict=True)
        )
        asked, most = (
            (count, settings.devices, settings.small_cells),
            (limits.DROPS, limits.DEVICES, limits.SMALL_CELLS),
        )
        used = [int(held if wanted is None else wanted) for wanted, held in zip(asked, there.values(), strict=True)]
        with naming(settings.gains):
            for (key, held), wanted, limit in zip(there.items(), used, most, strict=True):
                if wanted > min(held, limit):
                    cause = f"the array has only {held}" if held < limit else f"the limit is {limit}"
                    raise InputError(
                        f"{key} is {wanted}, but {cause}. Set {key}={min(held, limit)} or less, or check the order of"
                        f" scenario.axes, which is [{','.join(settings.axes)}]."
                    )
            gain = gains.linear(array[: used[0], : used[1], : used[2] + 1], settings.gain_unit)
        snr_per_gain = watts(settings.max_power_dbm) / settings.noise_w
        remedy = f"They are read as scenario.gain_unit={settings.gain_unit}. Check that key and scenario.noise_w."
        gains.warn_if_absurd(settings.gains, gain, snr_per_gain, remedy)
        return {"gain": torch.from_numpy(np.ascontiguousarray(gain))}

    def for_drops(self, count: int) -> Self:
        return dataclasses.replace(self, inputs={"gain": self.inputs["gain"][:count]})

    @property
    def size(self) -> Size:
        _, devices, stations = self.inputs["gain"].shape
        return Size(devices, stations - 1, self.settings.tasks)

    def draw_these(self, seed: int, drop: Tensor) -> Scenario:
        return drops.draw_around(self.inputs["gain"][drop], self.settings, seed, drop)


_KINDS: dict[str, type[Source]] = {"random": Source, "file": FileSource, "sites": SiteSource, "gains": GainSource}


def source_of(settings: drops.DropSettings | FileSettings, inputs: Inputs) -> Source:
    return _KINDS[settings.kind](settings, inputs)


def read_sources(points: list[Point], count: int) -> list[Source]:
    """For a run of `count` drops. Each file is read once, however many points use it."""
    once = functools.cache(lambda function, *arguments: function(*arguments))
    return [source_of(p.scenario, _KINDS[p.scenario.kind].read(p.scenario, count, once)) for p in points]
