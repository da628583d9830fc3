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


class Enclosure(NamedTuple):
    """The value stays from `low` to `high`, and within `remainder` of a smooth curve. The `samples`
    are at TIMES."""

    samples: Sequence[Number]
    low: Number
    high: Number
    remainder: Number = 0.0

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


def through(samples: Sequence[Number]) -> Enclosure:
    """Of a smooth quantity."""
    return Enclosure(samples, *_range(samples)[:2])


class Enclosures:
    """`of(expression)`, from enclosures of the symbols that move and the values of those `held`.

    Only the `narrow` operations may hide anything.
    """

    def __init__(
        self,
        moving: Mapping[Expr, Enclosure],
        held: Mapping[Expr, Number],
        narrow: Collection[Expr],
    ) -> None:
        self._known, self._moving = dict(moving), set(moving)
        self._held, self._narrow = held, narrow

    def of(self, node: Expr) -> Enclosure:
        if node not in self._known:
            self._known[node] = self._work_out(node)
        return self._known[node]

    def _work_out(self, node: Expr) -> Enclosure:
        if node.free_symbols.isdisjoint(self._moving):
            evaluate = codegen.as_function([node], list(self._held), traced.FUNCTIONS)
            return _constant(*evaluate(list(self._held.values())))
        if node.is_Add or node.is_Mul:
            return reduce(_sum if node.is_Add else _product, map(self.of, node.args))
        enclosure = self._operation(node)
        return enclosure if node in self._narrow else enclosure._replace(remainder=0.0)

    def _operation(self, node: Expr) -> Enclosure:
        def tight(enclosure: Enclosure) -> Enclosure:
            return _tightened(enclosure) if node in self._narrow else enclosure

        def argument(part: Expr) -> Enclosure:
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


def _range(samples: Sequence[Number]) -> tuple[Number, Number, Condition]:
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


def _tightened(a: Enclosure) -> Enclosure:
    """Intervals forget that x - y stays put while x and y move together. The samples know."""
    low, high, is_finite = _range(a.samples)
    slack = 2.0 * a.remainder  # The samples may be off as well.
    low = where(is_finite, minimum(maximum(a.low, low - slack), a.high), a.low)
    high = where(is_finite, maximum(minimum(a.high, high + slack), low), a.high)
    return a._replace(low=low, high=high)


def _limited(value: Number) -> Number:
    return minimum(maximum(value, -HUGE), HUGE)


def _bounded(samples: Sequence[Number], low: Number, high: Number, remainder: Number) -> Enclosure:
    low, high = _limited(low), _limited(high)
    is_smooth = isinstance(remainder, float) and remainder == 0
    return Enclosure(samples, low, high, 0.0 if is_smooth else minimum(remainder, high - low))


def _constant(value: Number) -> Enclosure:
    return Enclosure([value] * len(TIMES), _limited(value), _limited(value))


def _sum(a: Enclosure, b: Enclosure) -> Enclosure:
    samples = [p + q for p, q in zip(a.samples, b.samples, strict=True)]
    return Enclosure(samples, a.low + b.low, a.high + b.high, a.remainder + b.remainder)


def _product(a: Enclosure, b: Enclosure) -> Enclosure:
    samples = [p * q for p, q in zip(a.samples, b.samples, strict=True)]
    if isinstance(a.low, float) and isinstance(a.high, float) and a.low == a.high:
        low, high = (b.low, b.high) if a.low > 0 else (b.high, b.low)
        return _bounded(samples, a.low * low, a.low * high, abs(a.low) * b.remainder)
    corners = [p * q for p in (a.low, a.high) for q in (b.low, b.high)]
    remainder = a.farthest * b.remainder + b.farthest * a.remainder
    return _bounded(samples, reduce(minimum, corners), reduce(maximum, corners), remainder)


def _mapped(
    function: Callable[[Number], Number],
    a: Enclosure,
    low: Number,
    high: Number,
    too_far: Condition,
) -> Enclosure:
    """Of a smooth function with this range. If its argument moves `too_far`, all is remainder."""
    low, high = _limited(low), _limited(high)
    share = where(too_far, 1.0, minimum(a.remainder / (a.width + _TINY), 1.0))
    return Enclosure([function(sample) for sample in a.samples], low, high, share * (high - low))


