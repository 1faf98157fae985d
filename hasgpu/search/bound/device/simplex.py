"""Step 3: a small linear program, by the dual simplex method. A call of HiGHS would take as long as fifty of them.

It minimises the variables' costs within their ranges, subject to cuts: inequalities that arrive one at a time.
A cut is a row of coefficients, followed by the least that their sum may be.
"""

import math
from typing import NamedTuple

from hasgpu.backend.compiler.loops.records import Floats, Records
from hasgpu.backend.compiler.loops.scalar import inlined, loop

ROUNDING = 1e-13  # of each term of a sum, which may be far larger than the sum
_LEAST_PIVOT = 1e-11  # of the largest weight: anything less may be rounding
_OWN_RANGE = -1


class Variable:
    """Every variable is at least 0. A program has as many active inequalities as variables, so each holds one."""

    cost: float
    low: float
    high: float
    value: float
    cut: int  # the active inequality in this place, or _OWN_RANGE
    dual: float  # of that inequality


class Program(NamedTuple):
    variables: Records[Variable]  # and a last one, whose place is for a cut that cannot be met
    inverse: Floats  # [variable, place]: of the active inequalities' coefficients
    cuts: Floats  # [cut, variable + 1]
    weights: Floats  # [place]: the last cut, as a sum of the active inequalities


@inlined
def start(program: Program) -> float:
    """Puts each variable at its cheaper end, and returns the cost there."""
    total = 0.0
    for number in range(len(program.weights)):
        variable = program.variables[number]
        for place in range(len(program.weights)):
            program.inverse[number, place] = 0.0
        program.inverse[number, number] = 1.0 if variable.cost >= 0 else -1.0
        variable.value = variable.low if variable.cost >= 0 else variable.high
        variable.cut, variable.dual = _OWN_RANGE, abs(variable.cost)
        total += variable.cost * variable.value
    program.variables[len(program.weights)].cut = _OWN_RANGE
    return total


@inlined
def _weigh(program: Program, cut: int) -> float:
    """Sets the weights, and returns by how much the values fall short of the cut."""
    count, weights = len(program.weights), program.weights
    shortfall = program.cuts[cut, count]
    for place in range(count):
        weights[place] = 0.0
    for number in range(count):
        coefficient = program.cuts[cut, number]
        if coefficient != 0:
            shortfall -= coefficient * program.variables[number].value
            for place in range(count):
                weights[place] += coefficient * program.inverse[number, place]
    return shortfall


@inlined
def _leaving(program: Program) -> int:
    """The place whose dual reaches 0 first as the cut's own rises, or -1 if none does."""
    least_weight = 0.0
    for place in range(len(program.weights)):
        least_weight = max(least_weight, _LEAST_PIVOT * abs(program.weights[place]))
    leaving, dual, weight = -1, 1.0, 0.0
    for place in range(len(program.weights)):
        own_dual, own_weight = program.variables[place].dual, program.weights[place]
        if own_weight > least_weight:
            lead = dual * own_weight - own_dual * weight
            if lead > 0 or (lead == 0 and own_weight > weight):
                leaving, dual, weight = place, own_dual, own_weight
    return leaving


@inlined
def pivot(program: Program, cut: int, wanted: float) -> float:
    """Makes a violated cut active, and returns what the cost rises by.

    If no values can meet it, the duals move far enough to prove a rise of `wanted`, and it returns infinity.
    """
    variables, weights = program.variables, program.weights
    shortfall = _weigh(program, cut)
    leaving = _leaving(program)
    step = variables[leaving].dual / weights[leaving] if leaving >= 0 else 2 * wanted / shortfall
    for place in range(len(weights)):
        variables[place].dual = max(variables[place].dual - step * weights[place], 0.0)
    if leaving < 0:
        variables[len(weights)].cut, variables[len(weights)].dual = cut, step
        return math.inf

    variables[leaving].cut, variables[leaving].dual = cut, step
    per_weight = 1 / weights[leaving]
    for number in range(len(weights)):
        change = program.inverse[number, leaving] * per_weight
        if change != 0:
            variables[number].value += shortfall * change
            for place in range(len(weights)):
                program.inverse[number, place] -= change * weights[place]
            program.inverse[number, leaving] = change
    return step * shortfall


@loop
def proven(program: Program) -> float:
    """No values in their ranges that meet the cuts cost less. It is true for any duals of at least 0."""
    variables, reduced, total = program.variables, program.weights, 0.0
    count = len(reduced)
    for number in range(count):
        reduced[number] = variables[number].cost - ROUNDING * abs(variables[number].cost)
    for place in range(count + 1):
        cut, dual = variables[place].cut, variables[place].dual
        if cut != _OWN_RANGE and dual > 0:
            term = dual * program.cuts[cut, count]
            total += term - ROUNDING * abs(term)
            for number in range(count):
                term = dual * program.cuts[cut, number]
                reduced[number] -= term + ROUNDING * abs(term)
    for number in range(count):
        total += reduced[number] * (variables[number].low if reduced[number] >= 0 else variables[number].high)
    return total if math.isfinite(total) else -math.inf
