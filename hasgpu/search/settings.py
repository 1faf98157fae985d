"""The keys of conf/search/paper.yaml."""

import dataclasses
from typing import ClassVar

from hasgpu import limits
from hasgpu.errors import InputError
from hasgpu.model.channel import scaled
from hasgpu.model.decision import THETA
from hasgpu.model.scenario import WHOLE, Scenario
from hasgpu.settings import SHARE, SWITCH, Rule, Settings, list_of, number, one_of, or_zero, whole

BAND_SHARE = number(THETA, 1)
PINNED_SHARE = or_zero(BAND_SHARE).optional()
_EVALUATIONS = Rule(
    f"auto or {whole(1, limits.EVALUATIONS).wanted}",
    lambda value: value == "auto" or (number(1, limits.EVALUATIONS).accepts(value) and value == int(value)),  # 1e5 too
)
_BAND_SHARES = list_of(BAND_SHARE, "a list of one or more different shares", lambda v: 0 < len(set(v)) == len(v))


@dataclasses.dataclass(frozen=True)
class SearchSettings(Settings):
    GROUP: ClassVar = "search."
    DEFAULTS: ClassVar = "search/paper.yaml"

    population: int = whole(2, limits.POPULATION).field()
    ga_iterations: int = whole(0, limits.ITERATIONS).field()
    pso_iterations: int = whole(0, limits.ITERATIONS).field()
    macro_band_share: float | None = PINNED_SHARE.field()
    theta: float = number(THETA, 1e-15).field()
    effort: str = one_of("normal", "high").field()
    gap: float = SHARE.field(older=0.01)
    time_limit_s: float | None = number(1e-3, 1e9).optional().field(older=None)
    exact_zeros: bool = SWITCH.field(older=True, in_older_runs=False)
    margin_db: float = number(0, 100).field(older=0.0)

    tournament_size: int = whole(1, 16).field()
    crossover_unfit: float = SHARE.field()
    crossover_fit: float = SHARE.field()
    mutation_fit: float = SHARE.field()
    mutation_unfit: float = SHARE.field()
    guided_rate_low: float = SHARE.field()
    guided_rate_middle: float = SHARE.field()
    guided_rate_high: float = SHARE.field()
    diversity_low: float = SHARE.field()
    diversity_high: float = SHARE.field()
    mutate_each_gene: bool = SWITCH.field()

    inertia_max: float = SHARE.field()
    inertia_min: float = SHARE.field()
    self_learning: float = number(0, 100).field()
    social_learning: float = number(0, 100).field()
    best_momentum: float = SHARE.field()
    initial_beta: float = number(0, 100).field()
    success_threshold: int = whole(0, limits.ITERATIONS).field()
    failure_threshold: int = whole(0, limits.ITERATIONS).field()

    adaptive_crossover: bool = SWITCH.field()
    adaptive_mutation: bool = SWITCH.field()
    guided_mutation: bool = SWITCH.field()
    adaptive_inertia: bool = SWITCH.field()
    best_particle_search: bool = SWITCH.field()

    hgp_crossover: float = SHARE.field()
    hgp_mutation: float = SHARE.field()
    cm_band_shares: list[float] = _BAND_SHARES.field()

    evaluations: int | str = _EVALUATIONS.field(older="auto")
    encoding: str = one_of("strongest", "index").field(older="strongest")
    strongest: int = whole(1, limits.SMALL_CELLS).field(older=4)

    greedy_band_shares: list[float] = _BAND_SHARES.field(older=[0.01, 0.05, 0.15, 0.3, 0.6])
    pso_first_inertia: float = SHARE.field(older=0.9)
    pso_last_inertia: float = SHARE.field(older=0.4)
    pso_cognitive: float = number(0, 100).field(older=2.0)
    pso_social: float = number(0, 100).field(older=2.0)
    pso_max_velocity: float = SHARE.field(older=0.2)
    de_weight: float = number(0, 2).field(older=0.5)
    de_crossover: float = SHARE.field(older=0.9)
    woa_first_a: float = number(0, 100).field(older=2.0)
    woa_spiral_shape: float = number(0, 10).field(older=1.0)
    woa_spiral_chance: float = SHARE.field(older=0.5)
    gwo_first_a: float = number(0, 100).field(older=2.0)

    @property
    def budget(self) -> int:
        """The evaluations in each drop, of a solver of the flat problem. Under auto, as many as `has` makes."""
        if self.evaluations != "auto":
            return int(self.evaluations)
        in_a_generation = 2 if self.guided_mutation else 1
        return self.population * (1 + in_a_generation * self.ga_iterations + self.pso_iterations)

    def allows_zeros(self, scenario: Scenario) -> bool:
        """Whether `structured` may send or forward exactly nothing. Theta does not apply to whole tasks."""
        return self.exact_zeros or scenario.offloading == WHOLE

    def with_the_margin(self, scenario: Scenario) -> Scenario:
        """What a solver plans for."""
        if not self.margin_db:
            return scenario
        return dataclasses.replace(scenario, gain=scaled(scenario.gain, 10 ** (-self.margin_db / 10)))

    def __post_init__(self) -> None:
        super().__post_init__()
        for low, high in (("diversity_low", "diversity_high"), ("inertia_min", "inertia_max")):
            if getattr(self, low) > getattr(self, high):
                raise InputError(f"search.{low} is {getattr(self, low)}; it must be at most search.{high}.")


# The switches that tell HAS from HGP.
HAS_PARTS = ("adaptive_crossover", "adaptive_mutation", "guided_mutation", "adaptive_inertia", "best_particle_search")

# The keys that several kinds of solver read.
COMMON_KEYS = frozenset({"macro_band_share", "margin_db"})
FLAT_KEYS = COMMON_KEYS | {"evaluations", "encoding", "strongest", "exact_zeros", "theta"}
