"""Named variants of a solver."""

import dataclasses
import sys
from pathlib import Path

import pytest
from helpers import SHORT, SMALL, command, contents, rows, run, study

import hasgpu
from hasgpu.backend.engine import CPU, Engine
from hasgpu.search import methods
from hasgpu.search.settings import HAS_PARTS, SearchSettings

BASE = [*SMALL, "figures=false", "workers=1"]
GA_ONLY = "+variants.ga_only.solver=has", "+variants.ga_only.pso_iterations=0", "solvers=[has,ga_only]"


def fitness(path, solver):
    return [row["fitness"] for row in rows(Path(path, "results.csv")) if row["solver"] == solver]


def test_a_variant_has_the_rows_of_its_solver_with_those_keys_and_its_own_curve():
    run(*GA_ONLY, base=BASE)
    run("search.pso_iterations=0", "output_dir=plain", base=BASE)
    assert fitness("run", "ga_only") == fitness("plain", "has") != fitness("run", "has")
    curves = [(row["solver"], row["iteration"], row["evaluations"]) for row in rows("run/convergence.csv")]
    assert (curves[8], curves[-1]) == (("has", "8", "104"), ("ga_only", "4", "72"))
    assert "ga_only is has with pso_iterations=0" in Path("run/ranking.tex").read_text()


def test_it_resumes_and_a_changed_one_is_refused_until_it_is_computed_again():
    run(base=BASE)
    keys = *GA_ONLY, "solvers=[has,cmt,ga_only]"
    first, batches = fitness(run(*keys, base=BASE), "ga_only"), contents("run/batches")
    assert fitness(run(*keys, "drops=5", base=BASE), "ga_only")[:4] == first
    assert batches.items() < contents("run/batches").items()
    changed = *keys, "drops=5", "+variants.ga_only.population=4"
    with pytest.raises(hasgpu.InputError, match=r"variants.ga_only was .* 'recompute=\[ga_only\]'"):
        run(*changed, base=BASE)
    assert fitness(run(*changed, "recompute=[ga_only]", base=BASE), "ga_only")[:4] != first


def test_a_variant_of_a_users_solver_has_options_and_search_keys(monkeypatch, tmp_path):
    Path("varied.py").write_text(
        "import hasgpu\n@hasgpu.black_box\ndef method(problem, seed, x=0.2, y=0):\n"
        "    while True: problem([x + y] * problem.dimension)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "varied", raising=False)
    variant = "+variants.far={solver:varied.method,x:0.5,evaluations:3}", "+options.varied.method.y=0.25"
    run(*variant, "solvers=[far]", base=BASE)
    run("solvers=[varied.method]", "+options.varied.method.x=0.75", "search.evaluations=2", "output_dir=b", base=BASE)
    assert fitness("run", "far") == fitness("b", "varied.method") and rows("run/ranking.csv")[0]["evaluations"] == "3"
    with pytest.raises(hasgpu.InputError, match="variants.far was"):
        run(variant[0], "solvers=[far]", base=BASE)
    with pytest.raises(hasgpu.InputError, match="variants.far: .* has no parameter z"):
        run(*variant, "+variants.far.z=1", "solvers=[far]", "output_dir=c", base=BASE)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["+variants.has.solver=hgp"], "variants.has: that name is taken"),
        (["+variants.Lower_Bound.solver=hgp"], "taken"),
        (["+variants.a.solver=has", "+variants.A.solver=has"], "variants.A: that name is taken"),
        (["+variants.a.population=4"], "variants.a.solver is None"),
        (["+variants.a.solver=has", "+variants.b.solver=a"], "variants.b.solver is 'a'"),
        (["+variants.a={solver:has,de_weight:1}"], "variants.a.de_weight is set, but has does not read it"),
        (["+variants.a={solver:hgp,guided_mutation:true}"], "hgp does not read it"),
        (["+variants.a={solver:has,population:1}"], "variants.a: search.population is 1"),
        (["+variants.a={solver:has,inertia_min:1}", "solvers=[a]"], "variants.a: search.inertia_min"),
        (["+variants.a={solver:cm,macro_band_share:1}", "solvers=[a]", "+sweep=partition"], "pins lambda"),
        (["+variants=3"], "variants is 3"),
    ],
)
def test_bad_variants_are_refused_by_name(keys, message):
    with pytest.raises(hasgpu.InputError, match=message):
        study(*keys)


@pytest.mark.parametrize("name", ["has", "random", "greedy", "pso", "de", "woa", "gwo", "cmt"])
def test_each_record_lists_the_keys_that_its_solver_reads(name):
    read, keys = set(), {field.name for field in dataclasses.fields(SearchSettings)}

    class Watched(SearchSettings):
        def __getattribute__(self, key):
            read.add(key)
            return super().__getattribute__(key)

    settings = Watched(**vars(SearchSettings.with_defaults(SHORT | {"evaluations": 200})))
    read.clear()
    methods.SOLVERS[name].run(hasgpu.draw_scenarios(devices=2, small_cells=1), settings, 0, Engine(CPU))
    assert read & keys | {"margin_db"} == methods.SOLVERS[name].reads
    assert not methods.HGP.reads & set(HAS_PARTS)


@pytest.mark.slow
def test_the_ablation_sweep_and_variants_that_join_the_solvers_by_themselves():
    keys = [each for each in SMALL if not each.startswith("solvers")]
    quick = "+variants.quick={solver:structured,gap:1}", "compile=true", "lower_bound=true"
    command("hasgpu.run", *keys, "+sweep=ablation", *quick, "output_dir=run")
    assert [row["solver"] for row in rows("run/timings.csv")] == "has ga_only pso_only no_guided_mutation quick".split()  # noqa: SIM905
    assert Path("run/figures/convergence_evaluations.pdf").exists()
    assert all(float(row["lower_bound"]) <= -float(row["fitness"]) for row in rows("run/results.csv"))
    assert "do not run: pso_only" in command("hasgpu.run", *BASE, "+sweep=ablation", "solvers=[ga_only]")
