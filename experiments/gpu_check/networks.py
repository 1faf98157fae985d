"""Networks on which the solvers between them call every kernel."""

import dataclasses
from typing import Any

import torch

import hasgpu
from hasgpu.backend.compiler import tracing
from hasgpu.backend.compiler.program import Program
from hasgpu.backend.engine import Rehearsal
from hasgpu.model.fitness import clipped_fitness
from hasgpu.model.network import to_genes, to_network
from hasgpu.search.methods import SEARCHES
from hasgpu.search.settings import SearchSettings


def networks() -> dict[str, hasgpu.Scenario]:
    """Each runs code of its own. They are hard enough for `structured` to use every step."""
    sizes: dict[str, Any] = {"devices": 6, "small_cells": 4, "deadline_s": [0.5, 1.0]}
    paper = hasgpu.draw_scenarios(2, **sizes)
    return {
        "the paper's radio": paper,
        "antennas": hasgpu.draw_scenarios(2, macro_antennas=8, small_cell_antennas=3, **sizes),
        "NOMA": hasgpu.draw_scenarios(2, access="noma", **sizes),
        "blocked links": dataclasses.replace(paper, gain=paper.gain * (paper.gain > paper.gain.quantile(0.3))),
        "a weight on latency": hasgpu.draw_scenarios(2, latency_weight=[0.1, 1], **sizes),
        "whole tasks": hasgpu.draw_scenarios(2, offloading="whole", **sizes),
        "both under NOMA": hasgpu.draw_scenarios(
            2, latency_weight=[0.1, 1], offloading="whole", access="noma", **sizes
        ),
        "allocated": hasgpu.draw_scenarios(
            2, server_cpu="allocated", device_cpu="allocated", access="dedicated", power="fixed", **sizes
        ),
    }


def programs(scenarios: dict[str, hasgpu.Scenario]) -> list[tuple[str, Program]]:
    """Of every solver with its default settings, each with the first network that needs it."""
    found: dict[str, tuple[str, Program]] = {}
    for name, scenario in scenarios.items():
        rehearsal = Rehearsal()
        for solver in SEARCHES.values():
            solver.run(scenario, SearchSettings.with_defaults({}), 0, rehearsal)
        genes = to_genes(hasgpu.solve(scenario, "cm").decision, torch.float32, rehearsal.hardware)
        rehearsal.call(clipped_fitness, to_network(scenario, torch.float32, rehearsal.hardware), genes)
        for program in (tracing.trace(signature).program for signature in rehearsal.calls):
            found.setdefault(program.digest, (name, program))
    return list(found.values())
