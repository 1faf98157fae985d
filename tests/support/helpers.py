import csv
import dataclasses
import json
import os
import random
import subprocess
import sys
from pathlib import Path

import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import hasgpu
from hasgpu.backend.engine import Rehearsal
from hasgpu.search.methods import SEARCHES
from hasgpu.search.settings import SearchSettings
from hasgpu.settings import CONF_DIR
from hasgpu.study.config import study_from
from hasgpu.study.execution.runner import run_study
from hasgpu.study.launch import HYDRA_VERSION

ROOT = Path(__file__).resolve().parents[2]
PYTHONPATH = str(ROOT)  # of the commands that tests start
DATA = ROOT / "tests" / "data"
VECTORS = sorted((DATA / "vectors").glob("*.json"))
RADIOS = sorted((DATA / "radios").glob("*.json"))
OBJECTIVES = sorted((DATA / "objectives").glob("*.json"))
ALLOCATED = sorted((DATA / "allocated").glob("*.json"))
CPU = torch.device("cpu")
SHORT = {"population": 8, "ga_iterations": 4, "pso_iterations": 4}
SMALL = [
    *(f"search.{key}={value}" for key, value in SHORT.items()),
    *["scenario.small_cells=4", "scenario.devices=5", "drops=4", "solvers=[has,cmt]", "lower_bound=false"],
    *["compile=false", "device=cpu"],
]


def write_vector(path):
    """As scenario.json and decision.json in the current folder. Returns the expected results."""
    vector = json.loads(path.read_text())
    for name in ("scenario", "decision"):
        Path(f"{name}.json").write_text(json.dumps(vector[name]))
    return vector["expected"]


def uneven(seed, drops=1, devices=4, small_cells=2, tasks=2):
    """Every device and station differs, and deadlines run from impossible to slack."""
    generator = torch.Generator().manual_seed(seed)
    base = hasgpu.draw_scenarios(drops, seed, devices=devices, small_cells=small_cells, tasks=tasks, radius_m=300)
    decades = {"deadline_s": 1.2, "penalty_per_s": 1.5, "station_cpu_hz": 1.3, "backhaul_bps": 2, "backhaul_power_w": 3}
    base = dataclasses.replace(base, deadline_s=base.deadline_s / 8, bandwidth_hz=base.bandwidth_hz / 5)

    def spread(name):
        exponent = 2 * torch.rand(getattr(base, name).shape, generator=generator, dtype=torch.float64) - 1
        return getattr(base, name) * 10 ** (exponent * decades.get(name, 0.5))

    return dataclasses.replace(base, **{name: spread(name) for name in base.SPECS})


def extreme(seed, devices, small_cells, tasks):
    """A few fields are at or near the ends of what is accepted."""
    chance, scenario = random.Random(seed), uneven(seed, 1, devices, small_cells, tasks)
    for name in chance.sample(sorted(scenario.SPECS), chance.randint(1, 5)):
        spec, values = scenario.SPECS[name], getattr(scenario, name).clone()
        for place in range(values.numel()):
            own = values.view(-1)[place].item()
            values.view(-1)[place] = min(
                max(chance.choice([spec.low, spec.high, own * 1e-4, own * 1e4, own]), spec.low), spec.high
            )
        scenario = dataclasses.replace(scenario, **{name: values})
    return scenario


def with_radio(scenario, radio, seed=0):
    """`radio` is paper, noma, dedicated, or antennas: a number of its own at each station."""
    chosen = torch.randint(5, scenario.station_cpu_hz.shape, generator=torch.Generator().manual_seed(seed))
    changes = {"noma": {"access": "noma"}, "antennas": {"antennas": torch.tensor([1, 3, 4, 8, 64])[chosen]}}
    changes["dedicated"] = {"access": "dedicated"}
    return dataclasses.replace(scenario, **changes.get(radio, {}))


def with_gaps(scenario, seed=0):
    """A third of the links are blocked and a third of the tasks absent. Device 0 reaches no station."""
    generator = torch.Generator().manual_seed(seed)
    gain, bits = (v * (torch.rand(v.shape, generator=generator) > 1 / 3) for v in (scenario.gain, scenario.task_bits))
    gain[:, 0] = 0
    return dataclasses.replace(scenario, gain=gain, task_bits=bits)


def random_decision(scenario, seed):
    """With genes at both bounds as well as between them."""
    generator = torch.Generator().manual_seed(seed)

    def share(like):
        return (torch.rand(like.shape, generator=generator, dtype=torch.float64) * 1.4 - 0.2).clamp(0, 1)

    offloaded = share(scenario.task_bits) * scenario.task_bits
    return hasgpu.Decision(
        station=torch.randint(scenario.small_cells + 1, scenario.deadline_s.shape, generator=generator),
        power_w=share(scenario.max_power_w).clamp(min=1e-6) * scenario.max_power_w,
        offloaded_bits=offloaded,
        forwarded_bits=share(offloaded) * offloaded,
        macro_band_share=share(scenario.noise_w).clamp(min=1e-6),
    )


def same(first, second):
    return vars(first).keys() == vars(second).keys() and all(
        values == getattr(second, name) if isinstance(values, str) else torch.equal(values, getattr(second, name))
        for name, values in vars(first).items()
    )


def study(*overrides):
    with initialize_config_dir(str(CONF_DIR), **HYDRA_VERSION):
        config = compose("config", ["output_dir=run", *overrides])
    return study_from(OmegaConf.to_container(config, resolve=True))


def run(*overrides, base=SMALL):
    """A small study in this process. Returns its folder."""
    small = study(*base, *overrides)
    run_study(small, "command", "resume")
    return Path(small.run.output_dir)


def start(module, *arguments, env=(), **options):
    return subprocess.Popen(
        [sys.executable, "-m", module, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": PYTHONPATH} | dict(env),
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options,
    )


def command(module, *arguments, status=0, **options):
    process = start(module, *arguments, **options)
    out, err = process.communicate(timeout=600)
    assert process.returncode == status, out + err
    assert "Traceback" not in err, err
    return out + err


def rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def calls_of(solver, scenario, **search):
    """The first call of each function that the solver hands to its engine."""
    settings = SearchSettings.with_defaults({"population": 16} | search)
    return Rehearsal.of(lambda engine: SEARCHES[solver].run(scenario, settings, 0, engine))


def cost(scenario, decision):
    return -hasgpu.evaluate(scenario, decision).fitness


def instance(name):
    scenario = hasgpu.load_scenario(ROOT / f"experiments/instances/{name}.scenario.json")
    return scenario, cost(scenario, hasgpu.load_decision(ROOT / f"experiments/instances/{name}.best.json"))
