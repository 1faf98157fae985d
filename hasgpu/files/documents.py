"""Scenario and decision files: JSON in SI units."""

import difflib
import itertools
import json
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from hasgpu.errors import InputError, naming, shown
from hasgpu.files import gains, kinds, storage, tables
from hasgpu.files.storage import PathLike
from hasgpu.messages import warn
from hasgpu.model import shapes
from hasgpu.model.batch import Spec
from hasgpu.model.decision import ADDED_VARIABLES, VARIABLES, Decision, check_decision
from hasgpu.model.scenario import ADDED, PARAMETERS, QUANTITIES, Scenario, check_scenario


class _Kind(NamedTuple):
    """Of file."""

    name: str
    keys: Collection[str]  # all that any version has
    added: dict[str, int]  # those that may be left out, with the first version that holds each

    def format(self, version: int) -> str:
        return f"hasgpu-{self.name}/{version}"

    @property
    def versions(self) -> dict[str, int]:
        return {self.format(version): version for version in range(1, max(self.added.values()) + 1)}


_SCENARIO = _Kind("scenario", PARAMETERS, {name: each.version for name, each in ADDED.items()})
_DECISION = _Kind("decision", VARIABLES, {name: each.version for name, each in ADDED_VARIABLES.items()})
DECISION_FORMATS = list(_DECISION.versions)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise InputError(f"{shown(key)} appears {count} times; keep one.")
    return dict(pairs)


def _parsed(content: bytes) -> Any:
    """Only notes can be beyond ASCII, but in Shift-JIS and its like half a character may be a backslash."""
    first, faults = content.decode(json.detect_encoding(content), errors="replace"), []
    for text in itertools.chain([first], tables.decodings(content)):
        try:
            return json.loads(text.lstrip("\ufeff"), object_pairs_hook=_without_repeats)
        except json.JSONDecodeError as error:
            faults.append(error)
    raise faults[0]


def parse_json(content: bytes) -> Any:
    try:
        return _parsed(content)
    except RecursionError:
        raise InputError("the JSON is nested too deeply; no field has more than two levels of lists.") from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"this is not valid JSON ({error}). Is it cut short, or another kind of file?") from None


def read_document(path: PathLike, *formats: str) -> dict[str, Any]:
    content = storage.read_bytes(path)
    with naming(path):
        if (kind := kinds.kind_of(content)) not in (None, kinds.JSON):
            raise InputError(kinds.refusal(str(kind), f'write its numbers as JSON with "format": "{formats[0]}"'))
        document = parse_json(content)
        if not isinstance(document, dict):
            raise InputError(f'the file must hold one JSON object with "format": "{formats[0]}".')
        if document.get("format") not in formats:
            found = shown(document["format"]) if "format" in document else "missing"
            raise InputError(f"format is {found}; this version of hasgpu reads {' and '.join(formats)} here.")
    return document


def _arrays(document: dict[str, Any], specs: dict[str, Spec]) -> dict[str, Any]:
    if missing := [name for name in specs if name not in document]:
        raise InputError(f"missing {', '.join(missing)}; a {document['format']} file needs every field.")
    return {name: shapes.as_array(name, document[name], spec.axes) for name, spec in specs.items()}


def _added_in(kind: _Kind, document: Mapping[str, Any], path: PathLike) -> dict[str, Any]:
    """They may be left out, so a key that looks like one, and is not read, gets a warning."""
    version = kind.versions[document["format"]]
    held = [name for name, first in kind.added.items() if first <= version]
    if too_new := [name for name in kind.added if name in document and name not in held]:
        ignored = f"{path}: version {version} has no {' or '.join(too_new)}: ignored."
        needed = kind.format(max(kind.added[name] for name in too_new))
        warn(f'{ignored} To use that, set "format" to "{needed}".', once=kind is _DECISION, bears_on_numbers=True)
    absent = [name for name in held if name not in document]
    for key in (key for key in document if key not in kind.keys):
        for meant in difflib.get_close_matches(key.lower(), absent, n=1, cutoff=0.8):
            said = f"{path}: {shown(key)} is ignored. Did you mean {meant}?"
            warn(said, once=kind is _DECISION, bears_on_numbers=True)
    return {name: document[name] for name in held if name in document}


def variables_in(document: Mapping[str, Any], path: PathLike) -> dict[str, Spec]:
    """Those that a decision must have, and the added ones that this has. With no format, it has the newest."""
    added = _added_in(_DECISION, {"format": DECISION_FORMATS[-1], **document}, path)
    return Decision.SPECS | {name: VARIABLES[name].spec for name, values in added.items() if values is not None}


def load_scenario(path: PathLike) -> Scenario:
    """Read a hasgpu-scenario file of any version as a batch of one drop."""
    document = read_document(path, *_SCENARIO.versions)
    added = _added_in(_SCENARIO, document, path)
    with naming(path):
        specs = Scenario.SPECS | {name: spec for name, spec in QUANTITIES.items() if name in added}
        scenario = Scenario(**added | _arrays(document, specs))
        check_scenario(scenario)
    snr_per_gain = (scenario.max_power_w / scenario.noise_w).numpy()
    gains.warn_if_absurd(
        path, scenario.gain.numpy(), snr_per_gain, "Its gain must be linear, and its noise_w in watts."
    )
    return scenario


def load_decision(path: PathLike) -> Decision:
    """Read a hasgpu-decision file of any version as a batch of one drop."""
    document = read_document(path, *DECISION_FORMATS)
    with naming(path):
        decision = Decision(**_arrays(document, variables_in(document, path)))
        check_decision(decision)
    return decision


def _as_json(batch: Scenario | Decision, specs: dict[str, Spec], head: dict[str, str]) -> str:
    if len(batch) != 1:
        raise InputError(f"A file holds one drop, and this batch has {len(batch)}. Index it first, as in batch[0].")
    fields = {name: getattr(batch, name)[0] for name in specs}
    document = head | {
        name: (values.long() if specs[name].whole else values).tolist() for name, values in fields.items()
    }
    return "{\n" + ",\n".join(f'  "{name}": {json.dumps(value)}' for name, value in document.items()) + "\n}"


def _scenario_as_json(scenario: Scenario) -> str:
    check_scenario(scenario)
    used = [each.version_of(getattr(scenario, name)) for name, each in ADDED.items() if scenario._uses(name)]
    lowest = max(used, default=1)
    held = [name for name, parameter in PARAMETERS.items() if parameter.version <= lowest]
    words = {name: getattr(scenario, name) for name in held if name not in QUANTITIES}
    specs = {name: spec for name, spec in scenario._specs.items() if name in held}
    return _as_json(scenario, specs, {"format": _SCENARIO.format(lowest)} | words)


def _save(text: str, path: PathLike) -> None:
    storage.require_size(path, len(text) + 1)  # else it could not be read back
    storage.write(path, text + "\n")


def save_scenario(scenario: Scenario, path: PathLike) -> None:
    """Write a batch of one drop, in the lowest version of hasgpu-scenario that holds it."""
    _save(_scenario_as_json(scenario), path)


def save_scenarios(scenario: Scenario, path: PathLike) -> None:
    """Write a list with each drop as save_scenario writes it."""
    _save("[" + ", ".join(_scenario_as_json(scenario[drop]) for drop in range(len(scenario))) + "]", path)


def save_decision(decision: Decision, path: PathLike) -> None:
    """Write a batch of one drop, in the lowest version of hasgpu-decision that holds it."""
    check_decision(decision)
    lowest = max(VARIABLES[name].version for name in decision._specs)
    _save(_as_json(decision, decision._specs, {"format": _DECISION.format(lowest)}), path)
