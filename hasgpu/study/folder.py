"""A run's folder: what the run is, and the rules for going on with it."""

import contextlib
import dataclasses
import json
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from hasgpu.backend import locks
from hasgpu.errors import InputError, naming, shown
from hasgpu.files import documents, storage, tensors
from hasgpu.search import plugins, solvers
from hasgpu.search.solvers import BOUND, CERTIFICATE
from hasgpu.study.batches import Batches
from hasgpu.study.config import LATER_KEYS, PATH_KEYS, Study, stored_study
from hasgpu.study.sources import Source, source_of

log = logging.getLogger(__name__)

FORMAT = "hasgpu-run/1"
MANIFEST = "run.json"
_LOCK = ".lock"
_RECORD = ("device_type", "compiled", "solver_code", "attempts", "methods")


@dataclasses.dataclass
class Run:
    path: Path
    study: Study
    sources: list[Source]
    device_type: str
    compiled: bool
    solver_code: dict[str, str]  # a fingerprint of each solver that a user wrote
    attempts: list[dict[str, Any]]  # for each start: the command, versions, hardware and timings
    methods: dict[str, int]  # the version of each solver and of the bound; 1 if it is not there

    @property
    def batches(self) -> Batches:
        renamed = {name: f"{name}@{version}" for name, version in self.methods.items() if version > 1}
        if self.study.run.bound_effort == "high":
            renamed[BOUND] = f"{CERTIFICATE}@{self.methods.get(BOUND, 1)}"
        return Batches(self.path, renamed)

    def kind_of(self, job: str) -> str:
        """For estimates of time, in which the bound at high effort is another job."""
        return CERTIFICATE if job == BOUND and self.study.run.bound_effort == "high" else job

    def solvers_at(self, point: int) -> list[str]:
        return solvers.variants(self.study.run.solvers, self.study.points[point].search)

    def jobs_at(self, point: int) -> list[str]:
        return self.solvers_at(point) + [BOUND] * self.study.run.lower_bound

    def save(self) -> None:
        manifest = {"format": FORMAT, "config": self.study.config, "inputs": [source.digest for source in self.sources]}
        manifest |= {name: getattr(self, name) for name in _RECORD}
        for digest, inputs in {source.digest: source.inputs for source in self.sources if source.inputs}.items():
            if tensors.load(_inputs_path(self.path, digest)) is None:
                tensors.save(_inputs_path(self.path, digest), inputs)
        storage.write(self.path / MANIFEST, json.dumps(manifest, indent=1) + "\n")
        storage.write(self.path / "config.yaml", yaml.safe_dump(self.study.config, sort_keys=False, allow_unicode=True))


def _inputs_path(folder: Path, digest: str) -> Path:
    return folder / "inputs" / f"{digest}.safetensors"


def _read_manifest(folder: Path) -> tuple[dict[str, Any], Study]:
    if not (folder / MANIFEST).is_file():
        raise InputError(f"{folder} is not a run's folder: it has no {MANIFEST}.")
    manifest: dict[str, Any] = {"methods": {}} | documents.read_document(folder / MANIFEST, FORMAT)
    kinds = {
        "config": dict,
        "inputs": list,
        "device_type": str,
        "compiled": bool,
        "solver_code": dict,
        "attempts": list,
        "methods": dict,
    }
    with naming(f"{folder / MANIFEST} is damaged"):
        for name, kind in kinds.items():
            if not isinstance(manifest.get(name), kind):
                raise InputError(f"{name} is {shown(manifest.get(name))}. Restore the file, or use another folder.")
        study = stored_study(manifest["config"])
        sound = all(isinstance(digest, str) and (digest.isalnum() or not digest) for digest in manifest["inputs"])
        sound &= all(isinstance(attempt, dict) for attempt in manifest["attempts"])
        sound &= all(type(version) is int for version in manifest["methods"].values())
        if not sound or len(manifest["inputs"]) != len(study.points):
            raise InputError(
                "its inputs, attempts or methods do not fit its config. Restore the file, or use another folder."
            )
    return manifest, study


def open_run(path: storage.PathLike) -> Run:
    """A stored run. It needs none of the files or solvers that it was made from."""
    folder = storage.as_path(path)
    manifest, study = _read_manifest(folder)
    inputs = {digest: tensors.load(_inputs_path(folder, digest)) for digest in set(manifest["inputs"]) - {""}}
    for digest in (digest for digest, content in inputs.items() if content is None):
        raise InputError(
            f"{_inputs_path(folder, digest)} is absent or damaged. Repeat the run's command to restore it."
        )
    sources = [
        source_of(p.scenario, inputs.get(d) or {}) for p, d in zip(study.points, manifest["inputs"], strict=True)
    ]
    return Run(folder, study, sources, *(manifest[k] for k in _RECORD))


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """One job at a time. The lock does not outlive its process, however that dies."""
    with contextlib.ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if not (folder / MANIFEST).exists():
                _require_unused(folder)
            stack.enter_context(locks.held(folder / _LOCK, 0))
        except TimeoutError:
            raise InputError(
                f"Another job is working in output_dir {folder}. Wait for it, or use another folder."
            ) from None
        except OSError as error:
            raise storage.unwritable(f"output_dir {folder}", error) from None
        yield


