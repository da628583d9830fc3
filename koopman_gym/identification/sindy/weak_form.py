"""The integral form of the equations over each step, and how noise enters it.

    flow:  x[k+1] - x[k] = integral of f(x, u[k]) over the step
    map:   x[k+1] = f(x[k], u[k])

No derivative is taken and no integral crosses a change of input. Measurement noise e leaves a
residual after[k] e[k+1] - before[k] e[k], whose covariance is banded. Dividing by its Cholesky
factor makes the residuals white; the factor's rows are the weak form's best test functions.

A plant that is kicked after each step needs more care. A term that is evaluated at a step's end
then moves with that step's kick, which biases its coefficient: a decay rate, for one, towards zero.
The causal form evaluates terms only where earlier samples say that the plant is, and will go.

An approximate model misses a few steps by far more than the rest: those that are too fast for
Simpson's rule, or beyond its terms. The robust form weighs each such step down by its own error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.regression import tridiagonal_cholesky, whiten
from koopman_gym.identification.sindy.library import Combination, Library
from koopman_gym.simulation.schemes import fixed_substeps
from koopman_gym.values import Array

_USUAL = 0.75  # The quantile of a residual's size that is taken for typical
_OUTLIER = 2.5  # Times that, which is three deviations of a Gaussian
_NEGLIGIBLE = 1e-6  # In spreads
_PATH_ERROR = 2.5  # In standard deviations: what the errors of coefficients do to a causal path
# Ratios of a residual's own variance (process noise, model error) to that from measurement noise
_RATIOS = (1e-8, *np.logspace(-5, 3, 13))


@dataclass(frozen=True, eq=False)
class Noise:
    """Variances (n,): of each state's measurement, and of what each step adds to its equation."""

    measurement: Array
    process: Array


