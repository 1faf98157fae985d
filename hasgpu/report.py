"""Make a run's report again from its stored batches, or with --to a paper's figures and tables. Nothing is solved."""

import argparse

from hasgpu import console
from hasgpu.errors import InputError, shown
from hasgpu.files.storage import as_path
from hasgpu.study.outputs.publish import publish
from hasgpu.study.store import folder


def _labels(given: list[str]) -> dict[str, str]:
    for each in (each for each in given if "=" not in each):
        raise InputError(f"--label is {shown(each)}; it must be SOLVER=TEXT, as in --label has=HAS.")
    return {solver.strip(): text for solver, _, text in (each.partition("=") for each in given)}


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m hasgpu.report", description=__doc__)
    parser.add_argument("run_dir", help="the run's folder")
    parser.add_argument(
        "--to", metavar="DIR", help="a folder for a paper's figures and tables; the run's is left alone"
    )
    parser.add_argument("--solvers", metavar="A,B", help="those to show, in this order; by default all")
    parser.add_argument("--label", action="append", metavar="SOLVER=TEXT", help="as plain text; once for each solver")
    parser.add_argument("--width", type=float, metavar="INCHES", help="of each figure; by default 3.5")
    arguments = parser.parse_args()
    if arguments.to is None and any(getattr(arguments, name) is not None for name in ("solvers", "label", "width")):
        parser.error("--solvers, --label and --width need --to, as the run's own report stays as it is")
    run = folder.open_run(arguments.run_dir)
    if arguments.to is None:
        with folder.locked(run.path):
            return publish(run)

    from hasgpu.study.outputs import paper  # it loads Matplotlib

    solvers = None if arguments.solvers is None else [name.strip() for name in arguments.solvers.strip("[]").split(",")]
    width_in = paper.USUAL_WIDTH_IN if arguments.width is None else arguments.width
    chosen = paper.Chosen(run, solvers, _labels(arguments.label or []), width_in)
    return print(*paper.write(chosen, as_path(arguments.to)), sep="\n")


if __name__ == "__main__":
    with console.command():
        _main()
