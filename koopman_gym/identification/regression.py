"""Linear least squares, whatever the columns' units.

A tall problem is first reduced to the R of its QR factorisation. Its rows stand for all the
problem's rows, and unlike the normal equations it does not square the condition number.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from koopman_gym.errors import InputError
from koopman_gym.identification.measurements import Indices
from koopman_gym.values import Array, finite_array

_NUMBERS_AT_ONCE = 4_000_000


def least_squares(
    terms: Array, responses: Array, ridge: float = 0.0, cutoff: float = 1e-12
) -> Array:
    """The weights (p, ...) with which `terms` (rows, p) best give `responses` (rows, ...).

    The terms are scaled to a norm of 1. The `ridge` penalty is on the weights of those, and
    singular values below the share `cutoff` of the largest count as zero.
    """
    norms = np.linalg.norm(terms, axis=0) + 1e-300
    scaled = terms / norms
    if ridge:
        scaled = np.vstack([scaled, np.sqrt(ridge) * np.eye(len(norms))])
        responses = np.concatenate([responses, np.zeros((len(norms), *responses.shape[1:]))])
    weights = np.linalg.lstsq(scaled, responses, rcond=cutoff)[0]
    return np.asarray((weights.T / norms).T)


def edmd(z: ArrayLike, u: ArrayLike, z_next: ArrayLike) -> tuple[Array, Array]:
    """A (p, p) and B (p, m) of z+ = A z + B u, by least squares on lifted steps.

    `z` and `z_next` are (k, p) and `u` is (k, m), with a row a step. To weight a step, multiply its
    row in all three. Further columns of `u`, such as u z, make the model bilinear. Where the
    steps leave a choice, the weights are the smallest that fit.
    """
    z, u, z_next = finite_array(z, "z"), finite_array(u, "u"), finite_array(z_next, "z_next")
    are_tables = z.ndim == u.ndim == 2 and z.size > 0
    if not are_tables or z_next.shape != z.shape or len(u) != len(z):
        raise InputError(
            "z and z_next must have shape (k, p) and u (k, m), a row a step; got "
            f"{z.shape}, {z_next.shape} and {u.shape}."
        )
    # A controller would exploit directions that the steps hardly show.
    weights = least_squares(np.hstack([z, u]), z_next, cutoff=1e-9).T
    return weights[:, : z.shape[1]], weights[:, z.shape[1] :]


def r_factor(rows: Array, earlier: Array | None = None) -> Array:
    """The R of a QR factorisation, of these rows together with those behind an `earlier` R."""
    stacked = rows if earlier is None else np.vstack([earlier, rows])
    R = np.asarray(np.linalg.qr(stacked, mode="r"))
    return np.pad(R, ((0, R.shape[1] - len(R)), (0, 0)))


def blockwise_r_factor(values_at: Callable[[Indices], Array], rows: Indices, width: int) -> Array:
    """That of `values_at(rows)`, which has `width` columns and may be too large for memory."""
    R, count = np.zeros((width, width)), _NUMBERS_AT_ONCE // width
    for first in range(0, len(rows), count):
        R = r_factor(values_at(rows[first : first + count]), R)
    return R
