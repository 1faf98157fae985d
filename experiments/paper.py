"""python -m experiments.paper: every figure of the paper, and a verdict on each of its claims."""

import dataclasses
import shlex
from pathlib import Path

import pandas as pd
from tabulate import tabulate

from experiments import claims, variants
from experiments.options import from_command_line, study_with
from hasgpu import console
from hasgpu.files import storage
from hasgpu.settings import whole
from hasgpu.study.execution.runner import run_study

_PLOTS = ("station_energy", "energy", "support_ratio")
FIGURES = {
    **{f"fig{3 + n}": f"density/figures/{plot}_vs_devices" for n, plot in enumerate(_PLOTS)},
    **{f"fig{6 + n}": f"power/figures/{plot}_vs_max_power_dbm" for n, plot in enumerate(_PLOTS)},
    "fig9": "convergence/figures/convergence_ga",
    "fig10": "convergence/figures/convergence_pso",
    **{f"lambda_{plot}": f"partition/figures/{plot}_vs_macro_band_share" for plot in _PLOTS},
}


@dataclasses.dataclass
class Options:
    device: str = "auto"
    compile: bool = True
    seed: int = 0
    drops: int = 64
    variant_drops: int = 256
    iterations: int = 500
    output_dir: str = "outputs/paper"


def _sweep(name: str, options: Options) -> pd.DataFrame:
    """In this process, which has torch loaded."""
    overrides = [f"+sweep={name}", "solvers=[has,hgp,cmt,cm]", "lower_bound=false"]
    overrides += [f"{key}={getattr(options, key)}" for key in ("device", "compile", "seed", "drops")]
    overrides += [f"search.{phase}_iterations={options.iterations}" for phase in ("ga", "pso")]
    study = study_with(*overrides, output_dir=str(Path(options.output_dir, name)))
    run_study(study, shlex.join(["python", "-m", "hasgpu.run", *overrides]), "the same command")
    return pd.read_csv(Path(study.run.output_dir, "results.csv"))


def _main() -> None:
    options = from_command_line(Options)
    for key in ("drops", "variant_drops", "iterations"):
        whole(2, 1_000_000).check(key, getattr(options, key))
    folder = Path(options.output_dir)
    results = {name: _sweep(name, options) for name in ("density", "power", "partition", "convergence")}
    for name, source in FIGURES.items():
        for suffix in ("png", "pdf"):
            storage.write(folder / "figures" / f"{name}.{suffix}", (folder / f"{source}.{suffix}").read_bytes())

    costs = variants.solve_all(
        options.variant_drops, options.seed, options.iterations, device=options.device, compile=options.compile
    )
    verdicts = claims.judge(results["density"], results["power"], costs)
    storage.write(folder / "variants.csv", pd.DataFrame(costs).to_csv(index_label="drop"))
    storage.write(folder / "claims.csv", verdicts.to_csv(index=False))
    tables = {
        "Claims": verdicts.drop(columns="numbers"),
        "Variants": variants.against_has(costs),
        "Reference": variants.against_reference(costs),
    }
    page = "\n\n".join(
        f"## {title}\n\n{tabulate(table.values.tolist(), list(table), 'github', disable_numparse=True)}"
        for title, table in tables.items()
    )
    storage.write(folder / "claims.md", page + "\n")
    print(f"\n{page}\n\nIn {folder}: figures/, claims.md, claims.csv, variants.csv, and a folder for each sweep")


if __name__ == "__main__":
    with console.command():
        _main()
