"""Koopman eigenfunctions, from left eigenvectors: if w K = lambda w, then w.y(x) is one.

Where an eigenvalue repeats, K may have too few eigenvectors (at the resonance lam = 2 mu, for
one). The missing ones are then generalised eigenfunctions, and are marked as such.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.csgraph import connected_components

from koopman_gym.expressions.formatting import format_sum
from koopman_gym.koopman.model import KoopmanModel
from koopman_gym.koopman.sizes import fastest_rate, in_sizes, typical_sizes, without_round_off
from koopman_gym.values import Array

_LARGEST_CLUSTERED_BLOCK = 30  # The work of finding split roots grows as the size's fourth power.
_SAME = 1e-11  # Eigenvalues of different blocks that agree to this share are one.
_ENTRY_ERROR = 1e-13  # The relative error of K's entries, the eigenvalue solver's own included.
_SINGULAR = 1e-10  # Of K's largest entry. Round-off grows with each rank.


@dataclass(frozen=True, eq=False)
class Eigenfunction:
    """The function `weights . y(x)`.

    With `rank` 1 it obeys phi' = eigenvalue * phi. With a higher rank it is generalised: its
    derivative also holds functions of lower rank with the same eigenvalue.
    """

    model: KoopmanModel
    eigenvalue: complex
    weights: NDArray[Any]
    rank: int

    def __call__(self, x: ArrayLike) -> NDArray[Any]:
        return np.asarray(self.model.lift(x) @ self.weights)

    def __str__(self) -> str:
        return format_sum(self.weights, self.model.observables, 6)


def eigenfunctions(model: KoopmanModel) -> list[Eigenfunction]:
    """A basis of the model's subspace, the slowest eigenvalues first."""
    sizes = typical_sizes(model.system, model.lift)
    K = in_sizes(model.K, sizes)
    values = _eigenvalues(K)
    discrete = model.system.discrete
    groups: list[list[complex]] = []
    for value in sorted(values, key=lambda v: (-abs(v) if discrete else abs(v.real), -v.imag)):
        group = next((g for g in groups if abs(g[0] - value) <= _SAME * abs(value)), None)
        if group is None:
            groups.append([value])
        else:
            group.append(value)
    numeric, vectors = scipy.linalg.eig(K.T)
    found = []
    for value, *repeats in groups:
        if repeats:
            pairs = _generalised(K, value, 1 + len(repeats))
        else:
            pairs = [(_echelon(vectors[:, [np.argmin(np.abs(numeric - value))]].T)[0], 1)]
        for scaled, rank in pairs:
            weights = scaled * (sizes[np.flatnonzero(scaled)[0]] / sizes)  # It still leads with 1.
            found.append(Eigenfunction(model, value, weights if value.imag else weights.real, rank))
    return found


def slow_manifold(model: KoopmanModel) -> Eigenfunction | None:
    """The curved eigenfunction that vanishes on a planar system's slow manifold, if it has one."""
    if model.system.n == 2:
        for function in reversed(eigenfunctions(model)):
            plain = function.rank == 1 and function.eigenvalue.imag == 0
            if plain and function.weights[:2].any() and function.weights[2:].any():
                return function
    return None


def _eigenvalues(K: Array) -> list[complex]:
    """Block by block, so that round-off in one does not reach another."""
    count, labels = connected_components(K != 0, connection="strong")
    values: list[complex] = []
    for label in range(count):
        block = K[np.ix_(labels == label, labels == label)]
        roots = np.linalg.eigvals(block)
        if len(block) <= _LARGEST_CLUSTERED_BLOCK:
            roots = _cluster_means(block, roots)
        floor = _ENTRY_ERROR * fastest_rate(block)
        for root in roots:
            real, imaginary = (
                part if abs(part) > floor else 0.0 for part in (root.real, root.imag)
            )
            values.append(complex(real, imaginary))
    return values


def _cluster_means(block: Array, roots: NDArray[Any]) -> NDArray[Any]:
    """Rounding splits a repeated root into a cluster, whose mean is still accurate."""
    joined = np.eye(len(roots), dtype=bool)
    for i, j in itertools.combinations(range(len(roots)), 2):
        middle = (roots[i] + roots[j]) / 2
        distances = np.abs(roots - middle)
        if distances.min() == distances[[i, j]].min():  # No third root lies between them.
            joined[i, j] = _may_be_eigenvalue(block, middle)
    labels = connected_components(joined, directed=False)[1]
    return np.array([roots[labels == label].mean() for label in labels])


def _may_be_eigenvalue(block: Array, value: complex) -> bool:
    """Whether the entries' own errors could make it one, by the Bauer-Skeel condition number."""
    try:
        inverse = np.linalg.inv(block - value * np.eye(len(block)))
        return _ENTRY_ERROR * fastest_rate(np.abs(inverse) @ np.abs(block)) >= 1
    except np.linalg.LinAlgError:
        return True


def _generalised(K: Array, value: complex, count: int) -> list[tuple[NDArray[Any], int]]:
    """`count` rows w with their ranks: the least r for which w (K - value)^r = 0."""
    shifted = K - (value if value.imag else value.real) * np.eye(len(K))
    known = np.zeros((0, len(K)), dtype=shifted.dtype)
    found: list[tuple[NDArray[Any], int]] = []
    rank = 0
    while len(found) < count:
        rank += 1
        # Rows outside the span so far, that K - value sends into it.
        complement = scipy.linalg.null_space(known.conj()).T
        left, sizes, _ = np.linalg.svd(complement @ shifted @ complement.conj().T)
        fresh = int(np.clip((sizes <= _SINGULAR * np.abs(K).max()).sum(), 1, count - len(found)))
        rows = left[:, -fresh:].conj().T @ complement
        known = np.vstack([known, rows])
        found += [(row, rank) for row in _echelon(rows, [weights for weights, _ in found])]
    return found


def _echelon(rows: NDArray[Any], earlier: Sequence[NDArray[Any]] = ()) -> NDArray[Any]:
    """The simplest rows with the same span, up to `earlier` ones: each leads with a 1."""
    rows = rows.copy()
    for row in earlier:
        rows -= np.outer(rows[:, np.flatnonzero(row)[0]], row)
    for i in range(len(rows)):
        rest = np.abs(rows[i:])
        column = int(np.flatnonzero(without_round_off(rest.max(axis=0)))[0])
        best = i + int(np.argmax(rest[:, column]))
        rows[[i, best]] = rows[[best, i]]
        rows[i] /= rows[i, column]
        others = np.arange(len(rows)) != i
        rows[others] -= np.outer(rows[others, column], rows[i])
    return without_round_off(rows)
