"""Evaluate eq. 1-17 for a scenario and a decision, and say which of C1-C10 fail."""

import argparse
import json

from hasgpu import console, load_decision, load_scenario
from hasgpu.errors import naming
from hasgpu.model.constraints import warn_of_shares
from hasgpu.study.outputs.audit import as_text, audit


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m hasgpu.check", description=__doc__)
    parser.add_argument("scenario", help="a hasgpu-scenario file, of any version")
    parser.add_argument("decision", help="a hasgpu-decision file, of any version")
    parser.add_argument("--json", action="store_true", help="print JSON in place of tables")
    arguments = parser.parse_args()
    scenario, decision = load_scenario(arguments.scenario), load_decision(arguments.decision)
    with naming(arguments.decision):
        findings = audit(scenario, decision)
    warn_of_shares(arguments.decision, scenario, decision)
    print(json.dumps(findings, indent=1) if arguments.json else as_text(findings))


if __name__ == "__main__":
    with console.command():
        _main()
