import ctypes

import casadi
import numpy as np
import pytest

from koopman_gym.compiler.machine_code import Lanes, NativeFunction
from koopman_gym.simulation.schemes import CLASSICAL, DORMAND_PRINCE, RODAS


def rates(y):
    return -(y**3)


def rodas(f, y, h):
    return RODAS.step(f, y, h, lambda right: right / (1 / (RODAS.gamma * h) + 3 * y**2))


@pytest.mark.parametrize(
    ("step", "order"), [(CLASSICAL.step, 4), (DORMAND_PRINCE.step, 5), (rodas, 4)]
)
def test_the_order_of_convergence(step, order):
    errors = [abs(step(rates, 1.0, h)[0] - (1 + 2 * h) ** -0.5) for h in (0.02, 0.01)]
    assert np.log2(errors[0] / errors[1]) > order + 0.7


def test_machine_code_agrees_with_casadi_in_every_lane():
    x, y = casadi.SX.sym("x"), casadi.SX.sym("y")
    names = "sqrt fabs exp log sin cos tan asin acos atan sinh cosh tanh sign".split()  # noqa: SIM905
    values = casadi.vertcat(
        *(getattr(casadi, name)(x * y) for name in names),
        *(getattr(casadi, name)(x, y) for name in ("atan2", "fmin", "fmax", "power")),
        casadi.if_else(x < y, 1 / x, -(y**2)),
    )
    both = casadi.densify(casadi.vertcat(values, casadi.jacobian(values, x)))
    function = casadi.Function("f", [x, y], [both], ["x", "y"], ["out"])
    native = NativeFunction(function, Lanes(("x", "out"), width=4, stride=4))
    xs, ys, out = np.array([0.1, 0.4, 0.7, 0.9]), np.array([0.5]), np.empty((both.numel(), 4))
    call = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(native.address)
    call(xs.ctypes.data, ys.ctypes.data, out.ctypes.data)
    np.testing.assert_allclose(out, function(xs[None], 0.5).full(), rtol=1e-14)
