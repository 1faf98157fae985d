"""A run's folder, and the record of what the run is."""

import contextlib
import dataclasses
import functools
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import yaml

from hasgpu.backend.system import locks
from hasgpu.errors import InputError, naming, shown
from hasgpu.files import documents, storage, tensors
from hasgpu.messages import warn
from hasgpu.model import identity
from hasgpu.model.identity import Identity
from hasgpu.search import budget, methods, plugins
from hasgpu.search.method import EVERY_OPTION, Method
from hasgpu.study.config import SOLVER_NAME, Study, stored_study
from hasgpu.study.sources import Source, source_of
from hasgpu.study.store import following
from hasgpu.study.store.batches import BOUND, START, STRUCTURED, Batches, Job, scored_folder

FORMAT = "hasgpu-run/1"
MANIFEST = "run.json"
TABLES = ("results.csv", "summary.csv", "summary.tex", "comparisons.csv", "ranking.csv", "ranking.tex")
DATA = ("timings.csv", "convergence.csv")  # no copies are kept of these
_LOCK = ".lock"
RECORD = ("device_type", "compiled", "solver_code", "attempts", "methods", "scored", "solver_parts")


@dataclasses.dataclass
class Run:
    path: Path
    study: Study
    sources: list[Source]
    device_type: str
    compiled: bool
    solver_code: dict[str, str]  # a digest of the text of each solver that a user wrote
    attempts: list[dict[str, Any]]  # for each start: the command, versions, hardware and timings
    methods: dict[str, int]  # the version of each solver and of the bound; 1 if it is not there
    scored: dict[str, int]  # the solvers whose decisions were made elsewhere, each with the number of its folder
    solver_parts: dict[str, dict[str, str]]  # of each solver that a user wrote: see following.py
    model: Identity

    @property
    def batches(self) -> Batches:
        renamed = {name: f"{name}@{version}" for name, version in self.methods.items() if version > 1}
        renamed |= {name: scored_folder(number) for name, number in self.scored.items()}
        if self.study.run.bound_effort == "high":
            renamed[BOUND] = f"{methods.CERTIFICATE.name}@{self.methods.get(BOUND, 1)}"
        return Batches(self.path, renamed | {START: f"{START}@{methods.START.version}"})

    def method(self, point: int, job: str) -> Method:
        """It imports a user's solver, which a stored run otherwise does without."""
        if job == BOUND:
            return methods.BOUNDS[self.study.run.bound_effort]
        if job == STRUCTURED and self.device_type == "cuda":  # there the card's part is a job of its own
            return dataclasses.replace(methods.STRUCTURED, uses_a_card=False, kernels=None)
        return methods.START if job == START else self.study.points[point].solver(job)

    def shares_the_bound(self, point: int) -> bool:
        """Whether `structured`'s jobs store the bound too, as it comes from the same search."""
        is_that_search = self.study.run.bound_effort == "normal" and self.methods.get(BOUND) == methods.BOUND.version
        is_that_search &= self.study.points[point].is_exact_for(STRUCTURED)
        return is_that_search and {STRUCTURED, BOUND} <= set(self.jobs_at(point))

    def awaits_a_start(self, point: int, job: str) -> bool:
        """Whether its search goes on from what the card has stored, which is planned for the gains that solvers see."""
        has_that_start = job == STRUCTURED or (job == BOUND and self.study.points[point].is_exact_for(STRUCTURED))
        return self.device_type == "cuda" and has_that_start

    @functools.cached_property
    def _seconds_per_drop(self) -> Callable[[int, str], float]:
        def estimate(point: int, job: str) -> float:
            size, search = self.sources[point].size, self.study.points[point].search_of(job)
            return budget.seconds_per_drop(self.method(point, job), size, search, self.compiled)

        return functools.cache(estimate)

    def estimated_s(self, job: Job) -> float:
        """On one core."""
        return (job.stop - job.start) * self._seconds_per_drop(job.point, job.solver)

    def refusal(self, point: int, method: Method) -> str | None:
        """Why the method is not for this point's scenarios, if it is not."""
        if method.covers == EVERY_OPTION:
            return None
        return method.refusal(self.sources[point].draw(self.study.run.seed, 0, 1)._options)

    def _computed_at(self, point: int) -> list[str]:
        return methods.spelled_out(self.study.run.solvers, self.study.points[point].search)

    def solvers_at(self, point: int) -> list[str]:
        return [*self._computed_at(point), *self.scored]

    @property
    def edit(self) -> str | None:
        """How the run's equations differ from the released ones, if they do."""
        return identity.edit_of(self.model.equations)

    def require_the_loaded_drops(self) -> None:
        if identity.differences(self.model.drops, identity.loaded().drops):
            raise InputError(f"{self.path} was made with other drops than hasgpu/model draws now. Go back to those.")

    def jobs_at(self, point: int) -> list[str]:
        with_bound = self.study.run.lower_bound and not self.edit and not self.refusal(point, methods.BOUND)
        return self._computed_at(point) + ([BOUND] if with_bound else [])

    def save(self) -> None:
        manifest = {"format": FORMAT, "config": self.study.config, "inputs": [source.digest for source in self.sources]}
        manifest |= {name: getattr(self, name) for name in RECORD} | {"model": self.model._asdict()}
        for digest, inputs in {source.digest: source.inputs for source in self.sources if source.inputs}.items():
            if tensors.load(_inputs_path(self.path, digest)) is None:
                tensors.save(_inputs_path(self.path, digest), inputs)
        storage.write(self.path / MANIFEST, json.dumps(manifest, indent=1) + "\n")
        storage.write(self.path / "config.yaml", yaml.safe_dump(self.study.config, sort_keys=False, allow_unicode=True))


