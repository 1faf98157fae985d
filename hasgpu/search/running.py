"""Each kind of solver, under the one signature of method.Run."""

from collections.abc import Callable

from torch import Tensor

from hasgpu.backend.engine import CPU, Engine
from hasgpu.model.decision import Decision
from hasgpu.model.scenario import Scenario
from hasgpu.search import plugins
from hasgpu.search.flat import black_box
from hasgpu.search.history import EVALUATIONS, METRICS
from hasgpu.search.method import Run, Solution
from hasgpu.search.plugins import OwnSolver
from hasgpu.search.settings import SearchSettings
from hasgpu.search.speeds import with_best_speeds

Search = Callable[..., tuple[Decision, Tensor]]  # (scenario, settings, seed, engine), and perhaps start=

_MOST_REHEARSED = 300  # devices: with more, one eager pass takes longer than compiling side by side saves


def of_a_search(search: Search, evaluations: Callable[[Scenario, SearchSettings], Tensor] | None = None) -> Run:
    """`evaluations` says how many it has made by each iteration."""

    def run(
        scenario: Scenario, settings: SearchSettings, seed: int, engine: Engine, start: Decision | None = None
    ) -> Solution:
        on_the_host, told = scenario.to(CPU), {} if start is None else {"start": start.to(CPU)}

        def rehearse(rehearsal: Engine) -> None:
            if scenario.devices <= _MOST_REHEARSED:
                search(on_the_host[0], settings, seed, rehearsal)

        decision, metrics = engine.solve(lambda own: search(on_the_host, settings, seed, own, **told), rehearse)
        history = dict(zip(METRICS, metrics.to(scenario.gain.device).unbind(1), strict=True))
        if evaluations:
            history[EVALUATIONS] = evaluations(scenario, settings).to(scenario.gain).repeat(len(scenario), 1)
        return Solution(decision.to(scenario.gain.device), history)

    return run


def of_a_policy(policy: Callable[[Scenario, float], Decision], macro_band_share: float) -> Run:
    """At this lambda, unless that is pinned, and with the best speeds where those are variables."""

    def run(
        scenario: Scenario, settings: SearchSettings, seed: int, engine: Engine, start: Decision | None = None
    ) -> Solution:
        pinned = settings.macro_band_share
        decision = policy(scenario, macro_band_share if pinned is None else pinned)
        return Solution(with_best_speeds(scenario, decision), {})

    return run


def of_a_black_box(solver: OwnSolver) -> Run:
    def run(
        scenario: Scenario, settings: SearchSettings, seed: int, engine: Engine, start: Decision | None = None
    ) -> Solution:
        return Solution(*black_box.run(solver, scenario, settings, seed, engine.compile_mode))

    return run


def of_a_solver_for_batches(solver: OwnSolver) -> Run:
    def run(
        scenario: Scenario, settings: SearchSettings, seed: int, engine: Engine, start: Decision | None = None
    ) -> Solution:
        return Solution(plugins.run(solver, scenario, seed, settings.macro_band_share, engine.hardware), {})

    return run
