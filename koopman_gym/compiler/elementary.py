"""Elementary functions as plain arithmetic, which runs in every lane of a vector at once.

The C library takes one number at a time, and would cost more than all the rest of a step. Each
function here brings its argument near zero and sums a series, with an error of a few round-offs.
"""

import math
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

_WIDEST_EXPONENT = 800.0  # By here, exp has rounded to zero or overflowed.
_WIDEST_ANGLE = 1e15  # Past this, too few digits are left, and the result is NaN.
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
    return _doubled_exp(x, 0.0)


def sinh(x: Number) -> Number:
    grown = _expm1(clip(abs(x), 0.0, _SATURATED))
    near = grown * (0.5 + 0.5 / (grown + 1))
    size = where(abs(x) < _SATURATED, near, _doubled_exp(abs(x), -1.0))
    return where(x < 0, -size, where(x == 0, x, size))


def cosh(x: Number) -> Number:
    half = _doubled_exp(abs(x), -1.0)
    return half + 0.25 / half


def tanh(x: Number) -> Number:
    grown = _expm1(2 * clip(x, -_SATURATED, _SATURATED))
    return where(x == 0, x, grown / (grown + 2))


def log(x: Number) -> Number:
    shift = where(x < 1, 64.0, -64.0)  # Away from both ends of the range of exponents
    shifted = x * where(x < 1, 2.0**64, 2.0**-64)
    doublings = apply("exponent", shifted * math.sqrt(2))
    near_one = shifted * apply("power_of_two", -doublings)
    ratio = (near_one - 1) / (near_one + 1)
    value = 2 * ratio * _polynomial(_ATANH, ratio * ratio) + (doublings - shift) * math.log(2)
    at_most_zero = where(x < 0, math.nan, -math.inf)
    return where(x <= 0, at_most_zero, where(x < math.inf, value, x))


def power(base: Number, exponent: Number) -> Number:
    """A variable exponent may turn out whole, with a negative base; the C library knows that."""
    if isinstance(exponent, Traced):
        return apply("pow", base, exponent)
    if float(exponent).is_integer():
        return base**exponent
    return exp(exponent * log(where(base == -math.inf, math.inf, base)))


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
    turns = 0.0 - rint(x * (-1 / math.pi))  # Never -0, so that the rest keeps a zero's sign
    rest = x - turns * _PI[0] - turns * _PI[1]
    is_odd = abs(turns - 2 * rint(0.5 * turns))
    return where(abs(x) < _WIDEST_ANGLE, rest, math.nan), 1 - 2 * is_odd


def _doublings(x: Number) -> tuple[Number, Number]:
    """A whole number and an excess, such that exp(x) = 2^doublings * (1 + excess)."""
    doublings = rint(x * (1 / math.log(2)))
    rest = x - doublings * _LOG_2[0] - doublings * _LOG_2[1]
    return doublings, rest * _polynomial(_EXPM1, rest)


def _doubled_exp(x: Number, times: float) -> Number:
    """exp(x) 2^times. The power of two comes in halves, so that only the last product can overflow
    or be subnormal."""
    doublings, excess = _doublings(clip(x, -_WIDEST_EXPONENT, _WIDEST_EXPONENT))
    half = rint(0.5 * doublings)
    first, second = apply("power_of_two", half), apply("power_of_two", doublings - half + times)
    return apply("rounded_mul", first * excess + first, second)


def _expm1(x: Number) -> Number:
    """For x of moderate size."""
    doublings, excess = _doublings(x)
    power = apply("power_of_two", doublings)
    return power * excess + (power - 1)
