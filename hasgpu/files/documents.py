"""Scenario and decision files: JSON in SI units."""

import json
from collections import Counter
from typing import Any

import torch
from torch import Tensor

from hasgpu.errors import InputError, naming, shown
from hasgpu.files import storage
from hasgpu.files.storage import PathLike
from hasgpu.model.batch import Spec
from hasgpu.model.decision import Decision, check_decision
from hasgpu.model.scenario import Scenario, check_scenario

SCENARIO_FORMAT = "hasgpu-scenario/1"
DECISION_FORMAT = "hasgpu-decision/1"


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise InputError(f"{shown(key)} appears {count} times; keep one.")
    return dict(pairs)


def read_document(path: PathLike, expected_format: str) -> dict[str, Any]:
    content = storage.read_bytes(path)
    with naming(path):
        try:
            # A stray byte in a comment field is no reason to refuse the numbers.
            text = content.decode(json.detect_encoding(content), errors="replace")
            document = json.loads(text.lstrip("\ufeff"), object_pairs_hook=_without_repeats)
        except RecursionError:
            raise InputError("the JSON is nested too deeply; no field has more than two levels of lists.") from None
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"this is not valid JSON ({error}). Is it cut short, or another kind of file?") from None
        if not isinstance(document, dict):
            raise InputError(f'the file must hold one JSON object with "format": "{expected_format}".')
        if document.get("format") != expected_format:
            found = shown(document["format"]) if "format" in document else "missing"
            raise InputError(f"format is {found}; this version of hasgpu reads {expected_format!r} here.")
    return document


def _check_nesting(name: str, value: object, axes: tuple[str, ...]) -> None:
    if not axes:
        if type(value) not in (int, float):
            raise InputError(f"{name} is {_kind(value)}; it must be a number.")
        return
    if not isinstance(value, list) or not value:
        raise InputError(f"{name} is {_kind(value)}; it must be a list shaped [{']['.join(axes)}].")
    if len(axes) == 1 and set(map(type, value)) <= {int, float}:
        return
    for index, item in enumerate(value):
        _check_nesting(f"{name}[{index}]", item, axes[1:])
        if len(item if axes[1:] else ()) != len(value[0] if axes[1:] else ()):
            raise InputError(
                f"{name}[{index}] has {len(item)} {axes[1]} and {name}[0] has {len(value[0])}; they must agree."
            )


def _kind(value: object) -> str:
    if isinstance(value, list | dict):
        return "empty" if not value else "a list" if isinstance(value, list) else "an object"
    return shown(value) if isinstance(value, str | int | float) else "null"


def _tensors(document: dict[str, Any], specs: dict[str, Spec]) -> dict[str, Tensor]:
    if missing := [name for name in specs if name not in document]:
        raise InputError(f"missing {', '.join(missing)}; a {document['format']} file needs every field.")
    fields = {}
    for name, spec in specs.items():
        _check_nesting(name, document[name], spec.axes)
        try:
            fields[name] = torch.tensor([document[name]], dtype=torch.float64)
        except OverflowError:
            raise InputError(f"{name} holds a huge number; it must be {spec.rule.wanted}.") from None
    return fields


def load_scenario(path: PathLike) -> Scenario:
    """Read a hasgpu-scenario/1 file as a batch of one drop."""
    document = read_document(path, SCENARIO_FORMAT)
    with naming(path):
        scenario = Scenario(**_tensors(document, Scenario.SPECS), drop=torch.arange(1))
        check_scenario(scenario)
    return scenario


def load_decision(path: PathLike) -> Decision:
    """Read a hasgpu-decision/1 file as a batch of one drop."""
    document = read_document(path, DECISION_FORMAT)
    with naming(path):
        fields = _tensors(document, Decision.SPECS)
        check_decision(Decision(**fields))
    return Decision(**{**fields, "station": fields["station"].to(torch.int64)})


def _save(batch: Scenario | Decision, file_format: str, path: PathLike) -> None:
    if len(batch) != 1:
        raise InputError(f"A file holds one drop, and this batch has {len(batch)}. Index it first, as in batch[0].")
    fields = {name: getattr(batch, name)[0] for name in batch.SPECS}
    lines = [
        f'  "{name}": {json.dumps((values.long() if name == "station" else values).tolist())}'
        for name, values in fields.items()
    ]
    text = "{\n" + ",\n".join([f'  "format": "{file_format}"', *lines]) + "\n}\n"
    storage.require_size(path, len(text))  # else it could not be read back
    storage.write(path, text)


def save_scenario(scenario: Scenario, path: PathLike) -> None:
    """Write a batch of one drop as a hasgpu-scenario/1 file."""
    check_scenario(scenario)
    _save(scenario, SCENARIO_FORMAT, path)


def save_decision(decision: Decision, path: PathLike) -> None:
    """Write a batch of one drop as a hasgpu-decision/1 file."""
    check_decision(decision)
    _save(decision, DECISION_FORMAT, path)
