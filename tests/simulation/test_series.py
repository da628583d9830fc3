"""Taylor coefficients by themselves: in a step, adaptive substeps would cover for a wrong one."""

import math

import pytest
import sympy

from koopman_gym import System
from koopman_gym.expressions.functions import to_native
from koopman_gym.simulation.series import Series, differentiable_rates

FUNCTIONS = ["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log"]
RATES = [f"{name}(0.5 + x/4)" for name in FUNCTIONS]
RATES += ["sqrt(2 + x)", "(2 + x)^-1.5", "u/(2 + x)^2", "-3*u*x^2 - x^5"]


def system_with(rate):
    return System({"x": "x + u", "y": f"x*({rate})"}, start=1, limits={"u": 2}, dt=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("rate", RATES)
def test_coefficients_are_the_solutions_derivatives(rate):
    system = system_with(rate)
    series = Series(differentiable_rates(system), [0.3, 0.0], [0.7], h=0.5).extend(5)
    (x, _), (u,) = system.state_symbols, system.input_symbols
    derivative = to_native(system.expressions[1])
    for k in range(1, 6):
        expected = float(derivative.subs({x: 0.3, u: 0.7})) * 0.5**k / math.factorial(k)
        assert series.terms[1][k] == pytest.approx(expected, rel=1e-11)
        derivative = sympy.diff(derivative, x) * (x + u)


@pytest.mark.parametrize(
    ("rate", "has_series"),
    [("abs(x)", False), ("max(x, u)", False), ("2^x", False), ("x*abs(u)", True)],
)
def test_only_a_kink_or_an_exponent_that_moves_forbids_a_series(rate, has_series):
    assert (differentiable_rates(system_with(rate)) is not None) == has_series
