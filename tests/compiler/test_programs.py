import ctypes
import math

import casadi
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from koopman_gym import InputError, load_system
from koopman_gym.compiler import traced
from koopman_gym.compiler.from_casadi import program_of
from koopman_gym.compiler.llvm_code import Lanes
from koopman_gym.compiler.machine_code import NativeFunction
from koopman_gym.compiler.python_code import float_function
from koopman_gym.simulation.law import FeedbackLaw

WIDTH = 8


def run_natively(program, rows, **plain):
    """The result for each row of the first argument."""
    (result,), first = program.results, next(iter(program.arguments))
    native = NativeFunction(program, Lanes((first, result), WIDTH))
    call = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * (2 + len(plain)))(native.address)
    rows = np.array(rows, dtype=float).reshape(len(rows), -1)
    padded = np.resize(rows, (len(rows) + WIDTH, rows.shape[1]))
    out = np.empty((len(padded), len(program.results[result])))
    for row in range(0, len(rows), WIDTH):
        call(*(array.ctypes.data for array in (padded[row:], *plain.values(), out[row:])))
    return out[: len(rows)]


@pytest.mark.parametrize("name", ["sin", "cos", "exp", "sinh", "cosh", "tanh", "log"])
def test_series_agree_with_the_c_library(name):
    rng = np.random.default_rng(0)
    widest = {"sin": 6, "cos": 6, "log": 300}.get(name, 2.8)
    x = rng.choice([-1, 1], 4000) * 10 ** rng.uniform(-widest - 5, widest, 4000)
    x = np.append(x[np.abs(x) > 1e-300], [0, np.nan])
    x = x if name in ("sin", "cos") else np.append(x, [np.inf, -np.inf, 800, -800])
    program = traced.trace(lambda x: {"y": [getattr(traced, name)(x[0])]}, x=1)
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    atol = 2e-15 if name in ("sin", "cos") else 0
    np.testing.assert_allclose(run_natively(program, x)[:, 0], expected, rtol=2e-15, atol=atol)


@given(entries=st.integers(1, 7), results=st.integers(1, 7))
def test_rows_of_any_length_keep_their_places(entries, results):
    weights = np.arange(1.0, 1 + entries * results).reshape(results, entries)
    program = traced.trace(lambda x: {"y": weights @ np.array(list(x), dtype=object)}, x=entries)
    rows = np.random.default_rng(0).integers(-9, 9, (11, entries))
    np.testing.assert_array_equal(run_natively(program, rows), rows @ weights.T)


def test_a_casadi_function_and_its_derivative():
    point = casadi.SX.sym("point", 2)
    x, y = point[0], point[1]
    unary = ["sqrt", "fabs", "exp", "log", "tan", "asin", "acos", "atan", "tanh", "sign"]
    values = casadi.vertcat(
        *(getattr(casadi, name)(x * y) for name in unary),
        *(getattr(casadi, name)(x, y) for name in ("atan2", "fmin", "fmax", "power")),
        casadi.if_else(x < y, 1 / x, -(y**1.5)),
    )
    both = casadi.densify(casadi.vertcat(values, casadi.jacobian(values, x)))
    function = casadi.Function("f", [point], [both], ["point"], ["out"])
    program, points = program_of(function), np.random.default_rng(0).uniform(0.1, 0.9, (20, 2))
    expected = function(points.T).full().T
    np.testing.assert_allclose(run_natively(program, points), expected, rtol=1e-13)
    in_python = [float_function(program)(row)[0] for row in points.tolist()]
    np.testing.assert_allclose(in_python, expected, rtol=1e-13)


def test_a_lookup_never_leaves_its_table():
    program = traced.trace(lambda x, table: {"y": [table[x[0]]]}, x=1, table=3)
    table, places = np.array([5.0, 6, 7]), [-1e30, 0.9, 1, 2.5, np.inf, np.nan]
    assert run_natively(program, places, table=table).ravel().tolist() == [5, 5, 6, 7, 7, 5]
    assert [float_function(program)([x], table)[0][0] for x in places] == [5, 5, 6, 7, 7, 5]


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda x, _: 1 if x[0] > 0 else -1, "traced.where"),
        (lambda x, _: math.sin(x[0]), "traced.sin"),
        (lambda x, _: x, "must give 1 inputs, but gave 2"),
    ],
)
def test_a_law_that_cannot_compile_is_told_why(law, message):
    with pytest.raises(InputError, match=message):
        FeedbackLaw.traced(load_system("Duffing"), law)
