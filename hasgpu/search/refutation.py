"""A test of the bound against the loaded model: it looks for a decision that costs less."""

import logging
from collections.abc import Iterator

import torch

from hasgpu.backend import engines
from hasgpu.backend.engine import CPU
from hasgpu.errors import InputError
from hasgpu.model import drops
from hasgpu.model.outcome import cost_of
from hasgpu.model.probes import TABLE_I, probes
from hasgpu.model.scenario import Scenario
from hasgpu.search import methods, proving
from hasgpu.search.settings import SearchSettings

log = logging.getLogger(__name__)

_RIVALS = "structured", "de"  # the second knows the model through its cost alone
_MOST_S = 1.0  # for each drop's bound
_DROPS = 6  # of each network
_MOST_DEVICES = 12  # on larger networks neither the bound nor a search is close enough to tell much


def _networks() -> Iterator[tuple[str, Scenario]]:
    for deadline_s in ([5.0, 10.0], [0.5, 1.0]):
        keys = TABLE_I | {"devices": 4, "small_cells": 2, "tasks": 3, "deadline_s": deadline_s}
        settings = drops.DropSettings.with_defaults(keys)
        yield f"Table I with deadlines of {deadline_s} s", drops.draw(settings, 0, torch.arange(_DROPS))
    for name, (scenario, _) in probes().items():
        if scenario.devices <= _MOST_DEVICES:
            yield name, scenario[:_DROPS]


def require_none() -> None:
    """Raises InputError if it finds one. Finding none proves nothing."""
    settings = SearchSettings.with_defaults({"time_limit_s": _MOST_S})
    engine = engines.make_engine(CPU, engines.should_compile("auto", True, CPU) and "auto")
    for name, scenario in _networks():
        if methods.BOUND.refusal(scenario._options):
            continue
        log.info("Testing the bound on: %s", name)
        start = proving.start_of(scenario, settings, 0, engine)
        bounds = [
            proof.bound for proof in proving.Searches(scenario, start, settings, False).run_all(1, lambda *_: None)
        ]
        for rival in _RIVALS:
            costs = cost_of(scenario, methods.SOLVERS[rival].run(scenario, settings, 0, engine).decision).tolist()
            for drop, (least, cost) in enumerate(zip(bounds, costs, strict=True)):
                if least > cost:
                    raise InputError(
                        f"The bound is false under this model, which is therefore not recorded. On the test network"
                        f" '{name}', drop {drop}, it is {least:.9g} J, and {rival} finds a decision of {cost:.9g} J."
                        " Carry your edit through hasgpu/search/bound/."
                    )
