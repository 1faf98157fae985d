"""No result rests on arithmetic outside the kernels that a card, or a place in the batch, could round otherwise."""

import itertools
import traceback

import pytest
import torch
from helpers import SHORT
from torch.overrides import TorchFunctionMode

import hasgpu
from experiments.gpu_check import networks, standin
from experiments.gpu_check.memory import GPU, tensors_among
from hasgpu.backend.cuda_engine import EagerOnCuda
from hasgpu.backend.engine import Rehearsal
from hasgpu.backend.layout import map_tensors
from hasgpu.search.methods import SEARCHES
from hasgpu.search.settings import SearchSettings

# They move, compare or choose values, and compute none.
EXACT = """__get__ __getitem__ __setitem__ aminmax amax amin any argmax argmin argsort cat clamp clone contiguous cpu
    detach double eq __eq__ expand expand_as flatten float full_like gather ge gt int le long lt max maximum narrow ne
    new_tensor new_zeros ones ones_like pad permute pin_memory repeat repeat_interleave reshape sort split tensor to
    transpose unsqueeze view where zeros_like nan_to_num take positions new_ones new_empty stored unbind"""
# IEEE 754 fixes their result, and torch on a CPU keeps to that. `total` sums in one order.
CORRECTLY_ROUNDED = "add add_ sub __rsub__ mul div __rdiv__ reciprocal square sqrt total median"


class Arithmetic(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.found, self.is_in_a_kernel = set(), False

    def __torch_function__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        floats = [each for each in tensors_among(result) if each.is_floating_point()]
        if floats and not self.is_in_a_kernel:
            allowed = EXACT if floats[0].is_cuda else f"{EXACT} {CORRECTLY_ROUNDED}"
            if function.__name__ not in allowed.split():
                caller = traceback.extract_stack(limit=4)[-2]
                self.found.add(f"{function.__name__} on {floats[0].device}: {caller.filename}, line {caller.lineno}")
        return result


class Quick(EagerOnCuda):
    """Its results mean nothing, as each function runs once. All drops but the first get two passes of a phase."""

    def __init__(self, watch):
        super().__init__(GPU)
        self._watch, self._rehearsal, self._goes_on = watch, Rehearsal(), itertools.cycle([True, True, False])

    def _run(self, call):
        self._watch.is_in_a_kernel = True
        results = self._rehearsal._run(call._replace(arguments=map_tensors(torch.Tensor.cpu, call.arguments)))
        if call.function.__name__ == "is_worth_it":
            results = (torch.arange(call.drops).view(-1, 1, 1, 1) > 0) & next(self._goes_on)
        self._watch.is_in_a_kernel = False
        return self.place(results)


def eager_arithmetic(search, scenario, *start):
    settings = SearchSettings.with_defaults(SHORT | {"evaluations": 2000})
    with standin.gpu(), Arithmetic() as watch:
        search(scenario, settings, 0, Quick(watch), *start)
    return watch.found


@pytest.mark.parametrize("network", ["antennas", "blocked links", "both under NOMA"])
@pytest.mark.slow
def test_no_search_has_any(network):
    scenario = networks.networks()[network]
    found = set().union(*(eager_arithmetic(search.run, scenario) for search in SEARCHES.values()))
    found |= eager_arithmetic(SEARCHES["structured"].run, scenario, hasgpu.solve(scenario, "cm").decision)
    assert found == set()


def test_it_is_found_on_the_card_and_on_the_host():
    def search(scenario, _settings, _seed, engine):
        on_the_card = engine.place(scenario.gain)
        return on_the_card / 3, on_the_card.amax(), scenario.gain / 3, scenario.gain**0.3, scenario.gain.mean()

    found = {each.partition(":")[0] for each in eager_arithmetic(search, hasgpu.draw_scenarios(devices=2))}
    assert found == {"div on cuda", "pow on cpu", "mean on cpu"}


@pytest.mark.parametrize("solver", SEARCHES)
def test_no_search_reads_torchs_default_dtype(solver):
    """So none needs to set it, which other threads would see."""
    scenario, settings = networks.networks()["both under NOMA"], SearchSettings.with_defaults({})

    class OnlyExplicit(TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), options=None):
            result = function(*arguments, **(options or {}))
            assert all(each.dtype != torch.bfloat16 for each in tensors_among(result)), function
            return result

    torch.set_default_dtype(torch.bfloat16)
    try:
        with OnlyExplicit():
            SEARCHES[solver].run(scenario, settings, 0, Rehearsal())
    finally:
        torch.set_default_dtype(torch.float32)
