"""How fast the filter of an identified model takes its loads to drift, and so how fast it follows.

No log shows that, so it is a design choice: as fast as two limits allow. The drift may make a
reading only a little harder to predict, which keeps the loop slow beside the samples and the
model's errors. And the noise may leave only a small error in a load, which keeps the input quiet.
Both are integrals over frequency of the signal-to-noise ratio of the linearisation at the target.
"""

import numpy as np
from scipy.optimize import brentq

from koopman_gym.simulation.symbolic import linearised
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_LESS_PREDICTABLE = 1.05  # The deviation of a reading's innovation grows by this factor at most.
_MOST_ERROR = 0.05  # Of a load's typical size
_FREQUENCIES = np.geomspace(1e-7, np.pi, 200)  # Radians a step
_UNSEEN = 1e-4  # Of the lasting effect of the mix of loads that has most
_LEAST_NOISE = 1e-9  # In scales
_LOG_DRIFTS = (-40.0, 40.0)


def load_drift(system: System) -> Array:
    """(k, m): a root of the covariance of the loads' change in a step.

    With more inputs than sensors, some mixes of loads leave no lasting trace. Those do not drift.
    """
    assert system.observer is not None
    sizes = np.array([*system.observer.loads.values()])
    responses = _responses(system) * sizes
    _, strengths, mixes = np.linalg.svd(np.vstack([responses[0].real, responses[0].imag]))
    seen = mixes[: np.count_nonzero(strengths > _UNSEEN * strengths[0])]
    ratios = np.sum(np.abs(responses @ seen.T) ** 2, axis=1).T
    # A model that takes its sensors for exact has their noise in its kicks, and overstates that.
    most_error = _MOST_ERROR if system.observer.noise.any() else np.inf
    drifts = np.array([_fastest(ratio, most_error) for ratio in ratios])
    return np.asarray(drifts[:, None] * seen * sizes)


def _responses(system: System) -> Array:
    """(frequencies, sensors, m): of the readings to the inputs, over the readings' own noise."""
    assert system.observer is not None
    observer, sizes = system.observer, system.scales.states
    sampled = linearised(system).without_constant().sampled(system.dt)
    A, B = np.nan_to_num(sampled.A) * sizes / sizes[:, None], np.nan_to_num(sampled.B)
    kicks = np.pad(observer.kicks, ((0, 0), (0, system.n - len(observer.mean))))
    sources, count = np.hstack([B, kicks.T]) / sizes[:, None], len(observer.noise)
    noise = np.diag(np.hypot(observer.noise / sizes[:count], _LEAST_NOISE))
    responses = []
    for z in np.exp(1j * _FREQUENCIES):
        read = np.linalg.solve(z * np.eye(system.n) - A, sources)[:count]
        root = np.asarray(np.linalg.qr(np.hstack([read[:, system.m :], noise]).conj().T, "r"))
        responses.append(np.linalg.solve(root.conj().T, read[:, : system.m]))
    return np.array(responses)


def _fastest(ratio: Array, most_error: float) -> float:
    """The drift of one load of size 1, whose squared response over the noise is `ratio`."""
    walk = 1 / np.abs(np.exp(1j * _FREQUENCIES) - 1) ** 2  # A random walk's spectrum

    def excess(log_drift: float) -> float:
        spectrum = np.exp(2 * log_drift) * walk
        growth = _mean(np.log1p(spectrum * ratio)) / 2  # By Szego's formula
        error = np.sqrt(_mean(spectrum / (1 + spectrum * ratio)))  # Of Wiener's smoother
        return float(max(growth / np.log(_LESS_PREDICTABLE), error / most_error) - 1)

    return float(np.exp(brentq(excess, *_LOG_DRIFTS))) if excess(_LOG_DRIFTS[0]) < 0 else 0.0


def _mean(values: Array) -> float:
    return float(np.diff(_FREQUENCIES) @ (values[1:] + values[:-1]) / (2 * np.pi))
