"""What a kick does to the observables, and to a quadratic form in them.

Where the subspace holds each observable's derivatives along the noisy states, dy/dx_i = D_i y, a
kick w takes y to T y with T = exp(sum of w_i D_i). For independent Gaussians with deviations s_i,

    E T = exp(M),         M = sum of (s_i D_i)^2 / 2,
    E T'PT = exp(L) P,    L P = M'P + PM + sum of (s_i D_i)' P (s_i D_i).
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from koopman_gym.koopman.series import sum_series
from koopman_gym.koopman.sizes import fastest_rate
from koopman_gym.values import Array

_ROUND_OFF = 1e-9  # Of the terms of a sum that cancels
_MOST_PARTS = 1000  # A kick that turns a phase this often leaves nothing of its sine.


class LiftedKicks:
    """`shifts` are the sparse matrices s_i D_i, on p observables of which the last is 1."""

    def __init__(self, shifts: Sequence[Any], size: int) -> None:
        self._shifts, self._size = shifts, size
        self._rate = scipy.sparse.csr_array((size, size))
        for shift in shifts:
            self._rate += shift @ shift / 2
        # The series of a sine alternates, and would cancel if the kick were taken whole.
        self._parts = min(math.ceil(4 * fastest_rate(self._rate.toarray())), _MOST_PARTS) or 1

    @cached_property
    def mean(self) -> Array:
        """E T, of shape (p, p)."""
        return self._exponential(lambda term: self._rate @ term, np.eye(self._size))

    def expected(self, P: Array) -> Array:
        """E T'PT: the quadratic form before a kick that y'Py after it has as its mean."""
        return self._exponential(lambda term: self._on_forms @ term, P.ravel()).reshape(P.shape)

    def centred(self, centre: Array) -> "LiftedKicks":
        """The same kicks on y - centre, whose last entry stays 1."""
        back = np.eye(self._size)
        back[:, -1] = centre
        uncentre = scipy.sparse.csr_array(back)
        return LiftedKicks([shift @ uncentre for shift in self._shifts], self._size)

    def spread_depends_on_input(self, A: Array, B: Array) -> bool:
        """Whether an input, through y' (or y+) = A y + B u, changes T y - E T y."""
        slopes = scipy.sparse.vstack(self._shifts)
        reached, terms = B, np.abs(B)
        for _ in range(self._size):
            if (np.abs(slopes @ reached) > _ROUND_OFF * (abs(slopes) @ terms)).any():
                return True
            largest = np.maximum(terms.max(axis=0, initial=0), 1e-300)
            reached, terms = A @ (reached / largest), np.abs(A) @ (terms / largest)
        return False

    @cached_property
    def _on_forms(self) -> Any:
        """L, on the flattened P."""
        identity, rate = scipy.sparse.eye_array(self._size), self._rate.T
        pairs = [(rate, identity), (identity, rate), *((one.T, one.T) for one in self._shifts)]
        return sum(scipy.sparse.kron(*pair, format="csr") for pair in pairs)

    def _exponential(self, operator: Callable[[Array], Array], operand: Array) -> Array:
        for _ in range(self._parts):
            operand = sum_series(operand, lambda term, k: operator(term) / (k * self._parts))
        return operand
