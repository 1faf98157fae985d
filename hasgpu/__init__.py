"""Computation offloading in ultra-dense edge networks.

The names here are the public interface. Everything in a submodule may change.
"""

from hasgpu.api import draw_scenarios, evaluate, lower_bound, population_fitness, random_uniform, solve
from hasgpu.errors import InputError
from hasgpu.files.documents import load_decision, load_scenario, save_decision, save_scenario
from hasgpu.model.decision import Decision
from hasgpu.model.outcome import Outcome
from hasgpu.model.scenario import Scenario
from hasgpu.search.solvers import Solution

__version__ = "0.1.0"

__all__ = [
    "Decision",
    "InputError",
    "Outcome",
    "Scenario",
    "Solution",
    "draw_scenarios",
    "evaluate",
    "load_decision",
    "load_scenario",
    "lower_bound",
    "population_fitness",
    "random_uniform",
    "save_decision",
    "save_scenario",
    "solve",
]
