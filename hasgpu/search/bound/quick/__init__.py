"""The quick bound: a Lagrangian relaxation that steers by estimates. It goes first, and alone covers crowds.

docs/quick-bound.md has its proof, whose steps these files cite.
"""

from collections.abc import Callable

from hasgpu.model.scenario import Scenario
from hasgpu.search.bound.quick.tuning import EFFORTS, OTHER_OBJECTIVES

Watch = Callable[[float, float], bool]  # gets the share of the work that is done and the bound; True stops the search


def quick_bound(scenario: Scenario, shares: tuple[float, float], effort: str, enough_j: float, watch: Watch) -> float:
    """Of a batch of one, with lambda in this range. Once it has proven `enough_j`, it does only a little more."""
    from hasgpu.search.bound.quick.crowd import crowd_bound  # Numba is slow to import
    from hasgpu.search.bound.quick.drop import lay_out
    from hasgpu.search.bound.quick.tree import tree_bound

    drop, best = lay_out(scenario, 0), 0.0
    has_unlisted = drop.links_of.shape[1] <= scenario.small_cells
    is_capped = has_unlisted and scenario.devices > scenario.small_cells
    crowd_share = 0.5 if is_capped else 0.0  # of the progress

    def watch_tree(share: float, bound: float) -> bool:
        return watch(crowd_share + (1 - crowd_share) * share, max(bound, best))

    if is_capped:
        best, capped_j = crowd_bound(drop, shares, lambda share, bound: watch(crowd_share * share, bound))
        if best >= min(capped_j, enough_j) or watch_tree(0, best):
            return best
    tuned = OTHER_OBJECTIVES if drop.devices["latency_weight"].any() or drop.has_whole_tasks else EFFORTS
    tree = tree_bound(drop, shares, tuned[effort], enough_j, watch_tree)
    best = max(best, tree.value)
    if not (tree.is_close or is_capped or best >= enough_j or watch_tree(1, best)):
        best = max(best, crowd_bound(drop, shares, lambda _, bound: watch_tree(1, bound)).value)
    return best
