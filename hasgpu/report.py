"""Make a run's tables, figures and report.html again from its stored batches, solving nothing."""

import argparse

from hasgpu import console
from hasgpu.study.outputs.publish import publish
from hasgpu.study.store import folder


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m hasgpu.report", description=__doc__)
    parser.add_argument("run_dir", help="the run's folder")
    run = folder.open_run(parser.parse_args().run_dir)
    with folder.locked(run.path):
        publish(run)


if __name__ == "__main__":
    with console.command():
        _main()
