"""Every solver by name."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from hasgpu.backend.engine import Engine
from hasgpu.errors import InputError, shown
from hasgpu.model.decision import Decision
from hasgpu.model.scenario import Scenario
from hasgpu.search import baselines, plugins
from hasgpu.search.has import hierarchy
from hasgpu.search.history import METRICS
from hasgpu.search.settings import BAND_SHARE, SearchSettings
from hasgpu.search.structured.solver import structured

SEARCHES: dict[str, Callable[..., tuple[Decision, Tensor]]] = {
    "has": hierarchy.has,
    "hgp": hierarchy.hgp,
    "structured": structured,
}
BOUND, CERTIFICATE = "lower_bound", "certificate"  # stand beside the solvers' names; the second is at high effort

# Raise one whenever a method's results change by more than rounding. All others, and users' solvers, are at 1.
VERSIONS = {"structured": 3, BOUND: 4}
BOUND_UNDER_AN_EDIT = (
    "The lower bound holds for the released equations alone, so there is none. To have one, undo the edit, or derive"
    " it again as docs/architecture.md says."
)
STRUCTURED_UNDER_AN_EDIT = (
    "structured was designed for the released equations: its decisions are scored by yours, and may be far from their"
    " optimum, so compare it with has."
)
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


def check_name(name: object) -> None:
    if isinstance(name, str) and is_plugin(name):
        plugins.load(name)
    elif not isinstance(name, str) or not (name in (*SEARCHES, "cmt", "cm") or _cm_share(name)):
        raise InputError(
            f"solvers: {shown(name)} is not a solver. Use {', '.join(SEARCHES)}, cmt, cm, cm at one lambda such as"
            " cm-0.5, or your own as module.function."
        )


def variants(names: list[str], settings: SearchSettings) -> list[str]:
    """The names in results.csv: cm stands for one curve at each of its shares, unless lambda is pinned."""

    def spelled(name: str) -> list[str]:
        shares = settings.cm_band_shares if name == "cm" else [share] if (share := _cm_share(name)) else []
        if shares and settings.macro_band_share is not None:
            return ["cm"]
        return [f"cm-{float(share)!r}".removesuffix(".0") for share in shares] or [name]

    return list(dict.fromkeys(variant for name in names for variant in spelled(name)))


def run_solver(
    name: str, scenario: Scenario, settings: SearchSettings, seed: int, engine: Engine, start: Decision | None = None
) -> Solution:
    """The decision is in float64, on the device that the scenario is on."""
    pinned = settings.macro_band_share
    if name in SEARCHES:
        callers_dtype = torch.get_default_dtype()
        torch.set_default_dtype(torch.float32)  # what a step's bare numbers become

        def rehearse(rehearsal: Engine) -> None:
            if scenario.devices <= _MOST_REHEARSED:
                SEARCHES[name](scenario[0].to(rehearsal.hardware), settings, seed, rehearsal)

        try:
            with engine.solving(rehearse):
                decision, history = SEARCHES[name](scenario, settings, seed, engine, *[start] * (start is not None))
        finally:
            torch.set_default_dtype(callers_dtype)
        return Solution(decision, dict(zip(METRICS, history.to(scenario.gain.device).unbind(1), strict=True)))
    if is_plugin(name):
        return Solution(plugins.run(name, scenario, seed, pinned, engine.hardware), {})
    policy = baselines.cmt if name == "cmt" else baselines.cm
    return Solution(policy(scenario, (_cm_share(name) or 1.0) if pinned is None else pinned), {})
