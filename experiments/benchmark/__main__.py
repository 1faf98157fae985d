"""python -m experiments.benchmark: speed, growth, quality and memory. It needs Linux."""

import importlib.metadata
from pathlib import Path

from experiments.benchmark import (
    allocated,
    card,
    commands,
    flat,
    learning,
    objectives,
    parts,
    quality,
    radios,
    scip,
    spaces,
    wide,
)
from experiments.options import from_command_line
from experiments.wide.space import FIRST_SEED
from hasgpu import InputError, console
from hasgpu.backend.system import hardware, resources
from hasgpu.files import storage
from hasgpu.settings import one_of, whole

# A child's peak memory starts at its parent's, so that part goes first, while this process is small.
_PARTS = {
    "memory": parts.memory,
    "against": commands.against,
    "peers": parts.peers,
    "flat": flat.flat,
    "fairness": flat.fairness,
    "compiling": card.compiling,
    "card": card.card,
    "sweep": commands.sweep,
    "growth": parts.growth,
    "radios": radios.radios,
    "quality": quality.quality,
    "wide": spaces.of_the_wide_space,
    "usual": spaces.of_the_usual_space,
    "plausible": spaces.of_the_plausible_space,
    "tiny": spaces.tiny,
    "limit": spaces.limit,
    "scip": scip.scip,
    "hard": wide.hard,
    "objectives": objectives.objectives,
    "exact": allocated.exact,
    "allocated": allocated.on_the_spaces,
    "speeds": allocated.of_has,
    "gradients": learning.gradients,
    "allocate": learning.allocate,
    "labels": learning.labels,
    "epoch": learning.epoch,
    "size": parts.size,
}
_LIBRARIES = {"peers": ("evosax", "jax", "evox", "evotorch", "pymoo"), "fairness": ("scipy", "pymoo", "mealpy")}
_LIBRARIES["scip"] = ("pyscipopt",)


def _main() -> None:
    options = from_command_line(parts.Options)
    options.parts = options.parts or list(_PARTS)
    for part in options.parts:
        one_of(*_PARTS).check("parts", part)
    for reference in options.references:
        one_of(*wide.REFERENCES).check("references", reference)
    one_of(*FIRST_SEED).check("seeds", options.seeds)
    smallest = {"drops": 1, "iterations": 4, "repeats": 1, "fresh_drops": 0, "networks": 1, "other_seeds": 1}
    for key, least in smallest.items():
        whole(least, 100_000).check(key, getattr(options, key))
    try:
        libraries = dict.fromkeys(["torch", *(name for part in options.parts for name in _LIBRARIES.get(part, ()))])
        versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in libraries)
    except importlib.metadata.PackageNotFoundError as error:
        raise InputError(f"{error.name} is not installed. Use make benchmark, which installs it.") from None
    processor = f"{hardware.describe(hardware.choose_device(options.device))}, {resources.cores()} cores"
    page = [f"# Benchmark\n\n{processor}; {versions}.\n{options}"]
    path = Path(options.output_dir, "benchmark.md")
    storage.write(path, page[0])
    for part in (part for part in _PARTS if part in options.parts):
        page.append(f"## {part}\n\n{_PARTS[part](options)}")
        storage.write(path, "\n\n".join(page) + "\n")
    print(*page, f"Saved in {path.parent}", sep="\n\n")


if __name__ == "__main__":
    with console.command():
        _main()
