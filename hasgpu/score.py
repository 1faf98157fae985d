"""Add decisions that were made elsewhere to a run, as one more solver. python -m hasgpu.export writes its drops."""

import argparse

from hasgpu import console
from hasgpu.study.outputs.publish import publish
from hasgpu.study.scoring import add_decisions
from hasgpu.study.store import folder


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m hasgpu.score", description=__doc__)
    parser.add_argument("run_dir", help="the run's folder")
    parser.add_argument("name", help="the solver's name in the tables")
    parser.add_argument("files", nargs="+", help="one for each point, in order: .mat, .npz or JSON")
    arguments = parser.parse_args()
    path = folder.open_run(arguments.run_dir).path
    with folder.locked(path):
        run = folder.open_run(path)  # again, as a job may have changed it before the lock was ours
        publish(add_decisions(run, arguments.name, arguments.files), run.study.run.figures)


if __name__ == "__main__":
    with console.command():
        _main()
