"""Export a row of a run's results.csv, or the whole run."""

import argparse

from hasgpu import console
from hasgpu.files.storage import as_path
from hasgpu.study.outputs import exports
from hasgpu.study.store.folder import open_run


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m hasgpu.export", description=__doc__)
    parser.add_argument("run_dir", help="the run's folder")
    parser.add_argument("--to", required=True, metavar="DIR", help="the folder to write to")
    parser.add_argument(
        "--row", type=int, metavar="N", help="row N of results.csv, from 0, as its scenario and decision"
    )
    parser.add_argument(
        "--format",
        choices=("json", "mat", "latex"),
        help="a row as json (the default) or mat; the whole run as mat or latex (both by default), or as json",
    )
    arguments = parser.parse_args()
    if arguments.format == "latex" and arguments.row is not None:
        parser.error("--format latex takes no --row")
    run, target = open_run(arguments.run_dir), as_path(arguments.to)
    if arguments.row is not None:
        written = exports.export_row(run, arguments.row, target, as_mat=arguments.format == "mat")
    elif arguments.format == "json":
        written = exports.export_json(run, target)
    else:
        written = [] if arguments.format == "mat" else exports.export_latex(run, target)
        written += [] if arguments.format == "latex" else exports.export_mat(run, target)
    print(*written, sep="\n")


if __name__ == "__main__":
    with console.command():
        _main()
