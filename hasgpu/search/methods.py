"""Every method's record, and how a name finds it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from hasgpu.errors import InputError, shown
from hasgpu.search import baselines, costs, plugins, running
from hasgpu.search.has import genetic, hierarchy, swarm
from hasgpu.search.method import EVERY_OPTION, Cost, Method, Solver
from hasgpu.search.settings import BAND_SHARE, COMMON_KEYS, FLAT_KEYS, SearchSettings
from hasgpu.search.stock import de, greedy, gwo, population, pso, uniform, woa
from hasgpu.search.structured.solver import structured

_THE_FIELDS_OWN = "server_cpu=allocated", "device_cpu=allocated", "access=dedicated", "power=fixed"
_OF_HAS = COMMON_KEYS | {"population", "ga_iterations", "theta", *genetic.Rules._fields, *swarm.Rules._fields}
_OF_HGP = COMMON_KEYS | {"population", "ga_iterations", "pso_iterations", "tournament_size", "theta"}
_OF_HGP |= {"hgp_crossover", "hgp_mutation", "inertia_max", "inertia_min", "self_learning", "social_learning"}

HAS = Solver(
    name="has",
    run=running.of_a_search(hierarchy.has),
    reads=_OF_HAS,
    covers=EVERY_OPTION,
    cost=costs.of_has(in_a_ga_iteration=2),
    kernels=costs.HAS_KERNELS,
    evaluations=lambda settings: hierarchy.evaluations(settings, is_guided=settings.guided_mutation),
)
HGP = Solver(
    name="hgp",
    run=running.of_a_search(hierarchy.hgp),
    reads=_OF_HGP,
    covers=EVERY_OPTION,
    cost=costs.of_has(in_a_ga_iteration=1.4),
    kernels=costs.HAS_KERNELS,
    evaluations=lambda settings: hierarchy.evaluations(settings, is_guided=False),
)
STRUCTURED = Solver(
    name="structured",
    run=running.of_a_search(structured),
    reads=COMMON_KEYS | {"effort", "gap", "time_limit_s", "exact_zeros", "theta"},
    version=7,
    covers=frozenset({"antennas", "access=noma", "latency_weight", "offloading=whole", *_THE_FIELDS_OWN}),
    under_an_edit="structured was designed for the released equations: its decisions are scored by yours, and may be"
    " far from their optimum, so compare it with has.",
    cost=costs.STRUCTURED,
    kernels=costs.STRUCTURED_KERNELS,
    takes_a_start=True,
    proves=True,
)
START = dataclasses.replace(STRUCTURED, name="structured-start", cost=costs.START, proves=False)
BOUND = Method(
    name="lower_bound",
    version=8,
    covers=frozenset({"antennas", "access=noma", "latency_weight", "offloading=whole", *_THE_FIELDS_OWN}),
    under_an_edit="The lower bound holds for the released equations alone, so there is none. To have one, undo the"
    " edit, or derive it again as docs/changing-the-model.md says.",
    cost=costs.STRUCTURED,
    uses_a_card=False,
)
CERTIFICATE = dataclasses.replace(BOUND, name="certificate", cost=costs.CERTIFICATE, one_drop_at_a_time=True)
BOUNDS = {"normal": BOUND, "high": CERTIFICATE}  # by effort


def _stock(
    name: str,
    search: running.Search,
    own_keys: tuple[str, ...],
    evaluations: Callable[..., Any] = population.evaluations,
    cost: Cost = costs.STOCK,
    least_population: int = 0,
) -> Solver:
    return Solver(
        name=name,
        run=running.of_a_search(search, evaluations),
        reads=FLAT_KEYS.union(own_keys),
        covers=EVERY_OPTION,
        cost=cost,
        kernels=costs.stock_kernels(name),
        least_population=least_population,
        is_stock=True,
    )


def _policy(name: str, policy: Callable[..., Any], macro_band_share: float = 1.0) -> Solver:
    return Solver(name=name, run=running.of_a_policy(policy, macro_band_share), covers=EVERY_OPTION, cost=costs.POLICY)


_SOLVERS = [
    HAS,
    HGP,
    STRUCTURED,
    _stock("random", uniform.random, ("population",)),
    _stock("greedy", greedy.greedy, ("greedy_band_shares",), greedy.evaluations, costs.GREEDY),
    _stock("pso", pso.pso, ("population", *pso.Rules._fields)),
    _stock("de", de.de, ("population", *de.Rules._fields), least_population=de.LEAST_POPULATION),
    _stock("woa", woa.woa, ("population", *woa.Rules._fields)),
    _stock("gwo", gwo.gwo, ("population", *gwo.Rules._fields), least_population=gwo.LEAST_POPULATION),
    _policy("cmt", baselines.cmt),
    CM := _policy("cm", baselines.cm),
]
SOLVERS = {solver.name: solver for solver in _SOLVERS}
SEARCHES = {solver.name: solver for solver in _SOLVERS if solver.kernels}


def _cm_share(name: str) -> float | None:
    try:
        share = float(name.removeprefix("cm-"))
    except ValueError:
        return None
    return share if name.startswith("cm-") and BAND_SHARE.accepts(share) else None


def built_in(name: str) -> Solver | None:
    return _policy(name, baselines.cm, share) if (share := _cm_share(name)) else SOLVERS.get(name)


def is_taken(name: str) -> bool:
    """Whether a method of ours has this name, in any case of its letters."""
    return built_in(name.lower()) is not None or name.lower() in (START.name, *(each.name for each in BOUNDS.values()))


def _users(own: plugins.OwnSolver) -> Solver:
    common: dict[str, Any] = {"name": own.name, "covers": EVERY_OPTION, "is_users": True}
    if plugins.is_black_box(own.function):
        flat: dict[str, Any] = {"kernels": costs.FLAT_KERNELS, "uses_a_card": False, "one_drop_at_a_time": True}
        return Solver(run=running.of_a_black_box(own), reads=FLAT_KEYS, cost=costs.BLACK_BOX, **flat, **common)
    return Solver(run=running.of_a_solver_for_batches(own), cost=costs.FOR_BATCHES, **common)


def find(solver: Any, settings: SearchSettings, options: Mapping[str, Any]) -> Solver:
    """By a name, or for a user's function with its options. It raises InputError if these do not fit."""
    if callable(solver) or (isinstance(solver, str) and plugins.is_plugin(solver)):
        return _users(plugins.own_solver(solver, options))
    if not isinstance(solver, str) or (found := built_in(solver)) is None:
        raise InputError(
            f"solvers: {shown(solver)} is not a solver. Use {', '.join(SOLVERS)}, cm at one lambda such as cm-0.5, or"
            " your own as module.function."
        )
    if options:
        raise InputError(f"options are for solvers of your own. {solver} has its settings among the search keys.")
    if settings.population < found.least_population:
        raise InputError(f"search.population is {settings.population}; {solver} needs {found.least_population}.")
    return found


def spelled_out(names: list[str], settings: SearchSettings) -> list[str]:
    """The names in results.csv: cm stands for one curve at each of its shares, unless lambda is pinned."""

    def spelled(name: str) -> list[str]:
        shares = settings.cm_band_shares if name == CM.name else [share] if (share := _cm_share(name)) else []
        if shares and settings.macro_band_share is not None:
            return [CM.name]
        return [f"cm-{float(share)!r}".removesuffix(".0") for share in shares] or [name]

    return list(dict.fromkeys(each for name in names for each in spelled(name)))
