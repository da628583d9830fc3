import numpy as np
import pytest

from koopman_gym.simulation.schemes import CLASSICAL, DORMAND_PRINCE, PRINCE_DORMAND_8, RODAS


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


def test_the_eighth_order_pair():
    """Its steps must be long for the error to show above round-off."""

    def errors(h):
        reached, estimate = PRINCE_DORMAND_8.step(lambda y: 1j * y * abs(y) ** 2, 1.0, h)
        return np.abs([reached - np.exp(1j * h), estimate])

    orders = np.log2(errors(0.4) / errors(0.2)) - 1
    assert (orders > [7.7, 6.7]).all()


@pytest.mark.parametrize(("scheme", "order"), [(DORMAND_PRINCE, 4), (RODAS, 3)])
def test_dense_output_has_its_order(scheme, order):
    """On y' = y^2 from 1, whose solution is 1/(1 - t)."""

    def error(h):
        solve = [lambda right: right / (1 / (RODAS.gamma * h) - 2)] if scheme is RODAS else []
        return abs(scheme.path(lambda y: y * y, 1.0, h, *solve)(0.3) - 1 / (1 - 0.3 * h))

    assert np.log2(error(0.01) / error(0.005)) == pytest.approx(order + 1, abs=0.2)
