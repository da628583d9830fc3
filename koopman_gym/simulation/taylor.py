"""Source for one step of a flow by its Taylor series, the quickest way to step a smooth plant.

With x(t) = sum of x_k (t/h)^k, the equations give x_{k+1} = h f_k / (k + 1), where f_k is the k-th
coefficient of f(x(t)). The cost is one more row. Two tests vouch for the result: the last term is
small, and the series' slope at the step's end matches the equations there (the defect, which is
about order + 1 times the error). Either alone can pass by chance.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np
import sympy

from koopman_gym.expressions import codegen
from koopman_gym.expressions.codegen import numbered
from koopman_gym.expressions.functions import Expr
from koopman_gym.simulation.tableau import error_floors
from koopman_gym.systems.scales import usual_inputs
from koopman_gym.systems.system import System

ORDERS = (6, 7, 8, 10, 12)
DEFECT_TOLERANCE = 1e-6
LAST_TERM_TOLERANCE = 1e-5

_SAMPLES = 2000
_MAX_LINES = 700  # Past this, numba takes too long to compile it.


def series_step(system: System, constant: Callable[[float], str]) -> list[str] | None:
    """Lines that take x0.., u0.. and `cost` to y0.. and `accurate`; the last y is the cost.

    None if the equations have kinks, or are too long.
    """
    order = system.derived(_cheapest_order)
    return None if order is None else _series_step(system, order, constant)


def _cheapest_order(system: System) -> int | None:
    """The lowest order that passes its tests on a sample of starts and inputs, else the highest.

    None if that mostly fails: the series would then pass only near the target, where it is no
    better but its errors are small in absolute terms.
    """
    rng = np.random.default_rng(0)
    low, high = usual_inputs(system).T
    inputs = rng.uniform(low, high, (_SAMPLES, system.m)) * rng.random((_SAMPLES, 1))
    points = np.hstack([system.sample_starts(rng, _SAMPLES), inputs])
    scope = dict(zip(system.variable_names("x").values(), points.T, strict=True))
    best, passed = None, 0.0
    for order in ORDERS:
        if (lines := _series_step(system, order, repr)) is None:
            break
        best = order
        with np.errstate(all="ignore"):
            results = codegen.define(lines, {**codegen.ARRAY_FUNCTIONS, **scope, "cost": 0.0})
        passed = float(np.mean(np.array(results["accurate"])))
        if passed == 1:
            break
    return best if passed > 0.5 else None


def _series_step(system: System, order: int, constant: Callable[[float], str]) -> list[str] | None:
    n, series = system.n, _Series(system, constant)
    rows = [*system.expressions, system.state_cost]
    steps = [constant(system.dt / (k + 1)) for k in range(order)]
    slopes: list[list[str]] = [[] for _ in rows]
    try:
        for k in range(order):
            for i, row in enumerate(rows):
                slopes[i].append(series.coefficient(row, k) or "0.0")
                series.lines.append(f"x{i}_{k + 1} = {steps[k]}*{slopes[i][k]}")
    except ArithmeticError:
        return None

    lines, ends = series.lines, numbered("y", n + 1)
    for i, first in enumerate([*numbered("x", n), "cost"]):
        lines.append(f"y{i} = {' + '.join(f'x{i}_{k}' for k in range(order, 0, -1))} + {first}")
    variables = system.variable_names("y")
    lines += codegen.assignments(numbered("end", n + 1), rows, variables, constant)
    weight = constant(system.dt * LAST_TERM_TOLERANCE / DEFECT_TOLERANCE)
    errors = [
        f"{end} - {constant(centre)}" if centre else end
        for end, centre in zip(ends, [*system.target.tolist(), 0.0], strict=True)
    ]
    tests = [
        f"({weight}*abs({' + '.join(slopes[i])} - end{i}) + abs(x{i}_{order})"
        f" < {constant(LAST_TERM_TOLERANCE * floor)} + {LAST_TERM_TOLERANCE!r}*abs({error}))"
        for i, (floor, error) in enumerate(zip(error_floors(system).tolist(), errors, strict=True))
    ]
    return [*lines, f"accurate = {' & '.join(tests)}"]


class _Series:
    """Writes Taylor coefficients of expressions on demand. A coefficient of None is zero."""

    def __init__(self, system: System, constant: Callable[[float], str]) -> None:
        self.lines: list[str] = []
        self._names = system.variable_names("x")
        self._states = set(system.state_symbols)
        self._constant = constant
        self._known: dict[tuple[Expr, int], str | None] = {}

    def coefficient(self, node: Expr, k: int) -> str | None:
        """`node` is an expression, or a pair that stands for the product of its members."""
        if len(self.lines) > _MAX_LINES:
            raise ArithmeticError("The series is too long.")
        if (node, k) not in self._known:
            source = self._write(node, k)
            if source is not None and not source.isidentifier():
                self.lines.append(f"s{len(self.lines)} = {source}")
                source = f"s{len(self.lines) - 1}"
            self._known[node, k] = source
        return self._known[node, k]

    def _write(self, node: Expr, k: int) -> str | None:
        if isinstance(node, tuple):
            return self._product(node[0], node[1], k)
        if k and not node.free_symbols & self._states:
            return None
        if node.is_Number:
            return self._constant(float(node))
        if node.is_Symbol:
            return self._names[node] + (f"_{k}" if k else "")
        if node.is_Add:
            return self._sum(node.args, k)
        if node.is_Mul:
            return self.coefficient(reduce(lambda a, b: (a, b), node.args), k)
        if node.is_Pow and node.exp.is_Integer and node.exp > 1:
            half = node.base ** (node.exp // 2)
            return self.coefficient(
                (node.base ** (node.exp - 1), node.base) if node.exp % 2 else (half, half), k
            )
        return self._chain_rule(node, k)

    def _sum(self, terms: tuple[Expr, ...], k: int) -> str | None:
        if len(terms) > _MAX_LINES // ORDERS[0]:
            raise ArithmeticError("The series is too long.")
        added: list[str] = []
        subtracted: list[str] = []
        for term in terms:
            negated = term.is_Mul and term.args[0] == -1
            if (part := self.coefficient(-term if negated else term, k)) is not None:
                (subtracted if negated else added).append(part)
        return " - ".join([" + ".join(added), *subtracted]).strip() or None

    def _product(self, left: Expr, right: Expr, k: int) -> str | None:
        def terms(orders: range) -> list[str]:
            pairs = ((self.coefficient(left, j), self.coefficient(right, k - j)) for j in orders)
            return [f"{a}*{b}" for a, b in pairs if a and b]

        if left != right:
            return " + ".join(terms(range(k + 1))) or None
        cross, middle = terms(range((k + 1) // 2)), terms(range((k + 1) // 2, k // 2 + 1))
        return " + ".join([f"2.0*({' + '.join(cross)})"] * bool(cross) + middle) or None

    def _chain_rule(self, node: Expr, k: int) -> str | None:
        """For g(a): k g_k is the sum of j a_j g'(a)_{k-j}."""
        if k == 0:
            arguments = ", ".join(str(self.coefficient(argument, 0)) for argument in node.args)
            if node.is_Pow and node.exp == -1:
                return f"1.0/{self.coefficient(node.base, 0)}"
            return f"{'pow' if node.is_Pow else codegen.function_name(node)}({arguments})"
        if node.is_Pow and not node.exp.is_Number:
            raise ArithmeticError("A variable exponent has no series here.")
        inner = node.args[0]
        reciprocal = sympy.Pow(inner, -1, evaluate=False)
        slope = (node.exp, (node, reciprocal)) if node.is_Pow else node.fdiff()
        pairs = (
            (j, self.coefficient(inner, j), self.coefficient(slope, k - j)) for j in range(1, k + 1)
        )
        return " + ".join(f"{j / k!r}*{a}*{b}" for j, a, b in pairs if a and b) or None
