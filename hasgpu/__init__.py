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
        black_box,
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

__version__ = "0.4.0"

__all__ = [
    "Decision",
    "InputError",
    "Outcome",
    "Problem",
    "Scenario",
    "Solution",
    "black_box",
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

    return globals().setdefault(name, getattr(api, name))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
