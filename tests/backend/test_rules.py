"""Compiled code means what torch means, or does not compile. Every rule, for each type, on random and edge values."""

import functools
import itertools
import math
import operator

import numpy as np
import pytest
import torch
from helpers import CPU

from experiments.gpu_check import standin
from experiments.gpu_check.memory import GPU
from hasgpu.backend import eager, layout
from hasgpu.backend.compiler import tracing
from hasgpu.backend.compiler.cuda import selfcheck
from hasgpu.backend.compiler.signature import CompileError, signature_of
from hasgpu.backend.compiler.traced import RULES
from hasgpu.backend.cpu_engine import CompiledForCpu
from hasgpu.backend.engines import make_engine
from hasgpu.backend.layout import INDIVIDUAL, IOT_DEVICE, TASK, tensors_in

F32, F64, I32, I64, BOOL = DTYPES = torch.float32, torch.float64, torch.int32, torch.int64, torch.bool
FLOAT_EDGES = [0.0, -0.0, 1, -1, 0.1, 0.5, -0.5, 1.5, 2.5, -2.5, 2, -2, 3, -3, 8, 88.5, -80, 1e10, 1e-20, 1e30, -1e30]
FLOAT_EDGES += [2.0**24, math.inf, -math.inf, math.nan]
LANES = 32


def edges(dtype):
    if dtype == BOOL:
        return torch.tensor([False, True])
    if dtype.is_floating_point:
        return torch.tensor([*FLOAT_EDGES, torch.finfo(dtype).max, -torch.finfo(dtype).max], dtype=dtype)
    limits = torch.iinfo(dtype)
    return torch.tensor([0, 1, -1, 2, -2, 7, -7, 31, 2**24 + 1, 123_456_789, limits.max, limits.min], dtype=dtype)


def random(dtype, count, seed):
    generator = torch.Generator().manual_seed(seed)
    normal, size = (torch.randn(count, generator=generator, dtype=F64) for _ in range(2))
    return normal > 0 if dtype == BOOL else (normal * 10 ** (1 + 1.5 * size).clamp(max=8)).to(dtype)


@functools.cache
def operands(first, second):
    """Each edge value of one type meets each of the other, and then come random ones."""
    pairs = torch.cartesian_prod(*(torch.arange(len(edges(dtype))) for dtype in (first, second)))
    return tuple(
        torch.cat([edges(dtype)[places], random(dtype, 64 * LANES - len(places), seed)]).view(1, 1, -1, LANES)
        for seed, (dtype, places) in enumerate(zip((first, second), pairs.T, strict=True))
    )


def in_place(op):
    return lambda x, y: op(x + torch.zeros_like(x), y)


NAMES = "add sub mul truediv floordiv mod and_ or_ xor lshift rshift lt le gt ge eq ne pow"
BINARY = {name: getattr(operator, name) for name in NAMES.split()} | {
    "div": torch.div,
    "minimum": torch.minimum,
    "maximum": torch.maximum,
    "where": lambda x, y: torch.where(x > y, x, y),
    "clamp": lambda x, y: torch.clamp(x, min=y),
    "clamp, above": lambda x, y: torch.clamp(x, max=y),
    "clamp, crossed": lambda x, y: torch.clamp(x, y, 1),
    "in_place": in_place(operator.iadd),
    "in_place, product": in_place(operator.imul),
}
NAMES = (
    "neg abs sqrt exp expm1 log log1p log2 log10 exp2 tanh floor ceil round reciprocal square rsqrt isnan nan_to_num"
)
UNARY = {name: getattr(torch, name) for name in [*NAMES.split(), "zeros_like", "ones_like"]} | {
    "invert": operator.invert,
    "full_like": lambda x: torch.full_like(x, 2.7),
    "to": lambda x: (x != x).to(x.dtype),
    **{name: operator.methodcaller(name) for name in ("float", "double", "bool")},
    # torch leaves open what becomes of a float that does not fit.
    "int": lambda x: (x.nan_to_num(0).clamp(-2e9, 2e9) if x.dtype.is_floating_point else x).int(),
    "long": lambda x: (x.nan_to_num(0).clamp(-9e18, 9e18) if x.dtype.is_floating_point else x).long(),
    "constants": lambda x: torch.full_like(x, 0.1).double() + np.float32(0.3),
}
NUMBERS = [True, 0, 3, 5, -2, -1, 40, 2**40, 0.1, 0.5, -0.5, 3.0, math.nan]
TO_A_FEW_ULPS = {"pow", "exp", "expm1", "log", "log1p", "log2", "log10", "exp2", "tanh", "rsqrt", "sqrt"}


def compiles(function, arguments):
    try:
        tracing.trace(signature_of(eager.Call(function, arguments, None)))
    except CompileError:
        return False
    return True


