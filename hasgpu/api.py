"""The public functions: they check their arguments, and call the layers below."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from hasgpu import limits
from hasgpu.backend import engines, streams
from hasgpu.backend.compiler.kernels import compiling
from hasgpu.backend.engine import Engine
from hasgpu.backend.engines import make_engine
from hasgpu.backend.system import forks, hardware, resources
from hasgpu.errors import InputError, naming, shown
from hasgpu.files.documents import load_decision, load_scenario, save_decision, save_scenario  # noqa: F401 (public)
from hasgpu.messages import warn
from hasgpu.model import drops as model_drops
from hasgpu.model import identity
from hasgpu.model.constraints import exact_bounds, least_bits, require_bounds, require_evaluable
from hasgpu.model.decision import Decision, check_decision, check_shapes, check_stations
from hasgpu.model.differentiable import cost_by_device
from hasgpu.model.fitness import clipped_fitness
from hasgpu.model.network import to_genes, to_network
from hasgpu.model.outcome import Outcome, costs_of, outcome_of
from hasgpu.model.scenario import Scenario, check_form, checked_scenario
from hasgpu.reports.progress import LINE_EVERY_S, Progress, Status
from hasgpu.search import allocation, bound, budget, methods, proving
from hasgpu.search.bound import Standing
from hasgpu.search.flat.problem import Problem  # noqa: F401 (public)
from hasgpu.search.method import Size, Solution, Solver
from hasgpu.search.plugins import black_box  # noqa: F401 (public)
from hasgpu.search.settings import PINNED_SHARE, SearchSettings
from hasgpu.settings import SEED, whole

_CPU = torch.device("cpu")

forks.keep_torch_from_hanging()


def _threads(workers: int | str) -> int:
    """Under auto, no more than the caller lets torch have."""
    count = resources.workers(workers)
    if workers != "auto" or resources.torchrun_chose_the_threads():
        return count
    return min(count, torch.get_num_threads())


class _Watch:
    """The progress of a call that takes long."""

    def __init__(self, name: str, parts: int) -> None:
        self.doing, self.shares, self._began = name, [0.0] * parts, compiling.clock()

    def status(self) -> Status:
        done, seconds = sum(self.shares) / len(self.shares), compiling.clock() - self._began
        left_s = seconds * (1 - done) / done if done else None
        return Status(done, left_s, f"compiling {compiling.what}" if compiling.what else self.doing)


def _checked_start(start: Decision, scenario: Scenario, solver: Solver, settings: SearchSettings) -> Decision:
    if not solver.takes_a_start:
        takers = " or ".join(name for name, each in methods.SOLVERS.items() if each.takes_a_start)
        raise InputError(f"start is for the solver {takers}, and {solver.name} takes none.")
    with naming("start"):
        check_decision(start, scenario)
        start = (
            exact_bounds(scenario, start)
            if start.offloaded_bits.dtype == torch.float32
            else start._in_float64(scenario)
        )
        require_bounds(scenario, start)
        if settings.macro_band_share is not None and (start.macro_band_share != settings.macro_band_share).any():
            raise InputError(f"its macro_band_share must be {settings.macro_band_share}, where lambda is pinned.")
        sent = torch.minimum(start.offloaded_bits, torch.where(start.station[..., None] > 0, start.forwarded_bits, 1))
        if not settings.allows_zeros(scenario) and (sent < least_bits(scenario, start, settings.theta)).any():
            raise InputError("it sends or forwards less than theta of a task, which needs exact_zeros=True.")
    return start


def draw_scenarios(drops: int = 1, seed: int = 0, *, first: int = 0, **settings: Any) -> Scenario:
    """Drops `first`, `first + 1`, ... of a run with this seed. `settings` are scenario keys, such as devices=20."""
    whole(1, limits.DROPS).check("drops", drops)
    whole(0, limits.DROPS - drops).check("first", first)
    SEED.check("seed", seed)
    drawn = model_drops.DropSettings.with_defaults(settings)
    if drawn.gain_error_db:
        warn("gain_error_db is what a run's solvers see. draw_scenarios gives the true gains.", once=True)
    size = Size(drawn.devices, drawn.small_cells, drawn.tasks)
    if drops > (fitting := budget.drops_that_fit(size, budget.scenario_bytes(size), _CPU)):
        raise InputError(
            f"drops is {drops}, and free memory holds {fitting} of this size. Draw them in parts, with first=."
        )
    return model_drops.draw(drawn, seed, torch.arange(first, first + drops))


def _engine_and_batches(
    scenario: Scenario, method: Solver, settings: SearchSettings, device: str, compile: bool | str, threads: int
) -> tuple[Engine, list[slice]]:
    torch_device, size = hardware.choose_device(device), Size.of(scenario)
    torch_device = torch_device if method.uses_a_card else _CPU
    pays = budget.compiling_pays([(method, size, settings, len(scenario))], torch_device)
    compiled = method.kernels is not None and engines.should_compile(compile, pays, torch_device)
    fitting = budget.drops_that_fit(size, budget.bytes_per_drop(size, settings, [method]), torch_device)
    busy_threads = threads if compiled and not method.one_drop_at_a_time else 1
    step = min(budget.automatic_batch(method, size, settings, torch_device, compiled) * busy_threads, fitting)
    batches = [slice(first, first + step) for first in range(0, len(scenario), step)]
    return make_engine(torch_device, compiled and compile, threads), batches


def _joined(parts: list[Solution], scenario: Scenario) -> Solution:
    """Beside the scenario."""
    place, bounds = scenario.gain.device, [part.lower_bound for part in parts if part.lower_bound is not None]
    history = {metric: torch.cat([part.history[metric] for part in parts]).to(place) for metric in parts[0].history}
    decision = Decision.cat([part.decision for part in parts]).to(place)
    return Solution(decision, history, torch.cat(bounds).to(place) if bounds else None)


def _searched(
    scenario: Scenario,
    settings: SearchSettings,
    seed: int,
    device: str,
    compile: bool | str,
    threads: int,
    given: Decision | None,
    certifies: bool,
) -> Solution:
    """By `structured`. Batch by batch, it finds the starts, and then each worker searches one drop at a time."""
    engine, batches = _engine_and_batches(scenario, methods.START, settings, device, compile, threads)
    parts, watch = list[Solution](), _Watch(methods.STRUCTURED.name, len(scenario))

    def tell_of_starts(share: float) -> None:
        watch.shares[drops] = [share / 2] * len(watch.shares[drops])

    def tell(number: int, standing: Standing | None) -> None:
        watch.shares[drops.start + number] = (1 + standing.share_done) / 2 if standing else 1
        if standing:
            watch.doing = f"drop {int(scenario.drop[drops.start + number])}: {standing}"

    engine.tell = tell_of_starts
    with Progress(watch.status, quiet_s=LINE_EVERY_S):
        for drops in batches:
            start = proving.start_of(scenario[drops], settings, seed, engine, given and given[drops])
            proofs = proving.Searches(scenario[drops], start, settings, certifies).run_all(threads, tell)
            parts.append(proving.solution_of(start, slice(None), proofs))
    return _joined(parts, scenario)


def solve(
    scenario: Scenario,
    solver: str | Callable[..., Any],
    seed: int = 0,
    *,
    device: str | torch.device = "auto",
    compile: bool | str = "auto",
    workers: int | str = "auto",
    start: Decision | None = None,
    options: Mapping[str, Any] | None = None,
    **search: Any,
) -> Solution:
    """Solve every drop. `search` are search keys, such as effort="high". Results are on the scenario's device.

    `solver` is a name, or a function of your own, whose keyword arguments are the `options`.
    """
    scenario, settings = checked_scenario(scenario), SearchSettings.with_defaults(search)
    if not isinstance(options, Mapping | None):
        raise InputError(
            f"options is {shown(options)}; it must be a dict of keyword arguments, such as {{'step': 0.1}}."
        )
    method = methods.find(solver, settings, options or {})
    method.require_covered(scenario)
    SEED.check("seed", seed)
    engines.COMPILE_MODE.check("compile", compile)
    start = None if start is None else _checked_start(start, scenario, method, settings)
    if edit := method.under_an_edit and identity.edit_of():
        warn(f"{edit} {method.under_an_edit}", once=True)
    threads, true_scenario, scenario = _threads(workers), scenario, settings.with_the_margin(scenario)
    if method.proves and not edit and not methods.BOUND.refusal(scenario._options):
        found = _searched(scenario, settings, seed, str(device), compile, threads, start, certifies=False)
        if not settings.margin_db:
            return found
        plain = bound.without_a_search(true_scenario.to(_CPU))  # what was proven holds for the lower gains alone
        return dataclasses.replace(found, lower_bound=scenario.gain.new_tensor(plain))
    engine, batches = _engine_and_batches(scenario, method, settings, str(device), compile, threads)
    parts, watch = list[Solution](), _Watch(method.name, len(batches))
    engine.tell = lambda share: watch.shares.__setitem__(len(parts), share)
    with Progress(watch.status, quiet_s=LINE_EVERY_S):
        for drops in batches:
            part = method.run(scenario[drops], settings, seed, engine, start and start[drops])
            engine.tell(1)
            parts.append(part)
    return _joined(parts, scenario)


def _is_a_population(decision: object) -> bool:
    return isinstance(decision, Decision) and decision._is_a_population


def _evaluable(scenario: Scenario, decision: Decision) -> Decision:
    """In float64, beside the scenario."""
    is_single = decision.offloaded_bits.dtype == torch.float32
    decision = exact_bounds(scenario, decision) if is_single else decision._in_float64(scenario)
    require_evaluable(scenario, decision)
    return decision


def evaluate(scenario: Scenario, decision: Decision) -> Outcome:
    """Eq. 1-17 in float64, for one decision in each drop."""
    scenario = checked_scenario(scenario)
    check_decision(decision, scenario)
    return outcome_of(scenario, costs_of(scenario, _evaluable(scenario, decision)))


def cost(scenario: Scenario, decision: Decision) -> Tensor:
    """Each device's part of eq. 17, with gradients: [drop, device], or [drop, individual, device] for a population.

    It is in the decision's dtype and on its hardware. It checks shapes, and no value that it would have to wait for.
    """
    check_form(scenario)
    check_shapes(decision, scenario, population=_is_a_population(decision))
    if decision.station.device.type == "cpu":
        check_stations(decision, scenario)
    return cost_by_device(scenario, decision)


def allocate(scenario: Scenario, decision: Decision) -> Decision:
    """The same stations, bits and lambda, with the best powers and speeds. It takes a population too.

    The result is in float64, beside the scenario, and has no gradients.
    """
    scenario = checked_scenario(scenario)
    check_decision(decision, scenario, population=_is_a_population(decision))
    if not decision._is_a_population:
        return allocation.allocated(scenario, _evaluable(scenario, decision))
    drops_and_individuals = decision.macro_band_share.shape
    copies = scenario._map(lambda values: values.repeat_interleave(drops_and_individuals[1], 0))
    found = allocation.allocated(copies, _evaluable(copies, decision._map(lambda values: values.flatten(0, 1))))
    return found._map(lambda values: values.unflatten(0, drops_and_individuals))


def lower_bound(
    scenario: Scenario, *, macro_band_share: float | None = None, effort: str = "normal", workers: int | str = "auto"
) -> Float[Tensor, " drop"]:
    """A proven floor on the cost of every decision, or of every decision with this lambda.

    It is what `structured` proves with its default settings. At high effort the search then goes on.
    """
    scenario = checked_scenario(scenario)
    PINNED_SHARE.check("macro_band_share", macro_band_share)
    bound.EFFORT.check("effort", effort)
    if edit := identity.edit_of():
        raise InputError(f"{edit} {methods.BOUND.under_an_edit}")
    methods.BOUND.require_covered(scenario)
    settings, device = SearchSettings.with_defaults({"macro_band_share": macro_band_share}), str(scenario.gain.device)
    bounds = _searched(scenario, settings, 0, device, "auto", _threads(workers), None, effort == "high").lower_bound
    assert bounds is not None
    return bounds


def population_fitness(scenario: Scenario, *, compile: bool | str = "auto") -> Callable[[Decision], Tensor]:
    """Eq. 17 in float32, as a function of a population: a Decision whose second axis is the individual.

    It returns [drop, individual]. Values beyond the bounds of eq. 16 count as at the bound. With whole tasks, bits
    count as their rounding.
    """
    scenario = checked_scenario(scenario)
    torch_device = scenario.gain.device
    engine = make_engine(
        torch_device, engines.should_compile(compile, True, torch_device) and compile, _threads("auto")
    )
    network = to_network(scenario, torch.float32, torch_device)

    def population(decisions: Decision) -> Float[Tensor, "drop individual"]:
        check_decision(decisions, scenario, population=True)
        arguments = network, to_genes(decisions, torch.float32, torch_device)
        found = engine.solve(lambda own: own.call(clipped_fitness, *own.place(arguments)))
        return found[:, 0, 0].to(torch_device)

    return population


def random_uniform(scenario: Scenario, seed: int, shape: tuple[int, ...], draw: int = 0) -> Tensor:
    """[drop, *shape] numbers in (0, 1) that follow from the seed, the drop and `draw`, and never from the batch."""
    SEED.check("seed", seed)
    whole(0, 2**32 - 1).check("draw", draw)
    if (
        not isinstance(scenario, Scenario)
        or not isinstance(shape, tuple | list)
        or not all(map(whole(1, 2**31).accepts, shape))
    ):
        raise InputError("random_uniform takes a Scenario, a seed, and a shape such as (64, scenario.devices).")
    key = streams.fold(streams.make_key(seed, "user", scenario.drop[:, None]), draw)
    cells = torch.arange(torch.Size(shape).numel(), device=scenario.drop.device)
    return streams.uniform64(key, cells, 0).view(-1, *shape)
