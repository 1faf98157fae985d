"""python -m experiments.gpu_check: all that can be known of the CUDA path without a GPU. It needs Linux.

It says nothing of speed, nor of what only a real driver and card would do. With short=true it needs no CUDA wheel.
"""

import dataclasses
import functools
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import torch

import hasgpu
from experiments.gpu_check import building, launches, networks, searches
from experiments.gpu_check.searches import Search
from experiments.options import from_command_line
from hasgpu import console
from hasgpu.backend.compiler.cuda import nvrtc
from hasgpu.backend.system import resources
from hasgpu.search.methods import SEARCHES

_FEW = {"ga_iterations": 20, "pso_iterations": 20}
_BUDGET = {"evaluations": 11_000}  # of the stock baselines: enough for greedy, and no whole number of generations
_TWO_WARPS = 64  # in a block; more are slower to emulate, and the other searches have them


@dataclasses.dataclass
class Options:
    short: bool = False


def _searches(short: bool) -> list[Search]:
    each = networks.networks()
    if short:
        return [
            Search("NOMA", each["NOMA"], "has", _FEW),
            Search("allocated", each["allocated"], "has", _FEW),
            Search("both under NOMA", each["both under NOMA"], "de", {"evaluations": 1000}),
            Search("the paper's radio", each["the paper's radio"][0], "structured", {}, _TWO_WARPS),
        ]
    return [
        *(Search("Table I", hasgpu.draw_scenarios(), solver, _BUDGET) for solver in SEARCHES),
        *(
            Search(name, scenario, solver, _BUDGET, _TWO_WARPS)
            for name, scenario in each.items()
            for solver in SEARCHES
        ),
        Search("a population of 1,101", each["NOMA"], "has", _FEW | {"population": 1101, "mutate_each_gene": True}),
        Search(
            "10,000 devices", hasgpu.draw_scenarios(devices=10_000), "has", {"ga_iterations": 2, "pso_iterations": 2}
        ),
    ]


def _compare(all_searches: list[Search], with_nvidias_libraries: bool) -> list[str]:
    """In processes, as each stands in for a machine."""
    compare, faults = functools.partial(searches.mismatches, with_nvidias_libraries=with_nvidias_libraries), []
    with ProcessPoolExecutor(min(resources.cores(), 8), multiprocessing.get_context("spawn"), searches.quietly) as pool:
        for search, found in zip(all_searches, pool.map(compare, all_searches), strict=True):
            verdict = "; ".join(found) or f"the CPU's bits in {len(searches.ORDERS)} orders"
            print(f"{search.solver}, {search.name}: {verdict}", flush=True)
            faults += found
    return faults


def _missed_faults() -> list[str]:
    search, missed = Search("on purpose", networks.networks()["NOMA"], "has", _FEW), []
    for name, spoil in searches.FAULTS.items():
        found = searches.mismatches(search, spoil=spoil)
        print(f"With {name}: {found[0] if found else 'NOT CAUGHT'}", flush=True)
        missed += [] if found else [f"{name} was not caught"]
    return missed


def _main() -> None:
    short = from_command_line(Options).short
    if not short and (fault := nvrtc.fault()):
        raise hasgpu.InputError(f"there is no NVRTC ({fault}). Use make gpu-check, or short=true.")
    if not short and torch.cuda.is_available():
        raise hasgpu.InputError("this machine has a driver, which no stand-in can replace. Use make gpu-report.")
    searches.quietly()
    programs = [] if short else networks.programs(networks.networks())
    faults = [] if short else building.build_all(programs)
    all_searches = _searches(short)
    faults += _compare(all_searches, with_nvidias_libraries=not short)
    missed = _missed_faults()
    counts = [] if short else [f"{len(programs)} kernels compiled for {', '.join(building.ARCHITECTURES)}"]
    counts.append(f"{len(all_searches) * len(searches.ORDERS)} searches compared")
    counts.append(f"{len(searches.FAULTS) - len(missed)} of {len(searches.FAULTS)} planted faults caught")
    if not short:
        counted = launches.count("+sweep=density")
        print(f"In the density sweep, launches: {dict(counted.launches)}; waits: {dict(counted.waits)}")
        counts.append(f"in the density sweep {counted.launches.total()} launches and {counted.waits.total()} waits")
        counts.append(f"{counted.blocks_at_once} blocks of has and hgp at once")
    print(*faults, *missed, f"{'; '.join(counts)}; {len(faults + missed)} faults", sep="\n")
    sys.exit(1 if faults or missed else 0)


if __name__ == "__main__":
    with console.command():
        _main()
