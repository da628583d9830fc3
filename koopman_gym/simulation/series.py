"""The Taylor coefficients of a flow's solution, by automatic differentiation of its equations.

With x(t) = sum of x_k (t/h)^k, the equations give x_{k+1} = h f_k / (k + 1), where f_k is the k-th
coefficient of f(x(t)). The cost of the state's error is one more row. Each operation of f has a
recurrence for its coefficients (Griewank and Walther, Evaluating Derivatives, chapter 13).
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from operator import add, mul, sub

from koopman_gym.compiler import traced
from koopman_gym.compiler.program import Program
from koopman_gym.compiler.traced import Number
from koopman_gym.expressions import codegen
from koopman_gym.expressions.functions import FUNCTIONS, Expr
from koopman_gym.simulation.narrow_features import moving_operations
from koopman_gym.systems.system import System

Numbers = Sequence[Number]
Meanings = Mapping[str, Callable[..., Number]]


def differentiable_rates(system: System) -> Program | None:
    """From `x` and `u` to the `rates` of the states and the cost, and a step's `input_cost`.

    It also gives the `wraps` of angles, and the other `calls` of functions with their `slopes`.
    None if the equations have a kink or a variable exponent, and so no series.
    """
    rates = [*system.expressions, system.error_cost]
    wraps, slopes, waiting = [], {}, moving_operations(system, rates)
    while waiting:
        node = waiting.pop()
        if node.is_Pow and not node.exp.is_Number:
            return None
        if isinstance(node, FUNCTIONS["wrap"]):
            wraps.append(node)
        elif node.is_Function and node not in slopes:
            try:
                slopes[node] = node.fdiff()
            except ArithmeticError:
                return None
            waiting += moving_operations(system, [slopes[node]])
    parts = {
        "rates": rates,
        "input_cost": [system.input_cost],
        "wraps": list(dict.fromkeys(wraps)),
        "calls": list(slopes),
        "slopes": list(slopes.values()),
    }

    def results(x: Numbers, u: Numbers) -> dict[str, Numbers]:
        known = dict(zip(system.state_symbols + system.input_symbols, [*x, *u], strict=True))
        return {name: [_value(node, known) for node in part] for name, part in parts.items()}

    return traced.trace(results, x=system.n, u=system.m)


def _value(node: Expr, known: dict[Expr, Number]) -> Number:
    """Unlike in `codegen`, a power is one factor of a product. A square's series is half the work
    of a product's, and is often shared with the cost."""
    if node not in known:
        arguments = [_value(argument, known) for argument in node.args]
        if node.is_Number:
            known[node] = float(node)
        elif node.is_Add:
            known[node] = _sum(node.args, known)
        elif node.is_Mul:
            known[node] = reduce(mul, arguments)
        elif node.is_Pow:
            base, exponent = arguments
            is_root = node.exp.is_Number and exponent == 0.5
            known[node] = traced.sqrt(base) if is_root else base**exponent
        else:
            known[node] = traced.FUNCTIONS[codegen.function_name(node)](*arguments)
    return known[node]


def _sum(terms: Sequence[Expr], known: dict[Expr, Number]) -> Number:
    negated = [term for term in terms if term.is_Mul and term.args[0] == -1]
    total = sum(_value(term, known) for term in terms if term not in negated)
    return reduce(sub, [_value(-term, known) for term in negated], total)


class Series:
    """The solution from `x` under the held input `u`, in powers of t/h. It starts at order 0.

    `terms` has the coefficients of each state, and then of the cost. The numbers are traced, or
    are whatever the `meanings` of functions take.
    """

    def __init__(
        self, rates: Program, x: Numbers, u: Numbers, h: Number, meanings: Meanings | None = None
    ) -> None:
        self.order, self.terms = 0, [[first] for first in (*x, 0.0)]
        self._rates, self._h = rates, h
        self._slopes = dict(zip(rates.results["calls"], rates.results["slopes"], strict=True))
        # An operation that stays constant during the step keeps only its first coefficient.
        self._of = [[value] for value in traced.values(rates, {"x": x, "u": u}, meanings)]
        self._moving: dict[int, None] = {}
        for position, (name, operands, detail) in enumerate(rates.operations):
            match name, detail:
                case "entry", ("x", int(index)):
                    self._of[position] = self.terms[index]
                    self._moving[position] = None
                case _ if name != "floor" and any(operand in self._moving for operand in operands):
                    self._moving[position] = None

    def extend(self, order: int) -> "Series":
        for k in range(self.order, order):
            factor = self._h * (1 / (k + 1))
            for terms, rate in zip(self.terms, self._results("rates", k), strict=True):
                terms.append(factor * _at(rate, k))
            self.order = k + 1
        return self

    def slopes_at_end(self) -> list[Number]:
        """The derivative of each row's polynomial by time, at t = h."""
        return [sum(rate[: self.order]) for rate in self._results("rates", self.order - 1)]

    def wraps(self) -> list[list[Number]]:
        """The coefficients of each wrapped angle, as long as it does not jump."""
        return self._results("wraps", self.order) if self._rates.results["wraps"] else []

    def _results(self, name: str, k: int) -> list[list[Number]]:
        """The coefficients of a result's entries, up to the k-th at least."""
        for position in self._moving:
            if len(self._of[position]) == k:
                self._of[position].append(self._coefficient(position, k))
        return [self._of[p] for p in self._rates.results[name] if p is not None]

    def _coefficient(self, position: int, k: int) -> Number:
        name, operands, _ = self._rates.operations[position]
        y, a, b = self._of[position], self._of[operands[0]], self._of[operands[-1]]
        match name:
            case "add":
                return _at(a, k) + _at(b, k)
            case "sub":
                return _at(a, k) - _at(b, k)
            case "neg":
                return -a[k]
            case "mul" if a is b:
                return 2.0 * _convolution(a[: (k + 1) // 2], a, k) + _middle_square(a, k)
            case "mul":
                return _convolution(a, b, k)
            case "div":  # From y b = a
                return (_at(a, k) - _convolution(y, b, k)) * _reciprocal(b[0])
            case "pow" | "sqrt":  # From a y' = p y a'
                power = 0.5 if name == "sqrt" else b[0]
                weighted = [(power * j - (k - j)) / k * a[j] for j in range(k + 1)]
                return _convolution(y, weighted, k) * _reciprocal(a[0])
        slope = self._slopes[position]  # From y' = g'(a) a'
        assert slope is not None
        return _convolution(self._of[slope][:k], [j * a[j] for j in range(k + 1)], k) * (1 / k)


def _at(terms: Numbers, k: int) -> Number:
    return terms[k] if k < len(terms) else 0.0


def _convolution(a: Numbers, b: Numbers, k: int) -> Number:
    """The sum of a[j] b[k - j], over the coefficients that both have."""
    products = [a[j] * b[k - j] for j in range(max(k + 1 - len(b), 0), min(k + 1, len(a)))]
    # The newest coefficients are at the two ends. With those last, the rest need not wait for them.
    return reduce(add, products[1:] + products[:1] or [0.0])


def _middle_square(a: Numbers, k: int) -> Number:
    return 0.0 if k % 2 else a[k // 2] * a[k // 2]


def _reciprocal(value: Number) -> Number:
    return traced.apply("div", 1.0, value)