def _rising(function: Callable[[Number], Number], a: Enclosure, room: Number) -> Enclosure:
    """`room` is how far the argument may move while the function looks like a polynomial."""
    return _mapped(function, a, function(a.low), function(a.high), a.width > room)


def _exp(a: Enclosure) -> Enclosure:
    return _rising(traced.exp, a, 1.0)


def _log(a: Enclosure) -> Enclosure:
    return _rising(lambda x: traced.log(maximum(x, 0.0)), a, a.nearest)


def _asin(a: Enclosure) -> Enclosure:
    return _rising(lambda x: traced.asin(clip(x, -1.0, 1.0)), a, maximum(1.0 - a.farthest, 0.0))


def _wave(function: Callable[[Number], Number], a: Enclosure) -> Enclosure:
    centre = function(a.middle)
    centre = where(abs(centre) <= 1, centre, 0.0)  # Machine code has no sine of a huge angle.
    low, high = maximum(centre - 0.5 * a.width, -1.0), minimum(centre + 0.5 * a.width, 1.0)
    return _mapped(function, a, low, high, a.width > 1)


def _power(a: Enclosure, exponent: float) -> Enclosure:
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


def _overshoot(switch: Enclosure) -> Number:
    """How far a switching function may get to its lesser side; 0 if it keeps its sign."""
    return maximum(minimum(switch.high, -switch.low), 0.0)


def _abs(a: Enclosure) -> Enclosure:
    samples = [abs(sample) for sample in a.samples]
    return _bounded(samples, a.nearest, a.farthest, a.remainder + 2.0 * _overshoot(a))


def _choice(
    choose: Callable[[Number, Number], Number], a: Enclosure, b: Enclosure, gap: Enclosure
) -> Enclosure:
    """The greater or the lesser of two, whose difference is `gap`."""
    samples = [choose(p, q) for p, q in zip(a.samples, b.samples, strict=True)]
    if_a_is_more, if_less = (
        (a.remainder, b.remainder) if choose is maximum else (b.remainder, a.remainder)
    )
    either = _overshoot(gap) + a.remainder + b.remainder
    remainder = where(gap.low >= 0, if_a_is_more, where(gap.high <= 0, if_less, either))
    return _bounded(samples, choose(a.low, b.low), choose(a.high, b.high), remainder)


def _in_one_turn(a: Enclosure) -> tuple[Enclosure, Number]:
    """Less the whole turns of its middle, and how far it then gets past pi."""
    turned = _sum(a, _constant(-math.tau * traced.floor((a.middle + math.pi) / math.tau)))
    return turned, maximum(turned.farthest - math.pi, 0.0)


def _wrap(a: Enclosure) -> Enclosure:
    turned, excess = _in_one_turn(a)
    return _or_any_angle(turned, excess > _ROUND_OFF * (1.0 + a.farthest))


def _reflected(a: Enclosure) -> Enclosure:
    """As large as wrap(a), but with a kink where that jumps."""
    turned, excess = _in_one_turn(a)
    low = maximum(minimum(turned.low, math.tau - turned.high), -math.pi)
    high = minimum(maximum(turned.high, -math.tau - turned.low), math.pi)
    return _bounded(turned.samples, low, high, a.remainder + 2.0 * excess)


def _bearing(y: Enclosure, x: Enclosure) -> Enclosure:
    distance, moved = maximum(x.nearest, y.nearest) + _TINY, x.width + y.width
    centre, half = traced.atan2(y.middle, x.middle), minimum(0.5 * moved / distance, math.pi)
    samples = [traced.atan2(p, q) for p, q in zip(y.samples, x.samples, strict=True)]
    smooth = _bounded(samples, centre - half, centre + half, (x.remainder + y.remainder) / distance)
    jumps = (x.low < 0) & (_overshoot(y) > _ROUND_OFF * distance)
    return _or_any_angle(smooth, jumps | (moved > distance))


def _or_any_angle(a: Enclosure, jumps: Condition) -> Enclosure:
    low, high = where(jumps, -math.pi, a.low), where(jumps, math.pi, a.high)
    return Enclosure(a.samples, low, high, where(jumps, math.tau, a.remainder))


_UNARY: dict[str, Callable[[Enclosure], Enclosure]] = {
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
