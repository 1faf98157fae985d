"""Computation offloading in ultra-dense edge networks.

The names here are the public interface. Everything in a submodule may change.
"""

from typing import TYPE_CHECKING, Any

from hasgpu.errors import InputError

if TYPE_CHECKING:
    from hasgpu.api import (
        Decision,
        Outcome,
        Problem,
        Scenario,
        Solution,
        allocate,
        black_box,
        cost,
        draw_scenarios,
        evaluate,
        load_decision,
        load_scenario,
        lower_bound,
        population_fitness,
        random_uniform,
        save_decision,
        save_scenario,
        solve,
    )
    from hasgpu.study.outputs.dataset import Dataset

__version__ = "0.4.0"

__all__ = [
    "Dataset",
    "Decision",
    "InputError",
    "Outcome",
    "Problem",
    "Scenario",
    "Solution",
    "allocate",
    "black_box",
    "cost",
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


def __getattr__(name: str) -> Any:
    """On first use, so that a command can speak before torch has loaded."""
    if name not in __all__:
        raise AttributeError(f"module 'hasgpu' has no attribute {name!r}")
    from hasgpu import api

    if name == "Dataset":  # apart, as it loads all that reads a run
        from hasgpu.study.outputs.dataset import Dataset

        return Dataset
    return globals().setdefault(name, getattr(api, name))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
