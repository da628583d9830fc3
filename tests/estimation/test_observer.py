"""The Kalman filter, against conditioning one joint Gaussian on all the readings at once."""

import numpy as np
import pytest
import scipy.linalg

from koopman_gym.estimation.observer import ObserverFilter
from koopman_gym.systems.observer import Observer


@pytest.mark.parametrize("seed", range(8))
def test_on_a_linear_map_the_belief_is_the_conditional_distribution(seed):
    rng, samples = np.random.default_rng(seed), 6
    size = rng.integers(2, 5)
    sensors = rng.integers(1, size)
    A, spread, kicks = rng.normal(size=(3, size, size)) / 2
    noise, mean = rng.uniform(0.1, 1, sensors), rng.normal(size=size)
    noise[0] *= seed % 2  # An exact sensor
    readings = rng.normal(size=(samples, sensors))

    # Every state is linear in the first state and the kicks.
    power = np.linalg.matrix_power
    paths = np.block(
        [[power(A, max(k - j, 0)) * (j <= k) for j in range(samples)] for k in range(samples)]
    )
    sources = scipy.linalg.block_diag(spread.T @ spread, *[kicks.T @ kicks] * (samples - 1))
    means, joint = paths[:, :size] @ mean, paths @ sources @ paths.T
    read = np.kron(np.eye(samples), np.eye(sensors, size))
    errors = np.diag(np.tile(noise**2, samples))
    gain = np.linalg.solve(read @ joint @ read.T + errors, read @ joint).T
    true_mean = (means + gain @ (readings.ravel() - read @ means))[-size:]
    true_covariance = (joint - gain @ read @ joint)[-size:, -size:]

    observer = ObserverFilter(Observer(noise, mean, spread, kicks))
    belief = observer.corrected(observer.prior(1), readings[:1])
    for reading in readings[1:]:
        belief = observer.corrected(observer.advanced(belief, lambda x: x @ A.T), reading[None])
    assert belief.mean[0] == pytest.approx(true_mean, abs=1e-8)
    assert belief.root[0].T @ belief.root[0] == pytest.approx(true_covariance, abs=1e-8)
    estimate = observer.estimate(readings[None], lambda x, _: x @ A.T)
    assert estimate[0] == pytest.approx(true_mean, abs=1e-8)
