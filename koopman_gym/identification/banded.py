"""Filters along the samples of a log, as solves with banded triangular matrices."""

import numpy as np
import scipy.linalg

from koopman_gym.values import Array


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
