"""What each method needs for one drop, in time and memory. The constants are rough estimates."""

from hasgpu.search.flat import encoding
from hasgpu.search.method import Cost, Kernels, Size
from hasgpu.search.settings import SearchSettings
from hasgpu.search.structured.tuning import EFFORTS

_EVALUATION_S = 4e-9  # compiled, for each of a drop's rows
_OPERATIONS = 500  # of an eager evaluation, with the step around it
_BLACK_BOX_S = 2e-5  # for an evaluation, with the optimiser's own Python
_LEAST_S = 1e-4
_HISTORY_BYTES = 60  # of an iteration


def _rows(size: Size) -> int:
    """Each device has one for itself, and one for each task."""
    return size.devices * (size.tasks + 1)


def _population_bytes(size: Size, settings: SearchSettings) -> int:
    return settings.population * (_rows(size) * 200 + (size.small_cells + 1) * 24)


def of_has(in_a_ga_iteration: float) -> Cost:
    """`in_a_ga_iteration` is the time of one, in evaluations of the population."""

    def seconds(size: Size, settings: SearchSettings) -> float:
        generations = in_a_ga_iteration * settings.ga_iterations + settings.pso_iterations + 1
        return _EVALUATION_S * generations * settings.population * _rows(size) + _LEAST_S

    def peak_bytes(size: Size, settings: SearchSettings) -> int:
        return _population_bytes(size, settings) + _HISTORY_BYTES * (settings.ga_iterations + settings.pso_iterations)

    return Cost(seconds, peak_bytes)


def _structured_bytes(size: Size, settings: SearchSettings) -> int:
    effort = EFFORTS[settings.effort]
    return size.devices * (min(size.small_cells, effort.small_cells) + 3) * effort.population * (size.tasks + 4) * 400


def _stock_seconds(size: Size, settings: SearchSettings, share_of_the_budget: float = 1) -> float:
    return _EVALUATION_S * share_of_the_budget * settings.budget * _rows(size) + _LEAST_S


def _stock_bytes(size: Size, settings: SearchSettings) -> int:
    return _population_bytes(size, settings) + _HISTORY_BYTES * (settings.budget // settings.population)


def _greedy_bytes(size: Size, settings: SearchSettings) -> int:
    trials = 3 * encoding.choices(size.small_cells, settings)
    return 100 * len(settings.greedy_band_shares) * (trials * _rows(size) + size.devices * (size.small_cells + 1))


def _start_seconds(size: Size, settings: SearchSettings) -> float:
    return _rows(size) * (3e-4 if settings.effort == "normal" else 2e-2)


def _search_seconds(size: Size, settings: SearchSettings) -> float:
    """Where the quick bound proves the gap. Other drops take up to a thousand times as long."""
    return _start_seconds(size, settings) + (_rows(size) * 2e-4 if settings.gap < 1 else 0)


START = Cost(_start_seconds, _structured_bytes)
STRUCTURED = Cost(_search_seconds, _structured_bytes)
STOCK = Cost(_stock_seconds, _stock_bytes)
GREEDY = Cost(lambda size, keys: _stock_seconds(size, keys, share_of_the_budget=0.2), _greedy_bytes)
POLICY = Cost(lambda size, _: _LEAST_S + 1e-7 * size.devices * size.small_cells)
BLACK_BOX = Cost(lambda _, keys: keys.budget * _BLACK_BOX_S)
FOR_BATCHES = Cost(of_has(2).seconds)  # nothing is known of a user's solver
CERTIFICATE = Cost(lambda size, _: _rows(size) * 0.1, _structured_bytes)

HAS_KERNELS = Kernels("has", 3, lambda keys, _: _OPERATIONS * (2 * keys.ga_iterations + keys.pso_iterations))
STRUCTURED_KERNELS = Kernels("structured", 9, lambda keys, _: 3e6 if keys.effort == "normal" else 5e7)
FLAT_KERNELS = Kernels("flat", 1, lambda keys, drops: _OPERATIONS * keys.budget * drops)  # perhaps a point at a time


def stock_kernels(name: str) -> Kernels:
    return Kernels(name, 2, lambda keys, _: _OPERATIONS * keys.budget // keys.population)
