"""A proven lower bound on each drop's cost. docs/bound.md has the derivation, whose steps the code cites."""

import math
from collections.abc import Callable

import torch

from hasgpu.model.network import saturation
from hasgpu.model.scenario import Scenario
from hasgpu.search.bound.tuning import EFFORTS
from hasgpu.settings import one_of

EFFORT = one_of(*EFFORTS)
_ROUNDING = 1e-9


def lower_bound(
    scenario: Scenario, number: int, macro_band_share: float | None, effort: str, tell: Callable[[float], None]
) -> float:
    """No decision for this drop of the batch costs less. With a share given, none that has that lambda."""
    from hasgpu.search.bound.drop import lay_out  # Numba is slow to import
    from hasgpu.search.bound.pool import pooled_bound
    from hasgpu.search.bound.tree import boxed_bound

    drop, bounds = lay_out(scenario, number), [0.0]
    shares = (0.0 if scenario.small_cells else 1.0, 1.0) if macro_band_share is None else (macro_band_share,) * 2
    reachable, pools = math.inf, drop.links_of.shape[1] < scenario.small_cells < scenario.devices
    if pools:
        bounds[0], reachable = pooled_bound(drop, shares, lambda share: tell(share / 2))
    for name in dict.fromkeys(("normal", effort)) if bounds[0] < reachable else ():
        told = (lambda share: tell((pools + share) / (pools + 1))) if name == effort else lambda _: tell(pools / 2)
        bounds.append(boxed_bound(drop, shares, EFFORTS[name], told))
    return min(max(bounds) * (1 - _ROUNDING), saturation(torch.float64))
