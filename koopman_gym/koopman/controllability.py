"""Which modes of a linear model the input cannot move, and which the cost does not see."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from koopman_gym.expressions.formatting import format_number, format_sum
from koopman_gym.koopman.linear_quadratic import LinearQuadratic
from koopman_gym.koopman.sizes import fastest_rate, growth_rates, without_round_off
from koopman_gym.systems.scales import Scales
from koopman_gym.values import Array

_RANK_TOLERANCE = 1e-10  # Of A's norm. Round-off grows with each product by A.
_MARGIN = 1e-12  # Of the fastest rate. A slower decay may be round-off in an undamped mode.
_NEUTRAL = 1e-7  # Of the fastest rate. Round-off splits a repeated eigenvalue by nearly this.
_TIED = 1 - 1e-9  # Round-off must not choose between weights of equal size.


@dataclass(frozen=True)
class UncontrollableMode:
    observable: str
    eigenvalue: complex
    stable: bool

    def __str__(self) -> str:
        return f"{self.observable} (eigenvalue {format_number(self.eigenvalue)})"


def uncontrollable_modes(
    problem: LinearQuadratic, scales: Scales, names: Sequence[str]
) -> list[UncontrollableMode]:
    """The eigenfunctions of A that no input reaches, the least stable first."""
    scaled = problem.scaled(scales)
    A, B = scaled.A, scaled.B
    # Rounding can leak into modes that no chain of non-zero entries reaches; set those aside first.
    linked = np.any(B != 0, axis=1)
    while (wider := linked | np.any(A[:, linked] != 0, axis=1)).sum() > linked.sum():
        linked = wider
    inner = _unreached(A[np.ix_(linked, linked)], B[linked])
    unreached = np.eye(len(A))[:, ~linked]
    unreached = np.hstack([unreached, np.eye(len(A))[:, linked] @ inner])
    if unreached.shape[1] == 0:
        return []
    eigenvalues, vectors = np.linalg.eig((unreached.T @ A @ unreached).T)
    growth = growth_rates(eigenvalues, problem.discrete)
    margin = _MARGIN * fastest_rate(A)
    modes = []
    for index in np.argsort(-growth, kind="stable"):
        weights = without_round_off(unreached @ vectors[:, index])
        leading = np.argmax(np.abs(weights) >= _TIED * np.abs(weights).max())
        weights = weights / scales.states
        observable = format_sum(weights / weights[leading], names)
        stable = bool(growth[index] < -margin)
        modes.append(UncontrollableMode(observable, complex(eigenvalues[index]), stable))
    return modes


def costless_modes(lq: LinearQuadratic) -> Array:
    """An orthonormal basis (p, k) of the motions that neither grow, decay nor ever cost anything,
    such as that of a quaternion's norm. The problem is in scales."""
    unseen = _unreached(lq.A.T, np.hstack([lq.Q, lq.S]))
    if not unseen.size:
        return unseen
    margin = _NEUTRAL * fastest_rate(lq.A)

    def is_neutral(real: float, imaginary: float) -> bool:
        return bool(abs(growth_rates(np.array(complex(real, imaginary)), lq.discrete)) <= margin)

    _, vectors, count = scipy.linalg.schur(unseen.T @ lq.A @ unseen, sort=is_neutral)
    return np.asarray(unseen @ vectors[:, :count])


def _unreached(A: Array, B: Array) -> Array:
    """An orthonormal basis of the complement of span(B, AB, A^2 B, ...)."""
    if len(A) == 0:
        return np.zeros((0, 0))
    reached = np.zeros((len(A), 0))
    columns = B[:, B.any(axis=0)]
    fresh, scale = columns / np.linalg.norm(columns, axis=0), 1.0
    size = float(np.linalg.norm(A, 2))
    while fresh.shape[1] and reached.shape[1] < len(A):
        for _ in range(2):  # Once is not enough to stay orthogonal.
            fresh = fresh - reached @ (reached.T @ fresh)
        directions, lengths, _ = np.linalg.svd(fresh, full_matrices=False)
        fresh = directions[:, lengths > _RANK_TOLERANCE * scale]
        reached = np.hstack([reached, fresh])
        fresh, scale = A @ fresh, size
    return np.asarray(scipy.linalg.null_space(reached.T))
