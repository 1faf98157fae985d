"""One decision for each drop of a point, from a file that another program wrote: .mat, .npz or JSON."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from hasgpu.errors import InputError, naming, shown
from hasgpu.files import documents, kinds, storage, variables
from hasgpu.files.documents import DECISION_FORMATS
from hasgpu.model import shapes
from hasgpu.model.decision import ADDED_VARIABLES, VARIABLES, Decision
from hasgpu.model.scenario import Scenario
from hasgpu.model.shapes import Array

Record = Mapping[str, Any]  # the fields of one drop, or of all

_SAVING = "save the decisions as JSON, with numpy.savez, or with save('-v7', ...)"
_MAY_BE_IGNORED = "forwarded_bits", "small_cell_hz"  # for a device on the macro cell
_MOST_LISTED = 5


def _has_decisions(value: object) -> bool:
    records = value if isinstance(value, list) else [value]
    return bool(records) and all(isinstance(record, Mapping) and "station" in record for record in records)


def _records(content: Any) -> list[Record]:
    """The file's own fields, or those of its one struct, or list of structs, that has stations."""
    if _has_decisions(content):
        return content if isinstance(content, list) else [content]
    found = [name for name, value in content.items() if _has_decisions(value)] if isinstance(content, Mapping) else []
    if len(found) > 1:
        raise InputError(f"it holds decisions in {' and in '.join(found)}. Save one of them alone.")
    if not found:
        raise InputError(f"it holds no decisions. They have the fields {', '.join(Decision.SPECS)}.")
    return _records(content[found[0]])


def _read(path: storage.PathLike) -> list[Record]:
    content = storage.read_bytes(path)
    kind = kinds.kind_of(content)
    with naming(path):
        if kind in (kinds.MATLAB, kinds.ZIP, kinds.HDF5):
            return _records(variables.read_variables(content))
        if kind not in (None, kinds.JSON):
            raise InputError(kinds.refusal(str(kind), _SAVING))
        records = _records(documents.parse_json(content))
        for form in (record["format"] for record in records if "format" in record):
            if form not in DECISION_FORMATS:
                known = " and ".join(DECISION_FORMATS)
                raise InputError(f"format is {json.dumps(form)}; this version of hasgpu reads {known} here.")
        return records


def _without_ignored(record: Record, path: storage.PathLike) -> Record:
    """Without the added variables that its format does not hold. Only JSON has one."""
    named = {key: value for key, value in record.items() if key != "format" or str(value) in DECISION_FORMATS}
    held = documents.variables_in(named, path)
    return {key: value for key, value in record.items() if key in held or key not in ADDED_VARIABLES}


def _with_nan_for_null(value: Any) -> Any:
    """MATLAB and Octave write NaN as null. It does no harm where it is ignored, and elsewhere breaks a constraint."""
    if isinstance(value, list):
        return list(map(_with_nan_for_null, value))
    return math.nan if value is None else value


def _shaped(name: str, value: Any, sizes: dict[str, int]) -> Array:
    """One number stands for all. Axes of length 1 may come and go, as they do in MATLAB."""
    value = _with_nan_for_null(value) if name in _MAY_BE_IGNORED else value
    values, shape = shapes.as_array(name, value, ("", *sizes)), tuple(sizes.values())
    if values.size == 1:
        return np.full(shape, values.item(), values.dtype)
    if [size for size in values.shape if size != 1] != [size for size in shape if size != 1]:
        wanted = " by ".join(f"{size} {axis}" for axis, size in sizes.items()) or "one number"
        raise InputError(f"{name} has the shape {list(values.shape)}; it must be {wanted}.")
    return values.reshape(shape)


def _fields(record: Record, sizes: dict[str, int], given: Record, leading: tuple[str, ...]) -> dict[str, Array]:
    record = {**given, **record}
    if missing := [name for name in Decision.SPECS if name not in record]:
        raise InputError(f"{', '.join(missing)} is missing; a decision has {', '.join(Decision.SPECS)}.")
    axes = {
        name: VARIABLES[name].spec.axes if name != "drop" else () for name in (*VARIABLES, "drop") if name in record
    }
    return {name: _shaped(name, record[name], {a: sizes[a] for a in (*leading, *axes[name])}) for name in axes}


def _joined(records: list[Record], sizes: dict[str, int], given: Record) -> dict[str, Array]:
    """With the drop first."""
    drops = sizes["drops"]
    if len(records) == 1:
        for_all = _fields(records[0], sizes, given, ("drops",))
        return {"drop": np.arange(drops)} | for_all
    if len(records) != drops:
        raise InputError(f"it holds {len(records)} decisions; it must hold one for each of the run's {drops} drops.")
    each = []
    for number, record in enumerate(records):
        with naming(f"drop {number}" if "drop" not in record else f"drop {shown(np.asarray(record['drop']).tolist())}"):
            each.append({"drop": np.array(number)} | _fields(record, sizes, given, ()))
    for name in ADDED_VARIABLES:
        if len({name in fields for fields in each}) > 1:
            raise InputError(f"only some of its decisions have {name}. Give it in all of them, or in none.")
    return {name: np.stack([fields[name] for fields in each]) for name in each[0]}


def _order(numbers: Array) -> Array:
    if missing := sorted(set(range(len(numbers))) - set(numbers.tolist())):
        listed = ", ".join(map(str, missing[:_MOST_LISTED])) + (" and more" if len(missing) > _MOST_LISTED else "")
        raise InputError(f"drop lacks {listed}; it must hold each of 0 to {len(numbers) - 1} once.")
    return numbers.argsort()


def read_decisions(path: storage.PathLike, scenario: Scenario, pinned: float | None) -> Decision:
    """For the drops 0, 1, ... that the scenario holds. The shapes are checked, and the values are not."""
    sizes = {"drops": len(scenario), "devices": scenario.devices, "tasks": scenario.tasks}
    records = [_without_ignored(record, path) for record in _read(path)]
    with naming(path):
        fields = _joined(records, sizes, {} if pinned is None else {"macro_band_share": pinned})
        order = _order(fields.pop("drop"))
    return Decision(**{name: torch.from_numpy(values[order]) for name, values in fields.items()})