class WeakForm:
    """The equations `field`, linearised about an estimate `states` of the true states.

    If `causal`, each step is taken to end where the equations lead, and not at the next estimate.
    """

    def __init__(
        self,
        data: Measurements,
        field: Combination,
        states: Array,
        scale: Array,
        causal: bool = False,
        robust: bool = False,
    ) -> None:
        self.data, self.field, self.states, self.scale = data, field, states, scale
        self.causal, self.robust = causal, robust
        k, half, identity = data.steps, data.dt / 2, np.eye(len(scale))
        self._u, self._first, self._last = data.inputs[k], states[k], states[k + 1]
        if causal and not data.discrete:
            with np.errstate(all="ignore"):
                ends = fixed_substeps(lambda x: field(x, self._u), self._first, data.dt, 1)
            farthest = 2 * np.abs(self._last - self._first).max(axis=0)
            self._last = self._first + np.nan_to_num(ends - self._first).clip(-farthest, farthest)
        self.joined = np.diff(k) == 1
        slopes = field.slopes(self._first, self._u, scale)
        if data.discrete:
            self._before, self._after = slopes, np.broadcast_to(identity, slopes.shape)
        else:
            early, late = half * slopes, half * field.slopes(self._last, self._u, scale)
            self._before, self._after = identity + early, identity - late
            if causal:  # The end follows from the beginning, so all of the flow's slope is there.
                self._before = identity + (early + late) + (early + late) @ (early + late) / 2
                self._after = np.broadcast_to(identity, slopes.shape)
            # The cubic through both ends and their slopes; kept near them while the model is poor.
            bend = half / 4 * (field(self._first, self._u) - field(self._last, self._u))
            reach = np.abs(self._last - self._first).max(axis=0)
            self._middle = (self._first + self._last) / 2 + np.clip(
                np.nan_to_num(bend), -reach, reach
            )
        self.response = self._last if data.discrete else self._last - self._first
        self.response = self.response + _times(self._after, data.states[k + 1] - self._last)
        self.response -= _times(self._before, data.states[k] - self._first)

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
            middle = np.where(np.isfinite(middle), middle, values / 2)
            values = (values + 4 * middle) * (self.data.dt / 6)
        return values

    @cached_property
    def residuals(self) -> Array:
        return self.response - self.integral(self.field)

    @cached_property
    def excess(self) -> Array:
        """(steps, n): by what factor each residual is too large to be a usual one; at least 1."""
        if not self.robust:
            return np.ones_like(self.response)
        sizes = np.abs(self.residuals)
        usual = np.maximum(np.quantile(sizes, _USUAL, axis=0), _NEGLIGIBLE * self.scale)
        return np.asarray(np.maximum(sizes / (_OUTLIER * usual), 1))

    def about(self, field: Combination, states: Array) -> "WeakForm":
        return WeakForm(self.data, field, states, self.scale, self.causal, self.robust)

    def regressors(self, library: Library) -> Array:
        """The `integral` of each term whose weight is to be found; zero for the others."""
        terms = self.integral(library)
        terms[:, library.carried(len(self.scale)).any(axis=0)] = 0
        return terms

    @property
    def unexplained(self) -> Array:
        """The `response`, less the angles that a map carries over."""
        angles = [angle.name for angle in self.data.angles]
        is_carried = np.isin(self.data.state_names, angles) & self.data.discrete
        return np.asarray(self.response - self._first * is_carried)

    def equation(self, i: int, noise: Noise, accuracy: float) -> tuple[Array, Array, float]:
        """The factor that whitens equation i, its whitened response, and the least share of that
        which a term can be known to explain."""
        diagonal, beside = self.bands(i, noise.measurement)
        diagonal = (diagonal + self.widened(noise).process[i]) * self.excess[:, i] ** 2
        factor = tridiagonal_cholesky(diagonal, beside)
        response = whiten(factor, self.unexplained[:, [i]])[:, 0]
        path_error = _PATH_ERROR / (np.linalg.norm(response) + 1e-300) if self.causal else 0.0
        return factor, response, max(accuracy, float(path_error))

    def accuracy(self) -> float:
        """The relative error of `integral`, which is about the trapezoid rule's, squared."""
        if self.data.discrete:
            return 1e-8
        ends = self.field(self._first, self._u) + self.field(self._last, self._u)
        simpson = self.integral(self.field)
        size = np.linalg.norm(simpson / self.excess, axis=0) + 1e-300
        rough = np.linalg.norm((simpson - ends * self.data.dt / 2) / self.excess, axis=0) / size
        return float(np.clip(rough.max() ** 2, 1e-6, 1e-2))

    def bands(self, i: int, variances: Array) -> tuple[Array, Array]:
        """The variance of equation i's residuals, and the covariance of each with the next."""
        before, after = self._before[:, i], self._after[:, i]
        diagonal = (before**2 + after**2) @ variances
        return diagonal, -(after[:-1] * before[1:]) @ variances * self.joined

    def estimate_noise(self) -> Noise:
        """The likeliest variances, given the residuals."""
        residuals = self.residuals / self.excess
        floor = (1e-12 * self.scale) ** 2
        measurement, process = np.mean(residuals**2, axis=0) / 2 + floor, floor.copy()
        for _ in range(3):
            for i, residual in enumerate(residuals.T):
                diagonal, beside = self.bands(i, measurement)
                factor, own = likeliest_mix(diagonal, beside, residual)
                measurement[i] = factor * measurement[i] + floor[i]
                process[i] = factor * own + floor[i]
        return Noise(measurement, process)

    def joint_factor(self, noise: Noise) -> Array:
        """The banded Cholesky factor of the covariance of all residuals, step by step."""
        count, n = self.response.shape
        before, after = self._before * noise.measurement, self._after * noise.measurement
        blocks = np.zeros((count, 3 * n, n))
        blocks[:, :n] = before @ self._before.mT + after @ self._after.mT + np.diag(noise.process)
        blocks[:-1, n : 2 * n] = -(before[1:] @ self._after[:-1].mT) * self.joined[:, None, None]
        bands = np.stack([blocks[:, j : j + 2 * n, j] for j in range(n)], axis=1)
        bands[:, :, 0] *= (1 + 1e-10) * self.excess**2
        return np.asarray(
            scipy.linalg.cholesky_banded(bands.reshape(count * n, 2 * n).T, lower=True)
        )

    def denoised(self, noise: Noise) -> "WeakForm":
        """This form about the likeliest true states: a step of a Kalman smoother, or if causal,
        of a Kalman filter."""
        residuals, factor = self.residuals, self.joint_factor(noise)
        k, errors = self.data.steps, np.zeros_like(self.states)
        if self.causal:
            innovations = whiten(factor, residuals.reshape(-1, 1)).reshape(*residuals.shape, 1)
            pull = np.linalg.solve(_diagonal_blocks(factor).mT, innovations)[..., 0].astype(float)
            errors[k + 1] = _times(self._after.mT, pull)
        else:
            pull = scipy.linalg.cho_solve_banded((factor, True), residuals.ravel())
            errors[k + 1] = _times(self._after.mT, pull.reshape(residuals.shape))
            errors[k] -= _times(self._before.mT, pull.reshape(residuals.shape))
        states = self.data.states - errors * noise.measurement
        # A poor model's corrections can run away. They must not leave the range in which a user's
        # functions are known to be defined, or go far beyond it.
        low, high = self.data.states.min(axis=0), self.data.states.max(axis=0)
        room = 0.0 if self.field.library.functions else high - low + self.scale
        states = np.clip(states, low - room, high + room)
        return self.about(self.field, states)

    def widened(self, noise: Noise) -> Noise:
        """With what each state's kicks would do to the others in half a step.

        The causal form follows an estimated path, so no equation is surer than that.
        """
        if not self.causal or self.data.discrete:
            return noise
        leaks = np.mean((self._before - self._after) ** 2, axis=0) @ noise.process / 4
        return Noise(noise.measurement, np.maximum(noise.process, leaks))


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("kij,kj->ki", matrices, vectors))


def _diagonal_blocks(factor: Array) -> Array:
    """(steps, n, n), of a factor with 2 n bands."""
    n = len(factor) // 2
    rows, columns = np.tril_indices(n)
    blocks = np.zeros((factor.shape[1] // n, n, n))
    blocks[:, rows, columns] = factor.reshape(2 * n, -1, n)[rows - columns, :, columns].T
    return blocks


def likeliest_mix(diagonal: Array, beside: Array, residual: Array) -> tuple[float, float]:
    """(s, own) such that s times (this covariance + own I) best explains the residual."""
    fits = []
    for ratio in _RATIOS:
        own = float(ratio * diagonal.mean())
        factor = tridiagonal_cholesky(diagonal + own, beside)
        size = float(np.mean(whiten(factor, residual[:, None]) ** 2)) + 1e-300
        fits.append((np.log(size) + 2 * np.log(factor[0]).mean(), size, own))
    return min(fits)[1:]
