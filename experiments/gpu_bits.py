"""python -m experiments.gpu_bits: whole searches on a GPU against the CPU, bit for bit."""

import dataclasses
import sys
import time

import hasgpu
from experiments.gpu_check import networks
from experiments.gpu_check.searches import Search, solved
from experiments.options import from_command_line
from hasgpu import InputError, console
from hasgpu.backend import cuda_engine
from hasgpu.backend.compiler.cuda import selfcheck
from hasgpu.backend.system import hardware
from hasgpu.search.methods import SEARCHES
from hasgpu.settings import one_of

TABLE_I = "Table I"
_DROPS = 300  # of Table I: enough for two blocks on each multiprocessor


@dataclasses.dataclass
class Options:
    device: str = "cuda"
    networks: str = TABLE_I  # or "others": each radio and objective, on small networks
    solvers: list[str] = dataclasses.field(default_factory=lambda: list(SEARCHES))
    drops: int = _DROPS
    iterations: int = 500  # of each phase of HAS. The stock baselines get as many evaluations


def faults(options: Options) -> int:
    """Prints a line for each search, as it ends."""
    one_of(TABLE_I, "others").check("networks", options.networks)
    if (gpu := hardware.choose_device(options.device)).type != "cuda":
        raise InputError(f"device is {options.device}; it must be a GPU.")
    scenarios = {TABLE_I: hasgpu.draw_scenarios(options.drops)} if options.networks == TABLE_I else networks.networks()
    keys = {"ga_iterations": options.iterations, "pso_iterations": options.iterations, "gap": 1}  # no card proves
    count = 0
    for name, scenario in scenarios.items():
        for solver in options.solvers:
            start, search = time.perf_counter(), Search(name, scenario, solver, keys)
            difference = selfcheck.difference(solved(search, options.device), solved(search, "cpu"))
            fault = cuda_engine.trust_in(gpu).fault or difference
            print(f"{solver}, {name}: {fault or 'the same bits'} ({time.perf_counter() - start:.1f} s)", flush=True)
            count += bool(fault)
            cuda_engine.trust_in(gpu).fault = None  # so that the next search tries the card again
    return count


if __name__ == "__main__":
    with console.command():
        sys.exit(1 if faults(from_command_line(Options)) else 0)
