"""A proven lower bound on each drop's cost. docs/bound.md has the derivation, whose steps the code cites."""

from collections.abc import Callable

from hasgpu.model.scenario import Scenario
from hasgpu.search.bound.tuning import EFFORTS
from hasgpu.settings import one_of

EFFORT = one_of(*EFFORTS)


def lower_bound(
    scenario: Scenario, number: int, macro_band_share: float | None, effort: str, tell: Callable[[float], None]
) -> float:
    """No decision for this drop of the batch costs less. With a share given, none that has that lambda."""
    from hasgpu.search.bound.drop import lay_out  # Numba is slow to import
    from hasgpu.search.bound.tree import bound_drop

    drop = lay_out(scenario, number)
    if macro_band_share is None and not scenario.small_cells:
        macro_band_share = 1.0  # nobody else has a use for the band
    quick = 0.0 if effort == "normal" else bound_drop(drop, macro_band_share, EFFORTS["normal"], lambda _: None)
    return max(quick, bound_drop(drop, macro_band_share, EFFORTS[effort], tell))
