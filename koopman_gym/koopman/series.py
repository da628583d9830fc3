"""Series of matrices, sum_series entry by entry, so that no entry is weighed against another."""

import itertools
from collections.abc import Callable

import numpy as np

from koopman_gym.values import Array


def sum_series(first: Array, following: Callable[[Array, int], Array]) -> Array:
    """The sum of terms, the kth `following(the one before, k)`, until no entry changes."""
    total = term = first
    for k in itertools.count(1):
        term = following(term, k)
        total, before = total + term, total
        if np.array_equal(total, before) or not np.isfinite(total).all():
            break
    return total
