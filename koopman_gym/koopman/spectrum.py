"""Koopman eigenfunctions, from left eigenvectors: if w K = lambda w, then w.y(x) is one.

Where an eigenvalue repeats, K may have too few eigenvectors (at the resonance lam = 2 mu, for
one). The missing ones are then generalised eigenfunctions, and are marked as such.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import sympy
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.csgraph import connected_components

from koopman_gym.koopman.model import KoopmanModel
from koopman_gym.systems.formatting import format_sum
from koopman_gym.systems.functions import exact
from koopman_gym.systems.values import Array

_LARGEST_EXACT_BLOCK = 10
_SAME = 1e-11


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
    values = _eigenvalues(model.K)
    discrete = model.system.discrete
    groups: list[list[complex]] = []
    for value in sorted(values, key=lambda v: (-abs(v) if discrete else abs(v.real), -v.imag)):
        group = next((g for g in groups if abs(g[0] - value) <= _SAME * abs(value)), None)
        if group is None:
            groups.append([value])
        else:
            group.append(value)
    numeric, vectors = scipy.linalg.eig(model.K.T)
    found = []
    for value, *repeats in groups:
        if repeats:
            pairs = _generalised(model.K, value, 1 + len(repeats))
        else:
            pairs = [(_echelon(vectors[:, [np.argmin(np.abs(numeric - value))]].T)[0], 1)]
        for weights, rank in pairs:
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
    """Block by block. Rounding splits a repeated root, so small blocks are factored exactly."""
    count, labels = connected_components(K != 0, connection="strong")
    values: list[complex] = []
    for label in range(count):
        block = K[np.ix_(labels == label, labels == label)]
        if not 1 < len(block) <= _LARGEST_EXACT_BLOCK:
            values += map(complex, np.linalg.eigvals(block))
            continue
        matrix = sympy.Matrix([[exact(entry) for entry in row] for row in block])
        factors = matrix.charpoly().sqf_list()[1]
        if all(multiplicity == 1 for _, multiplicity in factors):
            values += map(complex, np.linalg.eigvals(block))
            continue
        for factor, multiplicity in factors:
            roots = np.roots([float(c) for c in factor.monic().all_coeffs()])
            values += [complex(root) for root in roots] * multiplicity
    floor = 1e-14 * np.abs(K).max()
    return [complex(v.real * (abs(v.real) > floor), v.imag) for v in values]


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
        fresh = int(np.clip((sizes <= 1e-10 * np.abs(K).max()).sum(), 1, count - len(found)))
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
        column = int(np.argmax(rest.max(axis=0) > 1e-11 * rest.max()))
        best = i + int(np.argmax(rest[:, column]))
        rows[[i, best]] = rows[[best, i]]
        rows[i] /= rows[i, column]
        others = np.arange(len(rows)) != i
        rows[others] -= np.outer(rows[others, column], rows[i])
    rows[np.abs(rows) <= 1e-11 * np.abs(rows).max(axis=1, keepdims=True)] = 0
    return rows
