"""The typical sizes of observables and of rates, against which round-off is judged."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopman_gym.systems.scales import Scales
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_PROBES = 100  # Enough that some lie where an observable with a root is defined.
_TYPICAL = 0.9  # A quantile, as the largest value may lie beside a pole.
_ROUND_OFF = 1e-11  # What a well-conditioned solve leaves of a zero, with room to spare.


def typical_sizes(system: System, functions: Callable[[Array], Array]) -> Array:
    """The sizes of p functions, (count, n) -> (count, p), at the starts and near the target.

    One that is zero or undefined all over gets 1, as any size will do.
    """
    rng = np.random.default_rng(0)
    near = system.target + system.scales.states * rng.uniform(-1, 1, (_PROBES, system.n))
    with np.errstate(all="ignore"):
        values = np.abs(functions(np.vstack([near, system.sample_starts(rng, _PROBES)])))
    nonzero = (column[np.isfinite(column) & (column > 0)] for column in values.T)
    return np.array([np.quantile(column, _TYPICAL) if len(column) else 1.0 for column in nonzero])


def lifted_scales(system: System, lift: Callable[[Array], Array], size: int) -> Scales:
    """The System's scales, with the first `size` observables in place of the states."""
    centre = lift(system.target)
    return replace(system.scales, states=typical_sizes(system, lambda x: lift(x) - centre)[:size])


def in_sizes(matrix: Array, sizes: Array) -> Array:
    """The matrix (..., p, p) of the same map, on variables that are each divided by their size."""
    return matrix * sizes / sizes[:, None]


def fastest_rate(matrix: Array) -> float:
    """The least norm that any choice of units gives the matrix: the spectral radius of |matrix|."""
    return float(np.abs(np.linalg.eigvals(np.abs(matrix))).max(initial=0))


def growth_rates(eigenvalues: NDArray[Any], discrete: bool) -> Array:
    """Negative for the modes that decay."""
    return np.asarray(np.abs(eigenvalues) - 1 if discrete else eigenvalues.real)


def without_round_off(rows: NDArray[Any], sizes: Array | float = 1.0) -> NDArray[Any]:
    """Coefficients (..., p) of sums, with zero for each term that is round-off beside the others.

    `sizes` are those of what the coefficients multiply.
    """
    terms = np.abs(rows) * sizes
    return np.where(terms > _ROUND_OFF * terms.max(axis=-1, keepdims=True, initial=0), rows, 0)
