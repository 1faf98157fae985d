"""From Hydra's config to checked settings and the points of a sweep."""

import contextlib
import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Mapping
from typing import Any, ClassVar, get_args

import yaml

from hasgpu import limits
from hasgpu.backend.engines import COMPILE_MODE
from hasgpu.backend.system.hardware import DEVICE_NAME
from hasgpu.backend.system.resources import WORKERS
from hasgpu.errors import InputError, naming, shown
from hasgpu.files.gains import AXES, UNITS
from hasgpu.files.places import coordinates
from hasgpu.model.drops import ChannelKeys, DropSettings
from hasgpu.model.keys import ReplacingKeys
from hasgpu.search.bound import EFFORT
from hasgpu.search.method import Solver
from hasgpu.search.methods import find
from hasgpu.search.settings import SearchSettings
from hasgpu.settings import CONF_DIR, PATH, SEED, SWITCH, Rule, Settings, list_of, number, one_of, unknown_key, whole
from hasgpu.study import options, variants
from hasgpu.study.variants import Variant

_COUNT = whole(1, limits.DROPS)
SOLVER_NAME = Rule("a solver's name", lambda value: isinstance(value, str) and bool(re.fullmatch(r"\w[\w.+-]*", value)))
_TEXT = Rule("a name", lambda value: isinstance(value, str) and bool(value.strip()))
_COLUMN = Rule("a name, or a number from 1", lambda value: _TEXT.accepts(value) or whole(0, 10**6).accepts(value))
_SOME_COLUMNS = list_of(_COLUMN, "[LAT,LON], [x,y] or one column for both", lambda v: 0 < len(set(v)) == len(v) <= 2)
_COLUMNS = Rule(_SOME_COLUMNS.wanted, lambda value: _COLUMN.accepts(value) or _SOME_COLUMNS.accepts(value))
_TRAINING = Rule(
    "a run's folder or a seed, or a list of those",
    lambda value: all(PATH.accepts(v) or SEED.accepts(v) for v in (value if isinstance(value, list) else [value])),
)


@dataclasses.dataclass(frozen=True)
class RunSettings(Settings):
    """The keys of conf/config.yaml."""

    GROUP: ClassVar = ""

    device: str = DEVICE_NAME.field()
    compile: bool | str = COMPILE_MODE.field()
    seed: int = SEED.field()
    drops: int = _COUNT.field()
    batch_size: int | str = Rule(f"auto or {_COUNT.wanted}", lambda v: v == "auto" or _COUNT.accepts(v)).field()
    workers: int | str = WORKERS.field(older="auto")
    solvers: list[str] = list_of(
        SOLVER_NAME, "a list such as [has,cmt], with no repeats", lambda v: 0 < len(set(v)) == len(v)
    ).field()
    lower_bound: bool = SWITCH.field()
    bound_effort: str = EFFORT.field(older="normal")
    recompute: list[str] = list_of(SOLVER_NAME, "a list such as [mine.method]", lambda _: True).field(older=[])
    figures: bool = SWITCH.field(older=True)
    trained_on: list[str | int] | str | int = _TRAINING.field(older=[])
    output_dir: str = dataclasses.replace(PATH, wanted="the path of a folder").field()

    def __post_init__(self) -> None:
        super().__post_init__()
        if unknown := [name for name in self.recompute if name not in self.solvers]:
            raise InputError(f"recompute has {unknown[0]}; it must name some of solvers: {', '.join(self.solvers)}.")


@dataclasses.dataclass(frozen=True)
class FileSettings(ChannelKeys, ReplacingKeys):
    GROUP: ClassVar = "scenario."

    kind: str = one_of("file").field()
    path: str = PATH.field()


@dataclasses.dataclass(frozen=True)
class SiteSettings(DropSettings):
    kind: str = one_of("sites").field()
    stations: str = PATH.field()
    users: str | None = PATH.optional().field()
    centre: list[float] | None = (
        list_of(number(-1e9, 1e9), "[lat, lon] or [x, y]", lambda v: len(v) == 2).optional().field()
    )
    station_columns: list[str | int] | str | int | None = _COLUMNS.optional().field(older=None)
    user_columns: list[str | int] | str | int | None = _COLUMNS.optional().field(older=None)
    unit: str = one_of("auto", *coordinates.UNITS).field(older="auto")
    order: str = one_of("auto", *coordinates.ORDERS).field(older="auto")


