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
        choices=("json", "mat", "latex", "npz"),
        help="a row as json (the default) or mat; the whole run as mat or latex (both by default), json or npz",
    )
    parser.add_argument("--solver", help="whose decisions npz holds: by default structured, or else the run's first")
    arguments = parser.parse_args()
    if arguments.format in ("latex", "npz") and arguments.row is not None:
        parser.error(f"--format {arguments.format} takes no --row")
    if arguments.solver is not None and arguments.format != "npz":
        parser.error("--solver is for --format npz")
    run, target = open_run(arguments.run_dir), as_path(arguments.to)
    if arguments.row is not None:
        written = exports.export_row(run, arguments.row, target, as_mat=arguments.format == "mat")
    elif arguments.format == "npz":
        written = exports.export_npz(run, target, arguments.solver)
    elif arguments.format == "json":
        written = exports.export_json(run, target)
    else:
        written = [] if arguments.format == "mat" else exports.export_latex(run, target)
        written += [] if arguments.format == "latex" else exports.export_mat(run, target)
    print(*written, sep="\n")


if __name__ == "__main__":
    with console.command():
        _main()
