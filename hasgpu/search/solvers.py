"""Every solver by name."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from hasgpu.backend.engine import CPU, Engine
from hasgpu.errors import InputError, shown
from hasgpu.model.decision import Decision
from hasgpu.model.scenario import Scenario
from hasgpu.search import baselines, plugins
from hasgpu.search.flat import black_box
from hasgpu.search.has import hierarchy
from hasgpu.search.history import EVALUATIONS, METRICS
from hasgpu.search.plugins import OwnSolver
from hasgpu.search.settings import BAND_SHARE, SearchSettings
from hasgpu.search.stock import de, greedy, gwo, population, pso, uniform, woa
from hasgpu.search.structured.solver import structured

Search = Callable[..., tuple[Decision, Tensor]]
STOCK: dict[str, Search] = {
    "random": uniform.random,
    "greedy": greedy.greedy,
    "pso": pso.pso,
    "de": de.de,
    "woa": woa.woa,
    "gwo": gwo.gwo,
}
SEARCHES: dict[str, Search] = {"has": hierarchy.has, "hgp": hierarchy.hgp, "structured": structured} | STOCK
OWN, BLACK_BOX = "own solver", "black box"  # the two kinds that users write
BOUND, CERTIFICATE = "lower_bound", "certificate"  # stand beside the solvers' names; the second is at high effort

# Raise one whenever a method's results change by more than rounding. All others, and users' solvers, are at 1.
VERSIONS = {"structured": 5, BOUND: 5}
BOUND_UNDER_AN_EDIT = (
    "The lower bound holds for the released equations alone, so there is none. To have one, undo the edit, or derive"
    " it again as docs/changing-the-model.md says."
)
STRUCTURED_UNDER_AN_EDIT = (
    "structured was designed for the released equations: its decisions are scored by yours, and may be far from their"
    " optimum, so compare it with has."
)
_LEAST_POPULATION = {"de": de.LEAST_POPULATION, "gwo": gwo.LEAST_POPULATION}
_MOST_REHEARSED = 300  # devices: with more, one eager pass takes longer than compiling side by side saves


@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """What a solver returns."""

    decision: Decision
    history: dict[str, Tensor]  # [drop, iteration] for each metric; empty where nothing iterates


def is_plugin(name: str) -> bool:
    return "." in name and all(part.isidentifier() for part in name.split("."))


def _cm_share(name: str) -> float | None:
    try:
        share = float(name.removeprefix("cm-"))
    except ValueError:
        return None
    return share if name.startswith("cm-") and BAND_SHARE.accepts(share) else None


def is_built_in(name: object) -> bool:
    return isinstance(name, str) and bool(name in (*SEARCHES, "cmt", "cm") or _cm_share(name))


def find(solver: Any, settings: SearchSettings, options: Mapping[str, Any]) -> str | OwnSolver:
    """A name of ours as it is, or a user's function with its options. It raises InputError if these do not fit."""
    if callable(solver) or (isinstance(solver, str) and is_plugin(solver)):
        return plugins.own_solver(solver, options)
    if not is_built_in(solver):
        raise InputError(
            f"solvers: {shown(solver)} is not a solver. Use {', '.join(SEARCHES)}, cmt, cm, cm at one lambda such as"
            " cm-0.5, or your own as module.function."
        )
    if options:
        raise InputError(f"options are for solvers of your own. {solver} has its settings among the search keys.")
    if settings.population < _LEAST_POPULATION.get(solver, 0):
        raise InputError(f"search.population is {settings.population}; {solver} needs {_LEAST_POPULATION[solver]}.")
    return str(solver)


def kind_of(solver: str | OwnSolver) -> str:
    """For estimates of time and memory: one of the two kinds that users write, or else the name."""
    if isinstance(solver, str) and not is_plugin(solver):
        return solver
    function = plugins.load(solver) if isinstance(solver, str) else solver.function
    return BLACK_BOX if plugins.is_black_box(function) else OWN


def variants(names: list[str], settings: SearchSettings) -> list[str]:
    """The names in results.csv: cm stands for one curve at each of its shares, unless lambda is pinned."""

    def spelled(name: str) -> list[str]:
        shares = settings.cm_band_shares if name == "cm" else [share] if (share := _cm_share(name)) else []
        if shares and settings.macro_band_share is not None:
            return ["cm"]
        return [f"cm-{float(share)!r}".removesuffix(".0") for share in shares] or [name]

    return list(dict.fromkeys(variant for name in names for variant in spelled(name)))


def _run_search(
    name: str, scenario: Scenario, settings: SearchSettings, seed: int, engine: Engine, start: Decision | None
) -> Solution:
    on_the_host, starts = scenario.to(CPU), [] if start is None else [start.to(CPU)]

    def search(own: Engine) -> tuple[Decision, Tensor]:
        return SEARCHES[name](on_the_host, settings, seed, own, *starts)

    def rehearse(rehearsal: Engine) -> None:
        if scenario.devices <= _MOST_REHEARSED:
            SEARCHES[name](on_the_host[0], settings, seed, rehearsal)

    decision, metrics = engine.solve(search, rehearse)
    history = dict(zip(METRICS, metrics.to(scenario.gain.device).unbind(1), strict=True))
    if name in STOCK:
        counts = (greedy if name == "greedy" else population).evaluations(scenario, settings)
        history[EVALUATIONS] = counts.to(scenario.gain).repeat(len(scenario), 1)
    return Solution(decision.to(scenario.gain.device), history)


def run_solver(
    solver: str | OwnSolver,
    scenario: Scenario,
    settings: SearchSettings,
    seed: int,
    engine: Engine,
    start: Decision | None = None,
) -> Solution:
    """The decision is in float64, on the device that the scenario is on."""
    pinned = settings.macro_band_share
    if isinstance(solver, OwnSolver) and plugins.is_black_box(solver.function):
        return Solution(*black_box.run(solver, scenario, settings, seed, "auto" if engine.compiles else False))
    if isinstance(solver, OwnSolver):
        return Solution(plugins.run(solver, scenario, seed, pinned, engine.hardware), {})
    if solver in SEARCHES:
        return _run_search(solver, scenario, settings, seed, engine, start)
    policy = baselines.cmt if solver == "cmt" else baselines.cm
    return Solution(policy(scenario, (_cm_share(solver) or 1.0) if pinned is None else pinned), {})
