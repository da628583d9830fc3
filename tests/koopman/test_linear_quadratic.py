import control
import numpy as np
import pytest
import scipy.linalg

from koopman_gym.koopman.linear_quadratic import LinearQuadratic
from koopman_gym.systems.scales import Scales


@pytest.mark.parametrize("seed", range(5))
def test_badly_scaled_matrices_give_scipys_answers_for_well_scaled_ones(seed):
    rng, dt = np.random.default_rng(seed), 0.7
    A, B = rng.normal(size=(4, 4)), rng.normal(size=(4, 3))
    F = np.block([[A, B], [np.zeros((3, 7))]])
    van_loan = scipy.linalg.expm(np.block([[-F.T, np.eye(7)], [0 * F, F]]) * dt)
    step = van_loan[7:, 7:]
    W = step.T @ van_loan[:7, 7:]
    W = (W + W.T) / 2
    gain, cost_to_go, _ = control.dlqr(step[:4, :4], step[:4, 4:], W[:4, :4], W[4:, 4:], W[:4, 4:])

    z, v = np.split(10 ** rng.uniform(-18, 18, 7), [4])
    problem = LinearQuadratic.on_state(A, B, np.eye(4), np.eye(3), False)
    *_, (K, P) = problem.scaled(Scales(z, v, 1.0)).sampled(dt).riccati_recursion(200)
    np.testing.assert_allclose(K * v[:, None] / z, gain, rtol=1e-8)
    np.testing.assert_allclose(P / np.outer(z, z), cost_to_go, rtol=1e-8)


def test_a_stiff_mode_is_sampled_exactly():
    rate, one = 1e7, np.eye(1)
    lq = LinearQuadratic.on_state(-rate * one, rate * one, one, one, False).sampled(1.0)
    found = [matrix.item() for matrix in (lq.A, lq.B, lq.Q, lq.S, lq.R)]
    np.testing.assert_allclose(found, [0, 1, 0.5 / rate, 0.5 / rate, 2 - 1.5 / rate], rtol=1e-12)
