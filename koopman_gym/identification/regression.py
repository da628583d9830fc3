"""Linear least squares, whatever the columns' units, and filters that whiten its rows.

A tall problem is first reduced to the R of its QR factorisation. Its rows stand for all the
problem's rows, and unlike the normal equations it does not square the condition number.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from koopman_gym.identification.measurements import Indices
from koopman_gym.values import Array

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


def tridiagonal_cholesky(diagonal: Array, beside: Array) -> Array:
    """The lower factor of a tridiagonal covariance, in LAPACK's banded form."""
    bands = np.array([diagonal * (1 + 1e-10) + 1e-300, np.append(beside, 0)])
    return np.asarray(scipy.linalg.cholesky_banded(bands, lower=True))


def whiten(factor: Array, values: Array) -> Array:
    """Solve factor @ result = values, for a banded factor and values (rows, columns)."""
    return np.asarray(scipy.linalg.lapack.dtbtrs(factor, values, uplo="L")[0])


def low_passed(values: Array, pole: float) -> Array:
    """Columns (rows, columns) after a first-order lag with a gain of 1, which starts from zero."""
    earlier = np.vstack([np.zeros_like(values[:1]), values[:-1]])
    return whiten(np.tile([[1.0], [-pole]], len(values)), (1 - pole) * earlier)
