"""SOAP (Vyas and others, 2024): Adam's steps, in the eigenvectors of each matrix's gradients.

On networks this small it reaches in seconds an accuracy that plain Adam needs minutes for.
"""

from collections.abc import Sequence

import numpy as np

from koopman_agents.arrays import Singles

_MOMENTUM = 0.9
_DECAY = 0.97  # Of the squared gradients
_NEW_AXES_EVERY = 20  # Steps
_TINY = 1e-20  # Keeps a gradient of zero from dividing by zero


class Soap:
    """Changes `matrices` in place."""

    def __init__(self, matrices: Sequence[Singles]) -> None:
        self._states = [_MatrixState(matrix) for matrix in matrices]
        self._steps = 0

    def step(self, gradients: Sequence[Singles], rate: float) -> None:
        is_due = self._steps % _NEW_AXES_EVERY == 0 or self._steps < _NEW_AXES_EVERY
        self._steps += 1
        unbiased = (1 - _DECAY**self._steps) ** 0.5 / (1 - _MOMENTUM**self._steps)
        for state, gradient in zip(self._states, gradients, strict=True):
            state.step(gradient, rate * unbiased, is_due)


class _MatrixState:
    def __init__(self, matrix: Singles) -> None:
        self._matrix = matrix
        self._mean, self._squares = np.zeros_like(matrix), np.zeros_like(matrix)
        self._covariances = [np.zeros((size, size), np.float32) for size in matrix.shape]
        self._axes = [np.eye(size, dtype=np.float32) for size in matrix.shape]

    def step(self, gradient: Singles, rate: float, updates_axes: bool) -> None:
        for covariance, side in zip(self._covariances, (gradient, gradient.T), strict=True):
            covariance += (1 - _DECAY) * (side @ side.T - covariance)
        if updates_axes:
            self._update_axes()
        left, right = self._axes
        self._mean += (1 - _MOMENTUM) * (gradient - self._mean)
        self._squares += (1 - _DECAY) * ((left.T @ gradient @ right) ** 2 - self._squares)
        move = (left.T @ self._mean @ right) / np.sqrt(self._squares + _TINY)
        self._matrix -= rate * (left @ move @ right.T)

    def _update_axes(self) -> None:
        axes = [
            np.linalg.eigh(covariance.astype(float))[1].astype(np.float32)
            for covariance in self._covariances
        ]
        left, right = ((new.T @ old) ** 2 for new, old in zip(axes, self._axes, strict=True))
        self._axes, self._squares = axes, left @ self._squares @ right.T