def assert_means_the_same(cases, arguments, engine=None):
    """Of functions of the same arguments, as one kernel. Returns the names of those that compile."""
    compiled, expected = {name: each for name, each in cases.items() if compiles(each, arguments)}, {}
    for name, function in compiled.items():
        expected[name] = function(*arguments)  # what torch refuses must not compile
    engine = engine or CompiledForCpu(1)
    found = engine.call(lambda *given: tuple(each(*given) for each in compiled.values()), *engine.place(arguments))
    assert engine.mode.startswith("compiled") and "but for" not in engine.mode and "then" not in engine.mode
    for (name, right), values in zip(expected.items(), found, strict=True):
        for own, torchs in zip(tensors_in(values), tensors_in(right), strict=True):
            is_float = torchs.is_floating_point()
            ulps = 4 * torch.finfo(torchs.dtype).eps if is_float and name.split()[0] in TO_A_FEW_ULPS else 0
            own, tiny = own.cpu(), torch.finfo(torchs.dtype).tiny if is_float else 0
            if is_float and "truediv" in name:  # the reciprocal of the largest float is a denormal, and so zero
                own = torch.where(arguments[0].double().abs() > 1 / (2 * tiny), torchs, own)
            if name == "log1p":  # that of torch 2.6 overflows on the largest floats, where it is their log
                torchs = torch.where(torchs == math.inf, arguments[0].log(), torchs)
            torch.testing.assert_close(
                own, torchs, rtol=ulps, atol=tiny, equal_nan=True, msg=lambda m, n=name: f"{n}: {m}"
            )
    return set(compiled)


def of_one_type():
    cases = {name: lambda x, y, f=f: f(x) for name, f in UNARY.items()} | BINARY
    for (name, f), number in itertools.product(BINARY.items(), NUMBERS):
        cases[f"{name} by {number}"] = lambda x, y, f=f, number=number: f(x, number)
        if name in ("sub", "truediv", "floordiv", "mod", "pow", "lt", "lshift") and number in (3, 0.1):
            cases[f"{name} of {number}"] = lambda x, y, f=f, number=number: f(number, x)
    return cases


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.slow
def test_every_elementwise_rule(dtype):
    compiled = assert_means_the_same(of_one_type(), operands(dtype, dtype))
    assert len(compiled) > 100
    assert {"add", "mul", "truediv", "where", "minimum", "eq", "sqrt", "log1p", "in_place"} <= compiled
    assert dtype == BOOL or {"pow by 5", "clamp", "clamp by nan"} - compiled == (
        {"pow by 5"} if dtype == F64 else set()
    )
    assert ({"floordiv by 3", "mod by 3", "rshift by 5"} <= compiled) == (dtype in (I32, I64, BOOL))


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_mixed_types_with_and_without_axes(dtype):
    others = [operands(dtype, other)[1] for other in DTYPES]
    others += [torch.tensor(3.3, dtype=F64).to(other) for other in DTYPES]
    cases = {
        f"{name} with {number}": lambda x, *others, f=BINARY[name], number=number: f(x, others[number])
        for name in ("add", "mul", "div", "lt", "and_", "maximum", "where", "clamp", "in_place")
        for number in range(len(others))
    }
    cases["no axes"] = lambda x, *others: others[5] * others[6] + others[7]
    assert len(assert_means_the_same(cases, (operands(dtype, dtype)[0], *others))) > 50


def moves():
    def rows(x):
        return x.shape[IOT_DEVICE]

    def small(x):
        """So that sums are exact in any order."""
        return (x.double().nan_to_num(0).clamp(-50, 50).round()).to(x.dtype)

    cases = {
        "getitem": lambda x, i: x[:, 1:],
        "split": lambda x, i: (x.split(2, TASK), x.split([1, 2], dim=TASK)),
        "cat": lambda x, i: torch.cat([x, i, x[:, :1]], TASK),
        "expand_as": lambda x, i: i.expand_as(x),
        "stored": lambda x, i: layout.stored(x),
        "neighbours": lambda x, i: layout.neighbours(x),
        "median": lambda x, i: layout.median(x),
        "group_highest": lambda x, i: layout.group_highest(small(x[:, :1]), i, rows(x)),
        "group_sum": lambda x, i: layout.group_sum(small(x[:, :1]).float(), i, rows(x), torch.tensor(4096.0)),
        "heads_and_load": lambda x, i: layout.heads_and_load(small(x[:, :1]).float(), i, rows(x), torch.tensor(4096.0)),
        "sum_after": lambda x, i: layout.sum_after(small(x[:, :1]), i, layout.positions(i, IOT_DEVICE), rows(x)),
        "lengths": lambda x, i: (x * rows(x), x + rows(x) / 3, i % rows(x), x < rows(x) * 2 + 1),
    }
    for axis in (TASK, IOT_DEVICE, INDIVIDUAL, -1):
        for name in ("amin", "amax", "min", "max", "argmin", "argmax", "any", "all"):
            cases[f"{name} {axis}"] = lambda x, i, n=name, a=axis: as_tuple(getattr(x, n)(dim=a, keepdim=True))
        cases[f"sum {axis}"] = lambda x, i, a=axis: (small(x) if x.dtype.is_floating_point else x).sum(a, True)
        cases[f"total {axis}"] = lambda x, i, a=axis: layout.total(small(x), a)
        cases[f"positions {axis}"] = lambda x, i, a=axis: layout.positions(x, a) + 0 * i
        cases[f"take {axis}"] = lambda x, i, a=axis: layout.take(x, a, i)
    return cases