@dataclasses.dataclass(frozen=True)
class GainSettings(DropSettings):
    kind: str = one_of("gains").field()
    gains: str = PATH.field()
    variable: str | None = _TEXT.optional().field()
    axes: list[str] = list_of(
        one_of(*AXES), "a list such as [drop,device], with no repeats", lambda v: 0 < len(set(v)) == len(v)
    ).field()
    gain_unit: str = one_of(*UNITS).field()
    devices: int | None = whole(1, limits.DEVICES).optional().field()  # type: ignore[assignment]
    small_cells: int | None = whole(0, limits.SMALL_CELLS).optional().field()  # type: ignore[assignment]


_KINDS: dict[str, type[DropSettings] | type[FileSettings]] = {
    "random": DropSettings,
    "file": FileSettings,
    "sites": SiteSettings,
    "gains": GainSettings,
}
PATH_KEYS = ("scenario.path", "scenario.stations", "scenario.users", "scenario.gains")


@dataclasses.dataclass(frozen=True)
class Point:
    axes: dict[str, Any]  # this point's value of each swept key
    scenario: DropSettings | FileSettings
    search: SearchSettings
    options: dict[str, Any]  # by their whole keys
    variants: dict[str, Variant]

    def __post_init__(self) -> None:
        for name, variant in self.variants.items():
            if self.search.macro_band_share is not None and "macro_band_share" in variant.search:
                raise InputError(f"variants.{name}.macro_band_share is set, and the run pins lambda for every solver.")
            with naming(f"variants.{name}"):
                self.search_of(name)

    def variant(self, name: str) -> Variant:
        """Of any solver in the run. One that is no variant changes nothing."""
        return self.variants.get(name) or Variant(name, {}, {})

    def search_of(self, name: str) -> SearchSettings:
        changes = self.variant(name).search
        return dataclasses.replace(self.search, **changes) if changes else self.search

    def options_of(self, name: str) -> dict[str, Any]:
        variant = self.variant(name)
        return options.of_solver(self.options, variant.solver) | variant.options

    def is_exact_for(self, name: str) -> bool:
        """Whether this solver plans for the true gains."""
        return not (self.scenario.gain_error_db or self.search_of(name).margin_db)

    def solver(self, name: str) -> Solver:
        """Ready to run here. It raises InputError if that cannot be."""
        variant = self.variant(name)
        with naming(f"variants.{name}") if name in self.variants else contextlib.nullcontext():
            found = find(variant.solver, self.search_of(name), self.options_of(name))
        variant.require_read(name, found.reads)
        return found


@dataclasses.dataclass(frozen=True)
class Study:
    run: RunSettings
    sweep: dict[str, list[Any]]
    points: list[Point]
    config: dict[str, Any]  # all of the above as plain data, from which study_from makes it again


@functools.cache
def known_keys() -> list[str]:
    """Of every group of conf/, in full."""
    groups = {
        "": ["config"],
        "scenario.": ["scenario/random", "scenario/sites", "scenario/file", "scenario/gains"],
        "search.": ["search/paper"],
    }
    files = [
        (prefix, yaml.safe_load((CONF_DIR / f"{name}.yaml").read_text("utf-8")))
        for prefix in groups
        for name in groups[prefix]
    ]
    return list(
        dict.fromkeys(prefix + key for prefix, keys in files for key in keys if key not in ("defaults", "hydra"))
    )


def _admits_floats(annotation: Any) -> bool:
    return annotation is float or any(map(_admits_floats, get_args(annotation)))


def _typed(kind: type[Settings], name: str, value: Any) -> Any:
    """The value as the schema types it, so that 23 and 23.0 are one setting."""
    fields = {field.name: field for field in dataclasses.fields(kind)}
    if name not in fields:
        raise unknown_key(f"{kind.GROUP}{name}", [f"{kind.GROUP}{known}" for known in fields])
    rule = fields[name].metadata["rule"]
    if value == "???":
        raise InputError(f"{kind.GROUP}{name} is missing; it must be {rule.wanted}.")
    if fields[name].type is str and type(value) is int:  # a folder may be named 2024
        value = str(value)
    rule.check(f"{kind.GROUP}{name}", value)
    if value is None or not _admits_floats(fields[name].type):
        return value
    return list(map(float, value)) if isinstance(value, list | tuple) else float(value)


