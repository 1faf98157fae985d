"""The rules for going on with a stored run: what may be added to it, and what must be computed again."""

import dataclasses
import json
from typing import Any

from hasgpu.errors import InputError, shown
from hasgpu.messages import warn
from hasgpu.model import identity
from hasgpu.search.methods import STRUCTURED, spelled_out
from hasgpu.search.settings import SearchSettings
from hasgpu.study import options
from hasgpu.study.config import PATH_KEYS, Study, stored_study
from hasgpu.study.store import following
from hasgpu.study.store.batches import BOUND
from hasgpu.study.store.folder import MANIFEST, RECORD, Run, read_manifest


def _settings(run: Run) -> dict[str, Any]:
    """Those that results depend on. A file counts by its content, so it may move."""
    study = run.study
    keys = {f"{group}.{name}": value for group in ("scenario", "search") for name, value in study.config[group].items()}
    keys = {key: value for key, value in (keys | study.sweep).items() if key not in PATH_KEYS or key in study.sweep}
    mode = {"device": run.device_type, "compile": run.compiled}
    return {"seed": study.run.seed, "sweep": list(study.sweep)} | keys | mode


def _typed(option: Any) -> str:
    """In Python 1, 1.0 and true are equal, and a solver may tell them apart."""
    return json.dumps(option, sort_keys=True)


def _other_settings(stored: Run, run: Run) -> list[str]:
    old, new = _settings(stored), _settings(run)
    if old["scenario.kind"] != new["scenario.kind"]:
        old, new = ({"scenario": keys["scenario.kind"]} for keys in (old, new))
    for key in {f"search.{name}" for name in SearchSettings.in_older_runs()} - {*old, *run.study.sweep}:
        new.pop(key, None)  # that run's versions of the methods do not read it
    for group in (stored.study.points[0].scenario, SearchSettings):
        old = {f"{group.GROUP}{name}": value for name, value in group.older_values().items()} | old
    changed = [key for key in new if old.get(key) != new[key]]
    changed += [key for key in new if key.startswith(options.GROUP) and _typed(old.get(key)) != _typed(new[key])]
    return [f"{key} was {shown(old.get(key))} and is {shown(new[key])}" for key in dict.fromkeys(changed)]


def _other_inputs(stored: Run, run: Run, digests: list[str]) -> list[str]:
    drops = stored.study.run.drops
    if run.study.run.drops < drops or digests == [source.for_drops(drops).digest for source in run.sources]:
        return []
    paths = [key for key in PATH_KEYS if key.removeprefix("scenario.") in run.study.config["scenario"]]
    return [f"the content of {' or '.join(paths)} differs"]


def _spellings(run: Run, name: str) -> set[str]:
    return {each for point in run.study.points for each in spelled_out([name], point.search)}


def _has_begun(run: Run, name: str) -> bool:
    return any(map(run.batches.any_of, _spellings(run, name)))


def _is_kept(stored: Run, run: Run, name: str) -> bool:
    """Whether rows of this solver are stored, and are to stay."""
    return _has_begun(stored, name) and name not in run.study.run.recompute


def _losses(stored: Run, run: Run) -> list[str]:
    """What the stored run has, and the new one would not."""
    before, now, losses = stored.study.run, run.study.run, []
    if now.drops < before.drops:
        losses.append(f"drops was {before.drops} and is {now.drops}")
    if dropped := [name for name in before.solvers if name not in now.solvers and _has_begun(stored, name)]:
        losses.append(f"solvers lacks {', '.join(dropped)}")
    if before.lower_bound and stored.batches.any_of(BOUND):
        if not now.lower_bound:
            losses.append("lower_bound was true and is false")
        elif (before.bound_effort, now.bound_effort) == ("high", "normal"):
            losses.append("bound_effort was high and is normal")
    return losses


def _changed_parts(stored: Run, run: Run, name: str) -> list[str]:
    """Of a user's solver, among those that were followed when its rows were computed."""
    text = stored.solver_code.get(name, following.NO_SOURCE)
    if text not in (following.NO_SOURCE, run.solver_code[name]) and name not in stored.solver_parts:
        return [following.CODE]
    before, now = stored.solver_parts.get(name, {}), run.solver_parts[name]
    return [part for part in before if now.get(part, before[part]) != before[part]]


def _other_solvers(stored: Run, run: Run) -> list[str]:
    """A global value may be a clock or a count, so its change is only a warning."""
    changes = []
    for name in (name for name in run.solver_code if _is_kept(stored, run, name)):
        changed, remedy = _changed_parts(stored, run, name), f"to compute it again, add 'recompute=[{name}]'"
        if certain := [part for part in changed if part != following.GLOBALS]:
            changes.append(f"{' and '.join(certain)} of {name} differs ({remedy})")
        elif changed:
            said = f"A global value that {name} reads has changed since its stored rows. If it matters: {remedy}."
            warn(said, bears_on_numbers=True)
    return changes


def _other_options(stored: Run, run: Run) -> list[str]:
    """A solver that has no rows yet may get any."""
    old, new = (each.study.points[0].options for each in (stored, run))

    def spelled(options: dict[str, Any], key: str) -> str:
        return shown(options[key]) if key in options else "not set"

    owners = {key: key.partition(".")[2].rpartition(".")[0] for key in old | new if key not in run.study.sweep}
    return [
        f"{key} was {spelled(old, key)} and is {spelled(new, key)} (to compute it again, add 'recompute=[{solver}]')"
        for key, solver in owners.items()
        if (key in old, _typed(old.get(key))) != (key in new, _typed(new.get(key))) and _is_kept(stored, run, solver)
    ]


