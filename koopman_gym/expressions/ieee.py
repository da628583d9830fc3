"""What arithmetic means on every path, here for plain floats.

As in IEEE 754, an overflow or a division by zero gives an infinity, an invalid operation gives NaN,
and subnormal numbers count. Python raises errors instead. `min` and `max` keep a NaN, and never
give -0, whose reciprocal would have the wrong sign.
"""

from collections.abc import Callable
from typing import Any

import numpy as np


def quiet(on_floats: Callable[..., float], on_arrays: Callable[..., Any]) -> Callable[..., float]:
    """`on_floats`, with NumPy's answer where that raises an error."""

    def function(*arguments: float) -> float:
        try:
            return on_floats(*arguments)
        except (ArithmeticError, ValueError):
            with np.errstate(all="ignore"):
                return float(on_arrays(*map(float, arguments)))

    return function


def minimum(a: float, b: float) -> float:
    return (a if a < b or a != a else b) + 0.0


def maximum(a: float, b: float) -> float:
    return (a if a > b or a != a else b) + 0.0
