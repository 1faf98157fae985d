"""A proven lower bound on each drop's cost: a Lagrangian relaxation inside a branch and bound.

docs/bound.md has the proof, whose steps these files cite, and the literature.
"""

from collections.abc import Callable

import torch

from hasgpu.backend.cancelling import checkpoint
from hasgpu.model.network import saturation
from hasgpu.model.scenario import Scenario
from hasgpu.search.bound.tuning import EFFORTS, OTHER_OBJECTIVES
from hasgpu.settings import one_of

EFFORT = one_of(*EFFORTS)
_ROUNDING = 1e-9


def lower_bound(
    scenario: Scenario, number: int, macro_band_share: float | None, effort: str, tell: Callable[[float], None]
) -> float:
    """No decision for this drop of the batch costs less. With a share given, none that has that lambda."""
    from hasgpu.search.bound.crowd import crowd_bound  # Numba is slow to import
    from hasgpu.search.bound.drop import lay_out
    from hasgpu.search.bound.tree import tree_bound

    drop, best, tree_may_gain = lay_out(scenario, number), 0.0, True
    least_share = 0.0 if scenario.small_cells else 1.0
    shares = (least_share, 1.0) if macro_band_share is None else (macro_band_share, macro_band_share)
    has_unlisted = drop.links_of.shape[1] <= scenario.small_cells
    is_capped = has_unlisted and scenario.devices > scenario.small_cells
    crowd_share = 0.5 if is_capped else 0.0  # of the progress

    done = 0.0

    def advance_to(share: float) -> None:
        nonlocal done
        checkpoint()
        done = max(done, share)
        tell(done)

    def tell_of_crowd(share: float) -> None:
        advance_to(crowd_share * share)

    def tell_of_tree(share: float) -> None:
        advance_to(crowd_share + (1 - crowd_share) * share)

    def tell_no_progress(_share: float) -> None:
        advance_to(crowd_share)

    if is_capped:
        best, capped_j = crowd_bound(drop, shares, tell_of_crowd)
        tree_may_gain = best < capped_j
    tuned = OTHER_OBJECTIVES if drop.devices["latency_weight"].any() or drop.has_whole_tasks else EFFORTS
    efforts = ["normal"] if effort == "normal" else ["normal", effort]  # so that none is below the default bound
    for name in efforts if tree_may_gain else []:
        drop = drop if name == "normal" else lay_out(scenario, number)  # without the guesses of the search before
        tree = tree_bound(drop, shares, tuned[name], tell_of_tree if name == effort else tell_no_progress)
        best = max(best, tree.value)
        if name == "normal" and not (tree.is_close or is_capped):
            best = max(best, crowd_bound(drop, shares, tell_no_progress).value)
    return min(best * (1 - _ROUNDING), saturation(torch.float64))