def _require_unused(folder: Path) -> None:
    ours = ("batches", "results.csv", "summary.csv", "summary.tex", "comparisons.csv", "config.yaml", "report.html")
    taken = [name for name in ours if (folder / name).exists()]
    taken += [name for name in ("figures", "tensorboard") if any((folder / name).glob("*"))]
    if taken and not (folder / MANIFEST).exists():  # another job may have begun meanwhile
        raise InputError(f"output_dir {folder} holds {', '.join(taken)} but no {MANIFEST}. Use another folder.")


def _identity(study: Study) -> dict[str, Any]:
    """The settings that results depend on. A file counts by its content, so it may move."""
    keys = {f"{group}.{name}": value for group in ("scenario", "search") for name, value in study.config[group].items()}
    keys = {key: value for key, value in (keys | study.sweep).items() if key not in PATH_KEYS or key in study.sweep}
    return {"seed": study.run.seed, "sweep": list(study.sweep)} | keys


def stored_compile_mode(folder: Path) -> bool | None:
    return bool(_read_manifest(folder)[0]["compiled"]) if (folder / MANIFEST).exists() else None


def continued(run: Run) -> Run:
    """The run with the record of the one in its folder, if that holds one that it extends."""
    if not (run.path / MANIFEST).exists():
        return run
    manifest, before = _read_manifest(run.path)
    stored = dataclasses.replace(run, study=before, methods=manifest["methods"])
    old = _identity(before) | {"device": manifest["device_type"], "compile": manifest["compiled"]}
    new = _identity(run.study) | {"device": run.device_type, "compile": run.compiled}
    if old["scenario.kind"] != new["scenario.kind"]:
        old, new = ({"scenario": keys["scenario.kind"]} for keys in (old, new))
    changes = [
        f"{key} was {shown(old.get(key, LATER_KEYS.get(key)))} and is {shown(new[key])}"
        for key in new
        if old.get(key, LATER_KEYS.get(key)) != new[key] and not _came_later(key, old, run.study)
    ]
    digests = [source.for_drops(before.run.drops).digest for source in run.sources]
    if not changes and run.study.run.drops >= before.run.drops and manifest["inputs"] != digests:
        paths = [key for key in PATH_KEYS if key.removeprefix("scenario.") in run.study.config["scenario"]]
        changes.append(f"the content of {' or '.join(paths)} differs")
    if run.study.run.drops < before.run.drops:
        changes.append(f"drops was {before.run.drops} and is {run.study.run.drops}")
    if dropped := [name for name in before.run.solvers if name not in run.study.run.solvers and _ran(stored, name)]:
        changes.append(f"solvers lacks {', '.join(dropped)}")
    if before.run.lower_bound and stored.batches.any_of(BOUND):
        if not run.study.run.lower_bound:
            changes.append("lower_bound was true and is false")
        elif (before.run.bound_effort, run.study.run.bound_effort) == ("high", "normal"):
            changes.append("bound_effort was high and is normal")
    for name, code in run.solver_code.items():
        if manifest["solver_code"].get(name, code) != code and run.batches.any_of(name):
            changes.append(f"the code of {name} differs (to solve with it again, delete batches/*/{name})")
    if changes:
        raise InputError(
            f"output_dir {run.path} holds a run with other settings: {'; '.join(changes)}. A run can only gain"
            " drops, solvers, the bound or its effort. Restore the settings, or use another folder."
        )
    for name, version in run.methods.items():
        if stored.methods.get(name, 1) != version and stored.batches.any_of(name):
            log.warning(
                "%s is now at version %d, and this run has version %d. It is computed again for all drops, so that no"
                " table mixes the two. The old batches stay in the folder.",
                *(name, version, stored.methods.get(name, 1)),
            )
    return dataclasses.replace(run, attempts=manifest["attempts"] + run.attempts)


def _came_later(key: str, old: dict[str, Any], study: Study) -> bool:
    """A run from before this key has a version of `structured` that is computed again anyway."""
    return key == "search.exact_zeros" and key not in old and key not in study.sweep


def _ran(run: Run, name: str) -> bool:
    return any(
        map(run.batches.any_of, {v for point in run.study.points for v in solvers.variants([name], point.search)})
    )


def new_run(
    path: Path, study: Study, sources: list[Source], device_type: str, compiled: bool, attempt: dict[str, Any]
) -> Run:
    code = {name: plugins.fingerprint(name) for name in study.run.solvers if solvers.is_plugin(name)}
    methods = {name: solvers.VERSIONS.get(name, 1) for name in study.run.solvers + [BOUND] * study.run.lower_bound}
    return Run(path, study, sources, device_type, compiled, code, [attempt], methods)


def remove_partial_files(folder: Path) -> None:
    """What a killed job was writing."""
    for pattern in ("", "inputs/", "figures/", "batches/*/*/", "tensorboard/**/"):
        for path in folder.glob(f"{pattern}.*{storage.PARTIAL}"):
            path.unlink(missing_ok=True)
