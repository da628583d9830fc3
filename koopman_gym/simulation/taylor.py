"""One step of a flow by its Taylor series, the quickest way to step a smooth plant.

With x(t) = sum of x_k (t/h)^k, the equations give x_{k+1} = h f_k / (k + 1), where f_k is the k-th
coefficient of f(x(t)). The cost is one more row. Two tests vouch for the result: the last term is
small, and the series' slope at the step's end matches the equations there (the defect, which is
about order + 1 times the error). Either alone can pass by chance.

Tolerances are relative to a floor + |value - target|, for each state and for the cost.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import sympy

from koopman_gym.compiler import traced
from koopman_gym.compiler.python_code import array_function
from koopman_gym.compiler.traced import Condition, Number
from koopman_gym.expressions import codegen
from koopman_gym.expressions.functions import FUNCTIONS, Expr
from koopman_gym.simulation.spans import TIMES
from koopman_gym.simulation.watch import Watch
from koopman_gym.systems.scales import usual_inputs
from koopman_gym.systems.system import System
from koopman_gym.values import Array

ORDERS = (6, 7, 8, 10, 12)
DEFECT_TOLERANCE = 1e-6
LAST_TERM_TOLERANCE = 1e-5

_UNSEEN_TOLERANCE = 1e-7  # Of each scale
_FLOOR = 0.25  # Of each scale
_SAMPLES = 1000
_NEAR = 10.0  # In scales
_MOST_COEFFICIENTS = 4000  # Past this, Python is quicker with `adaptive`.

Numbers = Sequence[Number]


class Motion(NamedTuple):
    reached: Numbers
    cost: Number
    accurate: Condition
    smooth: Condition = True  # No angle's error jumps within the step, and `watch` finds nothing.


def evaluate(system: System, expressions: Sequence[Expr], x: Numbers, u: Numbers) -> list[Number]:
    symbols = system.state_symbols + system.input_symbols
    return list(codegen.as_function(expressions, symbols, traced.FUNCTIONS)([*x, *u]))


def series_step(system: System, x: Numbers, u: Numbers) -> Motion | None:
    """None if the equations have kinks, or are too long."""
    order = system.derived(_cheapest_order)
    return None if order is None else _series_step(system, order, x, u)


def _cheapest_order(system: System) -> int | None:
    """The lowest order that passes its tests on a sample of starts and inputs, else the highest.

    None if that mostly fails: the series would then pass only near the target, where it is no
    better but its errors are small in absolute terms.
    """
    rng = np.random.default_rng(0)
    low, high = usual_inputs(system).T
    inputs = rng.uniform(low, high, (2 * _SAMPLES, system.m)) * rng.random((2 * _SAMPLES, 1))
    # Bounds that are near say how far the state really goes.
    is_near = np.abs(system.bounds.T - system.target) < _NEAR * system.scales.states
    low, high = np.where(is_near, system.bounds.T, system.start.T)
    visited = rng.uniform(low, high, (_SAMPLES, system.n))
    states = np.vstack([system.sample_starts(rng, _SAMPLES), visited])
    best, passed = None, np.zeros(len(states))
    for order in ORDERS:
        try:
            passed = _is_accurate(system, order, states, inputs)
        except ArithmeticError:
            break
        best = order
        if passed.all():
            break
    return best if passed[:_SAMPLES].mean() > 0.5 else None


def _is_accurate(system: System, order: int, states: Array, inputs: Array) -> Array:
    def verdict(x: Numbers, u: Numbers) -> dict[str, Numbers]:
        motion = _series_step(system, order, x, u)
        no_order_helps = traced.where(motion.smooth, 0.0, 1.0)
        return {"accurate": [traced.where(motion.accurate, 1.0, no_order_helps)]}

    with np.errstate(all="ignore"):
        function = array_function(traced.trace(verdict, x=system.n, u=system.m))
        return np.resize(function(states.T, inputs.T), len(states))


def _series_step(system: System, order: int, x: Numbers, u: Numbers) -> Motion:
    rows = [*system.expressions, system.error_cost]
    terms = [[first] for first in (*x, *evaluate(system, [system.input_cost], x, u))]
    series = _Series(system, terms, u)
    slopes: list[Number] = [0.0] * len(rows)
    for k in range(order):
        for i, row in enumerate(rows):
            slope = series.coefficient(row, k)
            slopes[i] += slope
            terms[i].append(system.dt / (k + 1) * slope)
    ends = [sum(reversed(row)) for row in terms]

    rates = evaluate(system, rows, ends[:-1], u)
    weight = system.dt * LAST_TERM_TOLERANCE / DEFECT_TOLERANCE
    centres = [*system.target.tolist(), 0.0]
    scales = [*system.scales.states.tolist(), system.scales.cost]
    tests = []
    for i, end in enumerate(ends):
        error = weight * abs(slopes[i] - rates[i]) + abs(terms[i][-1])
        floor = LAST_TERM_TOLERANCE * _FLOOR * scales[i]
        tests.append(error < floor + LAST_TERM_TOLERANCE * abs(end - centres[i]))
    wraps = sorted(set().union(*(row.atoms(FUNCTIONS["wrap"]) for row in rows)), key=str)
    smooth = traced.all_of([_stays_within_pi(series, node, order) for node in wraps])
    watch = system.derived(Watch)
    if not watch.is_only_angles:
        path = [[_sum_at(row, time) for row in terms[:-1]] for time in TIMES]
        for unseen, scale in zip(watch.unseen(path, u), scales, strict=True):
            smooth &= system.dt * unseen < _UNSEEN_TOLERANCE * scale
    return Motion(ends[:-1], ends[-1], traced.all_of([*tests, smooth]), smooth)


def _sum_at(terms: Numbers, time: float) -> Number:
    return reduce(lambda total, term: term + time * total, reversed(terms))


def _stays_within_pi(series: "_Series", node: Expr, order: int) -> Condition:
    first, slope, *rest = (series.coefficient(node, k) for k in range(order + 1))
    room = math.pi - sum(map(abs, rest))
    return (abs(first) <= room) & (abs(first + slope) <= room)


class _Series:
    """Taylor coefficients of expressions, on demand. `terms` has each state's so far."""

    def __init__(self, system: System, terms: Sequence[Numbers], u: Numbers) -> None:
        self._terms = dict(zip(system.state_symbols, terms, strict=False))
        self._inputs = dict(zip(system.input_symbols, u, strict=True))
        self._known: dict[tuple[Expr, int], Number] = {}

    def coefficient(self, node: Expr, k: int) -> Number:
        """`node` is an expression, or a pair that stands for the product of its members."""
        if len(self._known) > _MOST_COEFFICIENTS:
            raise ArithmeticError("The series is too long.")
        if (node, k) not in self._known:
            self._known[node, k] = self._work_out(node, k)
        return self._known[node, k]

    def _work_out(self, node: Expr, k: int) -> Number:
        if isinstance(node, tuple):
            return self._product(node[0], node[1], k)
        if k and node.free_symbols.isdisjoint(self._terms):
            return 0.0
        if node.is_Number:
            return float(node)
        if node.is_Symbol:
            return self._terms[node][k] if node in self._terms else self._inputs[node]
        if node.is_Add:
            return self._sum(node.args, k)
        if node.is_Mul:
            return self.coefficient(reduce(lambda a, b: (a, b), node.args), k)
        if node.is_Pow and node.exp.is_Integer and node.exp > 1:
            half = node.base ** (node.exp // 2)
            factors = (node.base ** (node.exp - 1), node.base) if node.exp % 2 else (half, half)
            return self.coefficient(factors, k)
        return self._chain_rule(node, k)

    def _sum(self, terms: tuple[Expr, ...], k: int) -> Number:
        negated = [term for term in terms if term.is_Mul and term.args[0] == -1]
        total = sum(self.coefficient(term, k) for term in terms if term not in negated)
        for term in negated:
            total = total - self.coefficient(-term, k)
        return total

    def _product(self, left: Expr, right: Expr, k: int) -> Number:
        def convolution(orders: range) -> Number:
            return sum(self.coefficient(left, j) * self.coefficient(right, k - j) for j in orders)

        if left != right:
            return convolution(range(k + 1))
        half = (k + 1) // 2
        return 2.0 * convolution(range(half)) + convolution(range(half, k // 2 + 1))

    def _chain_rule(self, node: Expr, k: int) -> Number:
        """For g(a): k g_k is the sum of j a_j g'(a)_{k-j}."""
        if k == 0:
            arguments = [self.coefficient(argument, 0) for argument in node.args]
            if not node.is_Pow:
                return traced.FUNCTIONS[codegen.function_name(node)](*arguments)
            return traced.sqrt(arguments[0]) if node.exp == 0.5 else arguments[0] ** arguments[1]
        if node.is_Pow and not node.exp.is_Number:
            raise ArithmeticError("A variable exponent has no series here.")
        inner = node.args[0]
        reciprocal = sympy.Pow(inner, -1, evaluate=False)
        slope = (node.exp, (node, reciprocal)) if node.is_Pow else node.fdiff()
        total = sum(
            j * self.coefficient(inner, j) * self.coefficient(slope, k - j) for j in range(1, k + 1)
        )
        return total * (1 / k)
