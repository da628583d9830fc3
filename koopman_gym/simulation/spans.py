"""What an expression does during one substep, between the points at which a solver looks.

The substep's path is a polynomial in time. A smooth function of it is close to the quartic through
five samples, whose Bernstein coefficients enclose it. That fails at an operation whose argument
passes a kink or a jump, or moves further than the function's own width. There, interval arithmetic
bounds what the samples may have missed, and later operations carry that bound on.

All of it works on traced numbers, and on floats.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from koopman_gym.compiler import traced
from koopman_gym.compiler.traced import Condition, Number, apply, clip, maximum, minimum, where
from koopman_gym.expressions import codegen
from koopman_gym.expressions.functions import FUNCTIONS, Expr

DEGREE = 4
TIMES = [(1 - math.cos(math.pi * k / DEGREE)) / 2 for k in range(DEGREE + 1)]  # Of the samples
HUGE = 1e150  # Intervals end here, so that no product of two overflows.

_TINY = 1e-300
_ROUND_OFF = 1e-13  # In radians. An angle that rests on its jump does not cross it.
_TO_BERNSTEIN = np.linalg.inv(
    [
        [math.comb(DEGREE, k) * t**k * (1 - t) ** (DEGREE - k) for k in range(DEGREE + 1)]
        for t in TIMES
    ]
)
_ALTERNATING = [-0.5, 0.5, -0.5, 0.25]  # Gives twice the last Chebyshev coefficient.


class Span(NamedTuple):
    """The value stays from `low` to `high`, and within `unseen` of a smooth curve. The `samples`
    are at TIMES."""

    samples: Sequence[Number]
    low: Number
    high: Number
    unseen: Number = 0.0

    @property
    def width(self) -> Number:
        return self.high - self.low

    @property
    def middle(self) -> Number:
        return 0.5 * (self.low + self.high)

    @property
    def nearest(self) -> Number:
        """To zero, as a distance."""
        return maximum(maximum(self.low, -self.high), 0.0)

    @property
    def farthest(self) -> Number:
        return maximum(self.high, -self.low)


def through(samples: Sequence[Number]) -> Span:
    """Of a smooth quantity."""
    return Span(samples, *_enclosure(samples)[:2])


class Spans:
    """`of(expression)`, from the spans of the symbols that move and the values of those `held`.

    Only the `watched` operations may hide anything.
    """

    def __init__(
        self, moving: Mapping[Expr, Span], held: Mapping[Expr, Number], watched: Collection[Expr]
    ) -> None:
        self._known, self._moving = dict(moving), set(moving)
        self._held, self._watched = held, watched

    def of(self, node: Expr) -> Span:
        if node not in self._known:
            self._known[node] = self._work_out(node)
        return self._known[node]

    def _work_out(self, node: Expr) -> Span:
        if node.free_symbols.isdisjoint(self._moving):
            evaluate = codegen.as_function([node], list(self._held), traced.FUNCTIONS)
            return _constant(*evaluate(list(self._held.values())))
        if node.is_Add or node.is_Mul:
            return reduce(_sum if node.is_Add else _product, map(self.of, node.args))
        span = self._operation(node)
        return span if node in self._watched else span._replace(unseen=0.0)

    def _operation(self, node: Expr) -> Span:
        def tight(span: Span) -> Span:
            return _tightened(span) if node in self._watched else span

        def argument(part: Expr) -> Span:
            is_tight = part.as_coeff_Add()[1].as_coeff_Mul()[1].is_Symbol  # a x + b
            return self.of(part) if is_tight else tight(self.of(part))

        name, inner = "pow" if node.is_Pow else codegen.function_name(node), node.args[0]
        is_even = name == "abs" or (name == "pow" and node.exp.is_Number and node.exp % 2 == 0)
        if is_even and inner.func is FUNCTIONS["wrap"]:
            a = _reflected(argument(inner.args[0]))
        else:
            a = argument(inner)
        match name:
            case "pow" if node.exp.is_Number:
                return _power(a, float(node.exp))
            case "pow":
                return _exp(tight(_product(self.of(node.exp), _log(a))))
            case "max" | "min":
                b, gap = self.of(node.args[1]), argument(inner - node.args[1])
                return _choice(maximum if name == "max" else minimum, a, b, gap)
            case "atan2":
                return _bearing(a, argument(node.args[1]))
            case "tan":
                return _product(_wave(traced.sin, a), _power(tight(_wave(traced.cos, a)), -1.0))
        return _UNARY[name](a)


def _enclosure(samples: Sequence[Number]) -> tuple[Number, Number, Condition]:
    """The least and greatest value, and whether the samples are finite."""
    first, last = samples[0], samples[-1]
    changes = [sample - first for sample in samples[1:]]  # A constant has no round-off.

    def weighted(weights: Sequence[float]) -> Number:
        return sum(weight * change for weight, change in zip(weights, changes, strict=True))

    inner = [weighted(row[1:].tolist()) for row in _TO_BERNSTEIN[1:-1]]
    margin = abs(weighted(_ALTERNATING))
    low = minimum(first + (reduce(minimum, inner) - margin), minimum(first, last))
    high = maximum(first + (reduce(maximum, inner) + margin), maximum(first, last))
    return low, high, margin < HUGE


def _tightened(a: Span) -> Span:
    """Intervals forget that x - y stays put while x and y move together. The samples know."""
    low, high, is_finite = _enclosure(a.samples)
    slack = 2.0 * a.unseen  # The samples may be off as well.
    low = where(is_finite, minimum(maximum(a.low, low - slack), a.high), a.low)
    high = where(is_finite, maximum(minimum(a.high, high + slack), low), a.high)
    return a._replace(low=low, high=high)


def _limited(value: Number) -> Number:
    return minimum(maximum(value, -HUGE), HUGE)


def _span(samples: Sequence[Number], low: Number, high: Number, unseen: Number) -> Span:
    low, high = _limited(low), _limited(high)
    is_smooth = isinstance(unseen, float) and unseen == 0
    return Span(samples, low, high, 0.0 if is_smooth else minimum(unseen, high - low))


def _constant(value: Number) -> Span:
    return Span([value] * len(TIMES), _limited(value), _limited(value))


def _sum(a: Span, b: Span) -> Span:
    samples = [p + q for p, q in zip(a.samples, b.samples, strict=True)]
    return Span(samples, a.low + b.low, a.high + b.high, a.unseen + b.unseen)


def _product(a: Span, b: Span) -> Span:
    samples = [p * q for p, q in zip(a.samples, b.samples, strict=True)]
    if isinstance(a.low, float) and isinstance(a.high, float) and a.low == a.high:
        low, high = (b.low, b.high) if a.low > 0 else (b.high, b.low)
        return _span(samples, a.low * low, a.low * high, abs(a.low) * b.unseen)
    corners = [p * q for p in (a.low, a.high) for q in (b.low, b.high)]
    unseen = a.farthest * b.unseen + b.farthest * a.unseen
    return _span(samples, reduce(minimum, corners), reduce(maximum, corners), unseen)


def _mapped(
    function: Callable[[Number], Number], a: Span, low: Number, high: Number, too_far: Condition
) -> Span:
    """Of a smooth function with this range. If its argument moves `too_far`, all may be unseen."""
    low, high = _limited(low), _limited(high)
    share = where(too_far, 1.0, minimum(a.unseen / (a.width + _TINY), 1.0))
    return Span([function(sample) for sample in a.samples], low, high, share * (high - low))


def _rising(function: Callable[[Number], Number], a: Span, room: Number) -> Span:
    """`room` is how far the argument may move while the function looks like a polynomial."""
    return _mapped(function, a, function(a.low), function(a.high), a.width > room)


def _exp(a: Span) -> Span:
    return _rising(traced.exp, a, 1.0)


def _log(a: Span) -> Span:
    return _rising(lambda x: traced.log(maximum(x, 0.0)), a, a.nearest)


def _asin(a: Span) -> Span:
    return _rising(lambda x: traced.asin(clip(x, -1.0, 1.0)), a, maximum(1.0 - a.farthest, 0.0))


def _wave(function: Callable[[Number], Number], a: Span) -> Span:
    centre = function(a.middle)
    centre = where(abs(centre) <= 1, centre, 0.0)  # Machine code has no sine of a huge angle.
    low, high = maximum(centre - 0.5 * a.width, -1.0), minimum(centre + 0.5 * a.width, 1.0)
    return _mapped(function, a, low, high, a.width > 1)


def _power(a: Span, exponent: float) -> Span:
    def power(x: Number) -> Number:
        if exponent.is_integer():
            return x**exponent if isinstance(x, traced.Traced) else apply("pow", x, exponent)
        x = maximum(x, 0.0)
        return traced.sqrt(x) if exponent == 0.5 else apply("pow", x, exponent)

    ends = [power(end) for end in ((a.nearest, a.farthest) if exponent % 2 == 0 else a[1:3])]
    low, high = ends if exponent > 0 else reversed(ends)
    if exponent < 0 and exponent % 2 == 1:  # Each side of the pole counts if it is reached.
        low = where((a.low < 0) & (a.high >= 0), -HUGE, low)
        high = where((a.low <= 0) & (a.high > 0), HUGE, high)
    if exponent < 0 or not exponent.is_integer():
        return _mapped(power, a, low, high, max(abs(exponent), 1) * a.width > a.nearest)
    return _mapped(power, a, low, high, exponent > DEGREE and exponent * a.width > a.farthest)


def _overshoot(switch: Span) -> Number:
    """How far a switching function may get to its lesser side; 0 if it keeps its sign."""
    return maximum(minimum(switch.high, -switch.low), 0.0)


def _abs(a: Span) -> Span:
    samples = [abs(sample) for sample in a.samples]
    return _span(samples, a.nearest, a.farthest, a.unseen + 2.0 * _overshoot(a))


def _choice(choose: Callable[[Number, Number], Number], a: Span, b: Span, gap: Span) -> Span:
    """The greater or the lesser of two, whose difference is `gap`."""
    samples = [choose(p, q) for p, q in zip(a.samples, b.samples, strict=True)]
    if_a_is_more, if_less = (a.unseen, b.unseen) if choose is maximum else (b.unseen, a.unseen)
    either = _overshoot(gap) + a.unseen + b.unseen
    unseen = where(gap.low >= 0, if_a_is_more, where(gap.high <= 0, if_less, either))
    return _span(samples, choose(a.low, b.low), choose(a.high, b.high), unseen)


def _in_one_turn(a: Span) -> tuple[Span, Number]:
    """Less the whole turns of its middle, and how far it then gets past pi."""
    turned = _sum(a, _constant(-math.tau * traced.floor((a.middle + math.pi) / math.tau)))
    return turned, maximum(turned.farthest - math.pi, 0.0)


def _wrap(a: Span) -> Span:
    turned, excess = _in_one_turn(a)
    return _or_any_angle(turned, excess > _ROUND_OFF * (1.0 + a.farthest))


def _reflected(a: Span) -> Span:
    """As large as wrap(a), but with a kink where that jumps."""
    turned, excess = _in_one_turn(a)
    low = maximum(minimum(turned.low, math.tau - turned.high), -math.pi)
    high = minimum(maximum(turned.high, -math.tau - turned.low), math.pi)
    return _span(turned.samples, low, high, a.unseen + 2.0 * excess)


def _bearing(y: Span, x: Span) -> Span:
    distance, moved = maximum(x.nearest, y.nearest) + _TINY, x.width + y.width
    centre, half = traced.atan2(y.middle, x.middle), minimum(0.5 * moved / distance, math.pi)
    samples = [traced.atan2(p, q) for p, q in zip(y.samples, x.samples, strict=True)]
    smooth = _span(samples, centre - half, centre + half, (x.unseen + y.unseen) / distance)
    jumps = (x.low < 0) & (_overshoot(y) > _ROUND_OFF * distance)
    return _or_any_angle(smooth, jumps | (moved > distance))


def _or_any_angle(a: Span, jumps: Condition) -> Span:
    low, high = where(jumps, -math.pi, a.low), where(jumps, math.pi, a.high)
    return Span(a.samples, low, high, where(jumps, math.tau, a.unseen))


_UNARY: dict[str, Callable[[Span], Span]] = {
    "abs": _abs,
    "wrap": _wrap,
    "exp": _exp,
    "log": _log,
    "sin": lambda a: _wave(traced.sin, a),
    "cos": lambda a: _wave(traced.cos, a),
    "asin": _asin,
    "acos": lambda a: _sum(_constant(math.pi / 2), _product(_constant(-1.0), _asin(a))),
    "atan": lambda a: _rising(traced.atan, a, maximum(a.nearest, 1.0)),
    "sinh": lambda a: _rising(traced.sinh, a, 1.0),
    "tanh": lambda a: _rising(traced.tanh, a, 1.0),
    "cosh": lambda a: _mapped(
        traced.cosh, a, traced.cosh(a.nearest), traced.cosh(a.farthest), a.width > 1
    ),
}