def _inputs_path(folder: Path, digest: str) -> Path:
    return folder / "inputs" / f"{digest}.safetensors"


def _are_numbers(checksums: object) -> bool:
    return isinstance(checksums, dict) and bool(checksums) and all(type(each) is float for each in checksums.values())


def read_manifest(folder: Path) -> tuple[dict[str, Any], Study]:
    if not (folder / MANIFEST).is_file():
        raise InputError(f"{folder} is not a run's folder: it has no {MANIFEST}.")
    in_older_runs = {"methods": {}, "scored": {}, "solver_parts": {}, "model": identity.released()._asdict()}
    manifest: dict[str, Any] = in_older_runs | documents.read_document(folder / MANIFEST, FORMAT)
    kinds = {
        "config": dict,
        "inputs": list,
        "device_type": str,
        "compiled": bool,
        "solver_code": dict,
        "attempts": list,
        "methods": dict,
        "scored": dict,
        "solver_parts": dict,
        "model": dict,
    }
    with naming(f"{folder / MANIFEST} is damaged"):
        for name, kind in kinds.items():
            if not isinstance(manifest.get(name), kind):
                raise InputError(f"{name} is {shown(manifest.get(name))}. Restore the file, or use another folder.")
        study = stored_study(manifest["config"])
        sound = all(isinstance(digest, str) and (digest.isalnum() or not digest) for digest in manifest["inputs"])
        sound &= all(isinstance(attempt, dict) for attempt in manifest["attempts"])
        sound &= all(type(version) is int for version in manifest["methods"].values())
        sound &= all(SOLVER_NAME.accepts(name) and type(number) is int for name, number in manifest["scored"].items())
        sound &= all(isinstance(parts, dict) for parts in manifest["solver_parts"].values())
        sound &= set(manifest["model"]) == set(Identity._fields) and all(map(_are_numbers, manifest["model"].values()))
        if not sound or len(manifest["inputs"]) != len(study.points):
            raise InputError(
                "its inputs, attempts, methods or model do not fit its config. Restore the file, or use another folder."
            )
    return manifest, study


def open_run(path: storage.PathLike) -> Run:
    """A stored run. It needs none of the files or solvers that it was made from."""
    folder = storage.as_path(path)
    manifest, study = read_manifest(folder)
    inputs = {digest: tensors.load(_inputs_path(folder, digest)) for digest in set(manifest["inputs"]) - {""}}
    for digest in (digest for digest, content in inputs.items() if content is None):
        raise InputError(
            f"{_inputs_path(folder, digest)} is absent or damaged. Repeat the run's command to restore it."
        )
    sources = [
        source_of(p.scenario, inputs.get(d) or {}) for p, d in zip(study.points, manifest["inputs"], strict=True)
    ]
    return Run(
        folder, study, sources, **{name: manifest[name] for name in RECORD}, model=identity.of_a_run(manifest["model"])
    )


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
    ours = ("batches", *TABLES, *DATA, "config.yaml", "report.html")
    taken = [name for name in ours if (folder / name).exists()]
    taken += [name for name in ("figures", "tensorboard") if any((folder / name).glob("*"))]
    if taken and not (folder / MANIFEST).exists():  # another job may have begun meanwhile
        raise InputError(f"output_dir {folder} holds {', '.join(taken)} but no {MANIFEST}. Use another folder.")


def stored_compile_mode(folder: Path) -> bool | None:
    return bool(read_manifest(folder)[0]["compiled"]) if (folder / MANIFEST).exists() else None


def _parts_of(name: str, function: Callable[..., Any], study: Study) -> dict[str, str]:
    parts, lost = following.follow(function, (point.options_of(name) for point in study.points))
    if lost:
        warn(
            f"{name} has {' and '.join(lost)}, in which a change would go unnoticed when this run is resumed or"
            f" extended. After such a change, add 'recompute=[{name}]'."
        )
    return parts


def new_run(
    path: Path, study: Study, sources: list[Source], device_type: str, compiled: bool, attempt: dict[str, Any]
) -> Run:
    functions = {name: study.points[0].variant(name).solver for name in study.run.solvers}
    own = {name: plugins.load(function) for name, function in functions.items() if plugins.is_plugin(function)}
    code = {name: following.own_text(function) for name, function in own.items()}
    parts = {name: _parts_of(name, function, study) for name, function in own.items()}
    versions = {name: study.points[0].solver(name).version for name in study.run.solvers}
    if study.run.lower_bound:
        versions[BOUND] = methods.BOUND.version
    return Run(path, study, sources, device_type, compiled, code, [attempt], versions, {}, parts, identity.loaded())


def remove_partial_files(folder: Path) -> None:
    """What a killed job was writing."""
    for pattern in ("", "inputs/", "figures/", "batches/*/*/", "replaced/*/", "tensorboard/**/"):
        for path in folder.glob(f"{pattern}.*{storage.PARTIAL}"):
            path.unlink(missing_ok=True)
