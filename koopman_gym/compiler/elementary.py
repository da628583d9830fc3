"""Elementary functions as plain arithmetic, which runs in every lane of a vector at once.

The C library takes one number at a time, and would cost more than all the rest of a step. Each
function here brings its argument near zero and sums a series, with an error of a few round-offs.
"""

import math
import sys
from collections.abc import Sequence
from itertools import zip_longest

from koopman_gym.compiler.traced import Number, Traced, apply, clip, rint, where

# Each first part has few enough bits that its whole multiples are exact.
_PI = (3.1415926218032837, 3.178650954705639e-08)
_LOG_2 = (0.6931471803691238, 1.9082149292705877e-10)

_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(10)]  # For up to pi / 2
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(11)]
_EXPM1 = [1 / math.factorial(k + 1) for k in range(13)]  # For up to log(2) / 2
_ATANH = [1 / (2 * k + 1) for k in range(10)]  # For up to 0.172

_LEAST_EXPONENT = -708.0  # Below this, exp is taken as zero.
_MOST_EXPONENT = 709.4  # Above this, as infinite.
_SATURATED = 20.0  # From here on, tanh rounds to 1.


def sin(x: Number) -> Number:
    rest, sign = _half_turns(x)
    return sign * rest * _polynomial(_SINE, rest * rest)


def cos(x: Number) -> Number:
    rest, sign = _half_turns(x)
    return sign * _polynomial(_COSINE, rest * rest)


def tan(x: Number) -> Number:
    return sin(x) / cos(x)


def exp(x: Number) -> Number:
    power, excess = _doublings(clip(x, _LEAST_EXPONENT, _MOST_EXPONENT))
    value = power * excess + power
    return where(x < _LEAST_EXPONENT, 0.0, where(x > _MOST_EXPONENT, math.inf, value))


def sinh(x: Number) -> Number:
    grown = _expm1(abs(x))
    size = 0.5 * grown * (1 + 1 / (grown + 1))
    return where(x < 0, -size, size)


def cosh(x: Number) -> Number:
    grown = exp(abs(x))
    return 0.5 * (grown + 1 / grown)


def tanh(x: Number) -> Number:
    grown = _expm1(2 * clip(x, -_SATURATED, _SATURATED))
    return grown / (grown + 2)


def log(x: Number) -> Number:
    doublings = apply("exponent", x * math.sqrt(2))
    near_one = x * apply("power_of_two", -doublings)
    ratio = (near_one - 1) / (near_one + 1)
    value = 2 * ratio * _polynomial(_ATANH, ratio * ratio) + doublings * math.log(2)
    at_most_zero = where(x < 0, math.nan, -math.inf)
    return where(x < sys.float_info.min, at_most_zero, where(x > 2.0**1022, math.inf, value))


def power(base: Number, exponent: Number) -> Number:
    """A variable exponent may turn out whole, with a negative base; the C library knows that."""
    if isinstance(exponent, Traced):
        return apply("pow", base, exponent)
    return base**exponent if float(exponent).is_integer() else exp(exponent * log(base))


MEANINGS = {f.__name__: f for f in (sin, cos, tan, exp, sinh, cosh, tanh, log)} | {"pow": power}


def _polynomial(coefficients: Sequence[float], x: Number) -> Number:
    """By Estrin's scheme, whose products need not wait for each other as Horner's do."""
    terms: list[Number] = list(coefficients)
    while len(terms) > 1:
        terms = [
            low + x * high for low, high in zip_longest(terms[::2], terms[1::2], fillvalue=0.0)
        ]
        x = x * x
    return terms[0]


def _half_turns(x: Number) -> tuple[Number, Number]:
    """x less the nearest multiple k of pi, and (-1)^k."""
    turns = rint(x * (1 / math.pi))
    rest = x - turns * _PI[0] - turns * _PI[1]
    is_odd = abs(turns - 2 * rint(0.5 * turns))
    return clip(rest, -2.0, 2.0), 1 - 2 * is_odd  # Past 1e15, no digit of the rest is left.


def _doublings(x: Number) -> tuple[Number, Number]:
    """A power of two and an excess, such that exp(x) = power * (1 + excess)."""
    doublings = rint(x * (1 / math.log(2)))
    rest = x - doublings * _LOG_2[0] - doublings * _LOG_2[1]
    return apply("power_of_two", doublings), rest * _polynomial(_EXPM1, rest)


def _expm1(x: Number) -> Number:
    power, excess = _doublings(clip(x, _LEAST_EXPONENT, _MOST_EXPONENT))
    return where(x > _MOST_EXPONENT, math.inf, power * excess + (power - 1))