def _group(kind: type[Settings], values: object, swept: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(values, dict):
        raise InputError(f"{kind.GROUP[:-1]} is {shown(values)}; it must be a group of keys.")
    values, older = dict(values), kind.older_values()
    for field in dataclasses.fields(kind):
        values.setdefault(field.name, older.get(field.name, "???"))
    return {
        name: value if f"{kind.GROUP}{name}" in swept else _typed(kind, name, value) for name, value in values.items()
    }


def _flattened(sweep: object, prefix: str = "") -> list[tuple[str, Any]]:
    if not isinstance(sweep, dict):
        raise InputError(f"sweep is {shown(sweep)}; it must map keys to lists, as in scenario.devices: [5, 10].")
    return [
        pair
        for key, value in sweep.items()
        for pair in (_flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else [(f"{prefix}{key}", value)])
    ]


def _axes(sweep: object, kinds: dict[str, type[Settings]], solvers: list[str]) -> dict[str, list[Any]]:
    axes: dict[str, list[Any]] = {}
    for key, values in _flattened(sweep):
        group, _, name = key.partition(".")
        if group != options.GROUP and (group not in kinds or name == "kind"):
            raise InputError(
                f"sweep: {key} cannot be an axis; a scenario, search or options key can, such as scenario.devices."
            )
        if not isinstance(values, list) or not values:
            raise InputError(f"sweep: {key} is {shown(values)}; it must be a list of one or more values.")
        with naming("sweep"):
            axes[key] = values[: limits.GRID_POINTS + 1]
            if group == options.GROUP:
                options.check(key, axes[key], solvers)
            else:
                axes[key] = [_typed(kinds[group], name, value) for value in axes[key]]
        if len(set(map(repr, axes[key]))) < len(axes[key]):
            raise InputError(f"sweep: {key} has a value twice; each must be different.")
    if (points := math.prod(map(len, axes.values()))) > limits.GRID_POINTS:
        raise InputError(f"sweep: the grid has at least {points:,} points; the limit is {limits.GRID_POINTS:,}.")
    return axes


def stored_study(config: Mapping[str, Any]) -> Study:
    """Its own record stays as it is."""
    search = config.get("search")
    search = SearchSettings.in_older_runs() | search if isinstance(search, dict) else search
    return dataclasses.replace(study_from(dict(config) | {"search": search}), config=dict(config))


def study_from(config: Mapping[str, Any]) -> Study:
    """Check every key and every point of the grid."""
    run = dict(config)
    scenario, search, sweep = run.pop("scenario", None), run.pop("search", None), run.pop("sweep", None)
    kind = scenario.get("kind") if isinstance(scenario, dict) else scenario
    one_of(*_KINDS).check("scenario", kind)
    scenario_kind = _KINDS[str(kind)]
    nested = {group: keys for group in (options.GROUP, variants.GROUP) if (keys := run.pop(group, None))}
    run = _group(RunSettings, run, {})
    defined = variants.by_name(nested.get(variants.GROUP, {}), _typed)
    used = {name: variant for name, variant in defined.items() if name in run["solvers"]}
    solvers = [*run["solvers"], *(variant.solver for variant in used.values())]  # those that may have options
    axes = _axes({} if sweep is None else sweep, {"scenario": scenario_kind, "search": SearchSettings}, solvers)
    scenario, search = _group(scenario_kind, scenario, axes), _group(SearchSettings, search, axes)
    fixed_options = options.by_key(nested.get(options.GROUP, {}), solvers)

    def point_at(values: dict[str, Any]) -> Point:
        def of_group(group: str) -> dict[str, Any]:
            return {key.removeprefix(group): value for key, value in values.items() if key.startswith(group)}

        return Point(
            axes=values,
            scenario=scenario_kind(**scenario | of_group("scenario.")),
            search=SearchSettings(**search | of_group("search.")),
            options=fixed_options | {key: value for key, value in values.items() if key.startswith(options.GROUP)},
            variants=used,
        )

    points = [point_at(dict(zip(axes, values, strict=True))) for values in itertools.product(*axes.values())]
    plain = run | {"scenario": scenario, "search": search, "sweep": axes}
    return Study(RunSettings(**run), axes, points, plain | nested)