def _other_variants(stored: Run, run: Run) -> list[str]:
    """With the options that each takes over from its solver."""

    def definition(own: Run, name: str) -> dict[str, Any]:
        point = own.study.points[0]
        return {"solver": point.variant(name).solver} | point.variant(name).search | point.options_of(name)

    kept = [name for name in stored.study.points[0].variants if name in run.study.run.solvers]
    return [
        f"variants.{name} was {_typed(old)} and is {_typed(new)} (to compute it again, add 'recompute=[{name}]')"
        for name in kept
        if _typed(old := definition(stored, name)) != _typed(new := definition(run, name))
        and _is_kept(stored, run, name)
    ]


def _require_free_names(stored: Run, run: Run) -> None:
    scored = {name.casefold() for name in stored.scored}
    for name in (name for name in run.study.run.solvers if name.casefold() in scored):
        raise InputError(f"solvers has {name}, and so do the scored decisions in {run.path}. Rename the solver.")


def _require_same_model(stored: Run, run: Run) -> None:
    begun = any(_has_begun(stored, name) for name in (*stored.study.run.solvers, *stored.scored, BOUND))
    if begun and not identity.agree(stored.model, run.model):
        part = "equations" if identity.differences(stored.model.equations, run.model.equations) else "drops"
        raise InputError(
            f"output_dir {run.path} holds a run of another model: the {part} of hasgpu/model differ from those that it"
            " was made with, and one table cannot mix the two. Use another folder, or go back to that model."
        )


def _asks_for_more(before: Study, now: Study) -> bool:
    old, new = before.run, now.run
    more_of_the_bound = new.lower_bound and (not old.lower_bound or new.bound_effort != old.bound_effort)
    return new.drops > old.drops or not set(new.solvers) <= set(old.solvers) or more_of_the_bound


def _is_finished(run: Run, name: str) -> bool:
    drops, points = run.study.run.drops, range(len(run.study.points))
    return not any(run.batches.missing(point, name, drops) for point in points)


def _with_versions(stored: Run, run: Run) -> Run:
    """A method that has changed keeps its stored results, unless more of them are needed or the run is extended."""
    extended, methods = _asks_for_more(stored.study, run.study), dict(run.methods)
    for name, version in run.methods.items():
        if (old := stored.methods.get(name, 1)) == version or not _is_kept(stored, run, name):
            continue
        if not extended and _is_finished(stored, name):
            methods[name] = old
        else:
            warn(
                f"{name} is now at version {version}, and this run has version {old}. It is computed again for all"
                " drops, so that no table mixes the two. The old batches stay in the folder.",
                bears_on_numbers=True,
            )
    study = run.study
    if methods.get(STRUCTURED.name) == 1:  # the record must not claim keys that this version did not read
        study = stored_study(study.config | {"search": stored.study.config["search"]})
    return dataclasses.replace(run, study=study, methods=methods)


def _set_aside(stored: Run, run: Run) -> None:
    """The batches of the solvers that are to be computed again, in the stored version and in the present one."""
    for name in run.study.run.recompute:
        for spelling in _spellings(run, name):
            for batches in (stored.batches, run.batches):
                batches.set_aside(spelling)


def _parts_to_keep(stored: Run, run: Run) -> dict[str, dict[str, str]]:
    """A file that was not there when a solver's first rows were computed is one that it writes."""
    kept = {name: parts for name, parts in stored.solver_parts.items() if _is_kept(stored, run, name)}
    return {name: kept.get(name, parts) for name, parts in run.solver_parts.items()}


def continued(run: Run) -> Run:
    """The run with the record of the one in its folder, if that holds one. Raises InputError if they do not fit."""
    if not (run.path / MANIFEST).exists():
        return run
    manifest, before = read_manifest(run.path)
    record = {name: manifest[name] for name in RECORD}
    stored = dataclasses.replace(run, study=before, model=identity.of_a_run(manifest["model"]), **record)
    changes = _other_settings(stored, run) or _other_inputs(stored, run, manifest["inputs"])
    for others in (_other_options, _other_variants, _other_solvers, _losses):
        changes += others(stored, run)
    if changes:
        raise InputError(
            f"output_dir {run.path} holds a run with other settings: {'; '.join(changes)}. A run can only gain"
            " drops, solvers, the bound or its effort. Restore the settings, or use another folder."
        )
    _require_same_model(stored, run)
    _require_free_names(stored, run)
    if stored.scored and run.study.run.drops > before.run.drops:
        warn(f"{', '.join(stored.scored)} has no decisions for the new drops. Export them, and use hasgpu.score again.")
    run = _with_versions(stored, run)
    _set_aside(stored, run)
    attempts, parts = stored.attempts + run.attempts, _parts_to_keep(stored, run)
    return dataclasses.replace(run, attempts=attempts, scored=stored.scored, solver_parts=parts)


def forget_written_files(run: Run) -> None:
    """At the end of an attempt. A file that has changed meanwhile is the solver's output, or a mistake."""
    for name, parts in run.solver_parts.items():
        for part in [part for part in parts if part.startswith(following.FILE)]:
            if following.file_digest(part.removeprefix(following.FILE)) != parts[part]:
                del parts[part]
                warn(
                    f"During this run {part} of {name} has changed. If the solver reads it, its rows may mix two"
                    f" versions: add 'recompute=[{name}]'.",
                    bears_on_numbers=True,
                )
