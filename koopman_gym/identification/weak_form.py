"""The integral form of the equations over each step, and how noise enters it.

    flow:  x[k+1] - x[k] = integral of f(x, u[k]) over the step
    map:   x[k+1] = f(x[k], u[k])

No derivative is taken and no integral crosses a change of input. Measurement noise e leaves a
residual after[k] e[k+1] - before[k] e[k], whose covariance is banded. Dividing by its Cholesky
factor makes the residuals white; the factor's rows are the weak form's best test functions.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from koopman_gym.identification.library import Combination
from koopman_gym.identification.measurements import Measurements
from koopman_gym.values import Array

# Ratios of a residual's own variance (process noise, model error) to that from measurement noise
_RATIOS = (1e-8, *np.logspace(-5, 3, 13))


@dataclass(frozen=True, eq=False)
class Noise:
    """Variances (n,): of each state's measurement, and of what each step adds to its equation."""

    measurement: Array
    process: Array


class WeakForm:
    """The equations `field`, linearised about an estimate `states` of the true states."""

    def __init__(self, data: Measurements, field: Combination, states: Array, scale: Array) -> None:
        self.data, self.field, self.states, self.scale = data, field, states, scale
        k, half, identity = data.steps, data.dt / 2, np.eye(len(scale))
        self._u, self._first, self._last = data.inputs[k], states[k], states[k + 1]
        self.joined = np.diff(k) == 1
        slopes = field.slopes(self._first, self._u, scale)
        if data.discrete:
            self._before, self._after = slopes, np.broadcast_to(identity, slopes.shape)
        else:
            self._before = identity + half * slopes
            self._after = identity - half * field.slopes(self._last, self._u, scale)
            # The cubic through both ends and their slopes; kept near them while the model is poor.
            bend = half / 4 * (field(self._first, self._u) - field(self._last, self._u))
            reach = np.abs(self._last - self._first).max(axis=0)
            self._middle = (self._first + self._last) / 2 + np.clip(
                np.nan_to_num(bend), -reach, reach
            )
        errors = data.states - states
        self.response = self.change(states) + np.einsum("kij,kj->ki", self._after, errors[k + 1])
        self.response -= np.einsum("kij,kj->ki", self._before, errors[k])

    def change(self, values: Array) -> Array:
        """The left-hand side, for any function's values at the samples."""
        k = self.data.steps
        return values[k + 1] if self.data.discrete else values[k + 1] - values[k]

    def integral(self, function: Callable[[Array, Array], Array]) -> Array:
        """The right-hand side for each step, by Simpson's rule."""
        values = function(self._first, self._u)
        if not self.data.discrete:
            values = values + function(self._last, self._u)
            middle = function(self._middle, self._u)
            values = (values + 4 * np.where(np.isfinite(middle), middle, values / 2)) * (
                self.data.dt / 6
            )
        return values

    def accuracy(self) -> float:
        """The relative error of `integral`, which is about the trapezoid rule's, squared."""
        if self.data.discrete:
            return 1e-8
        ends = self.field(self._first, self._u) + self.field(self._last, self._u)
        simpson = self.integral(self.field)
        size = np.linalg.norm(simpson, axis=0) + 1e-300
        rough = np.linalg.norm(simpson - ends * self.data.dt / 2, axis=0) / size
        return float(np.clip(rough.max() ** 2, 1e-6, 1e-2))

    def bands(self, i: int, variances: Array) -> tuple[Array, Array]:
        """The variance of equation i's residuals, and the covariance of each with the next."""
        before, after = self._before[:, i], self._after[:, i]
        return (before**2 + after**2) @ variances, -(
            after[:-1] * before[1:]
        ) @ variances * self.joined

    def estimate_noise(self) -> Noise:
        """The likeliest variances, given the residuals."""
        residuals = self.response - self.integral(self.field)
        floor = (1e-12 * self.scale) ** 2
        measurement, process = np.mean(residuals**2, axis=0) / 2 + floor, floor.copy()
        for _ in range(3):
            for i, residual in enumerate(residuals.T):
                diagonal, beside = self.bands(i, measurement)
                factor, own = likeliest_mix(diagonal, beside, residual)
                measurement[i], process[i] = (
                    factor * measurement[i] + floor[i],
                    factor * own + floor[i],
                )
        return Noise(measurement, process)

    def joint_factor(self, noise: Noise) -> Array:
        """The banded Cholesky factor of the covariance of all residuals, step by step."""
        count, n = self.response.shape
        before, after = self._before * noise.measurement, self._after * noise.measurement
        blocks = np.zeros((count, 3 * n, n))
        blocks[:, :n] = before @ self._before.mT + after @ self._after.mT + np.diag(noise.process)
        blocks[:-1, n : 2 * n] = -(before[1:] @ self._after[:-1].mT) * self.joined[:, None, None]
        bands = np.stack([blocks[:, j : j + 2 * n, j] for j in range(n)], axis=1)
        bands[:, :, 0] *= 1 + 1e-10
        return np.asarray(
            scipy.linalg.cholesky_banded(bands.reshape(count * n, 2 * n).T, lower=True)
        )

    def denoised(self, noise: Noise, field: Combination) -> "WeakForm":
        """`field` about the likeliest true states: a step of a Kalman smoother."""
        residuals = self.response - self.integral(field)
        pull = scipy.linalg.cho_solve_banded((self.joint_factor(noise), True), residuals.ravel())
        pull, k, errors = pull.reshape(residuals.shape), self.data.steps, np.zeros_like(self.states)
        errors[k + 1] = np.einsum("ki,kij->kj", pull, self._after)
        errors[k] -= np.einsum("ki,kij->kj", pull, self._before)
        states = self.data.states - errors * noise.measurement
        # A correction must not leave the range in which the terms are known to be defined.
        states = (
            np.clip(states, self.data.states.min(axis=0), self.data.states.max(axis=0))
            if field.library.functions
            else states
        )
        return WeakForm(self.data, field, states, self.scale)


def factor_of(diagonal: Array, beside: Array) -> Array:
    """The Cholesky factor of a tridiagonal covariance."""
    bands = np.array([diagonal * (1 + 1e-10) + 1e-300, np.append(beside, 0)])
    return np.asarray(scipy.linalg.cholesky_banded(bands, lower=True))


def whiten(factor: Array, values: Array) -> Array:
    """Solve factor @ result = values, for a banded factor and values (rows, columns)."""
    return np.asarray(scipy.linalg.lapack.dtbtrs(factor, values, uplo="L")[0])


def likeliest_mix(diagonal: Array, beside: Array, residual: Array) -> tuple[float, float]:
    """(s, own) such that s times (this covariance + own I) best explains the residual."""
    fits = []
    for ratio in _RATIOS:
        own = float(ratio * diagonal.mean())
        factor = factor_of(diagonal + own, beside)
        size = float(np.mean(whiten(factor, residual[:, None]) ** 2)) + 1e-300
        fits.append((np.log(size) + 2 * np.log(factor[0]).mean(), size, own))
    return min(fits)[1:]