def as_tuple(result):
    return tuple(result) if isinstance(result, tuple) else result


def planes(dtype, lanes):
    values = torch.cat([edges(dtype).repeat(2), random(dtype, 2 * 3 * 5 * lanes, 0)])[: 2 * 3 * 5 * lanes]
    generator = torch.Generator().manual_seed(0)
    shuffled = values[torch.randperm(len(values), generator=generator)].view(2, 3, 5, lanes)
    shuffled[0, 0] = edges(dtype)[-1]  # the least value of its type, in a whole plane
    return shuffled, torch.randint(3, (2, 1, 5, lanes), generator=generator)


@pytest.mark.parametrize(("dtype", "lanes"), list(zip(DTYPES, (48, 7, 37, 16, 5), strict=True)), ids=str)
@pytest.mark.slow
def test_every_rule_along_the_axes(dtype, lanes):
    refused = set(moves()) - assert_means_the_same(moves(), planes(dtype, lanes))
    with_truth_values = ("argmin", "argmax", "group_highest", "sum_after") if dtype == BOOL else ()
    assert {name.split()[0] for name in refused} == {*with_truth_values, *["median"] * (dtype != F32)}


def test_no_rule_goes_untested():
    tested = {name.split()[0].strip("_,") for name in (*of_one_type(), *moves())}
    assert set(RULES) <= tested


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.slow
def test_the_cuda_source_means_the_same_and_has_the_cpus_bits(dtype):
    """The engine compares each kernel with the CPU's, and would step down."""
    few = {name: each for name, each in of_one_type().items() if " by " not in name or name.endswith((" 3", " 0.1"))}
    with standin.gpu() as driver:
        driver.order = 2
        for cases, arguments in ((few, operands(dtype, dtype)), (moves(), planes(dtype, 37))):
            while cases:  # a kernel takes only so many tensors
                assert_means_the_same(
                    {name: cases.pop(name) for name in list(cases)[:60]}, arguments, make_engine(GPU, True)
                )


def _aliased(x):
    y = z = x * 2
    y += 1
    return z


def _changes_its_argument(x):
    x *= 2
    return x


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x // 0.1,
        lambda x: x % 3.0,
        lambda x: x.long() // x.long().clamp(min=1),
        lambda x: x.long() << x.long().clamp(0, 70),
        lambda x: x.double().abs() ** 0.3,
        lambda x: x.sin(),
        lambda x: torch.add(x, x, alpha=2),
        lambda x: torch.div(x, 0.1, rounding_mode="floor"),
        lambda x: torch.ones(1, 1, 1, 1).add_(x.amax(IOT_DEVICE, keepdim=True).amax(INDIVIDUAL, keepdim=True)),
        lambda x: x.sum(0, keepdim=True),
        _aliased,
        _changes_its_argument,
    ],
)
def test_what_has_no_exact_rule_runs_eagerly(function):
    x, engine = torch.tensor([1.0, 1e10, -7.3, 5]).view(1, 1, 2, 2), CompiledForCpu(1)
    assert torch.equal(engine.call(function, x.clone()), function(x.clone())) and "but for" in engine.mode


@pytest.mark.parametrize("axis", [TASK, IOT_DEVICE, INDIVIDUAL])
@pytest.mark.parametrize("place", [-1, 4])
def test_an_index_out_of_range_is_torchs_error(axis, place):
    x, index = torch.rand(1, 4, 4, 4), torch.zeros(1, 1, 4, 4, dtype=I64)
    index[0, 0, 3, 2] = place
    with pytest.raises(RuntimeError, match="out of bounds"):
        CompiledForCpu(1).call(layout.take, x, axis, index)


def test_a_denormal_is_zero():
    x = torch.tensor([1e-20, 1e-39, 1.0]).view(1, 1, 1, 3)
    found = make_engine(CPU, True).call(lambda x: (x * x, x * 1e30, x * 1e-42), x)
    assert (
        selfcheck.difference(
            found, tuple(torch.tensor(v).view_as(x) for v in ([0, 0, 1.0], [1e10, 0, 1e30], [0.0] * 3))
        )
        is None
    )
