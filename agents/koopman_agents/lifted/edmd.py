"""EDMD with control, linear or bilinear, on monomials or on thin-plate splines."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from koopman_agents.arrays import Array
from koopman_agents.lifted.snapshots import Predictor, Recipe, Snapshots, Units

LOCALITIES = (0.0, 0.5, 1.0)  # How strongly a fit favours the target's neighbourhood; 0 is not.

_HIGHEST_DEGREE, _POOL = 4, 1000  # Of the monomials to choose from
_GENERATIONS = 3
_A_GENERATION = 20  # The most monomials that one adds
_ROWS = 3000  # On which they are chosen
_WORTHWHILE = 0.02  # The least share of what is unexplained that a monomial must explain
_EXPLAINED = 1e-9  # Of a step's square

Observables = Callable[[Array], Array]


def fit(data: Snapshots, observables: Observables, bilinear: bool, locality: float) -> Predictor:
    d, following = observables(data.errors[:, 0]), observables(data.errors[:, 1])
    weights, (p, m) = data.weights(locality), (d.shape[1], data.pushes.shape[2])
    terms = weights * _regressors(d, data.pushes[:, 0], bilinear)
    norms = np.linalg.norm(terms, axis=0) + 1e-300
    # A controller would exploit directions that the steps hardly show, so those are cut off.
    rows = np.linalg.lstsq(terms / norms, weights * following, rcond=1e-9)[0].T / norms
    N = rows[:, p + m : p + m + m * p].reshape(p, m, p).swapaxes(0, 1) if bilinear else None
    return Predictor(data.units, observables, rows[:, :p], rows[:, p : p + m], N)


def recipes(dictionaries: Iterable[Observables], bilinear: bool) -> Iterator[Recipe]:
    for observables, locality in itertools.product(dictionaries, LOCALITIES):
        yield functools.partial(fit, observables=observables, bilinear=bilinear, locality=locality)


def _regressors(d: Array, v: Array, bilinear: bool) -> Array:
    """A held input also moves a square by its own square. No controller uses that part of the fit,
    but without it the other parts would be biased."""
    return np.hstack([d, v, *_products(d, v), v**2] if bilinear else [d, v])


def _products(d: Array, v: Array) -> list[Array]:
    return [d * column[:, None] for column in v.T]


@dataclass(frozen=True, eq=False)
class ThinPlate:
    """The errors, then r^2 log r for their distance r from each centre, less that at the target."""

    centres: Array

    def __call__(self, e: Array) -> Array:
        squares = cdist(np.vstack([0 * e[:1], e]), self.centres, "sqeuclidean")
        splines = xlogy(squares, squares) / 2
        return np.hstack([e, splines[1:] - splines[0]])


@dataclass(frozen=True, eq=False)
class Monomials:
    """The errors, then products of `Units.factors`. A row of `picks` has one product's factors,
    filled up with -1."""

    units: Units
    picks: Array

    def __call__(self, e: Array) -> Array:
        factors = np.hstack([self.units.factors(e), np.ones((len(e), 1))])
        return np.hstack([e, math.prod(factors[:, column] for column in self.picks.T)])


def generations(data: Snapshots, bilinear: bool) -> Iterator[Monomials]:
    """Ever larger dictionaries, as in the paper's iteration: each adds the monomials that the last
    one's next values need."""
    units, every = data.units, 1 + len(data.errors) // _ROWS
    e, v, weights = data.errors[::every], data.pushes[::every, 0], data.weights(0.5)[::every]
    pool, n = Monomials(units, _all_picks(units.factors(e[0]).shape[1])), e.shape[2]
    now, following = pool(e[:, 0]), pool(e[:, 1])
    candidates = weights * np.hstack([now, *_products(now, v)] if bilinear else [now])
    chosen, asked = list(range(n)), 0
    for _ in range(_GENERATIONS):
        steps, asked = weights * (following - now)[:, chosen[asked:]], len(chosen)
        picks = _needed(weights * _regressors(now[:, chosen], v, bilinear), candidates, steps)
        chosen = list(dict.fromkeys([*chosen, *(pick % now.shape[1] for pick in picks)]))
        if len(chosen) == asked:
            return
        yield Monomials(units, pool.picks[np.array(chosen[n:]) - n])


def _all_picks(factors: int) -> Array:
    degrees = range(2, _HIGHEST_DEGREE + 1)
    degree = max((d for d in degrees if math.comb(factors + d, d) <= _POOL), default=1)
    return np.array(list(itertools.combinations_with_replacement(range(-1, factors), degree))[1:])


def _needed(known: Array, candidates: Array, responses: Array) -> Iterator[int]:
    """The candidates that explain most of what the known columns leave, for all responses at once:
    simultaneous orthogonal least squares."""
    basis = np.linalg.qr(known)[0]
    rest, left = (
        part / (np.linalg.norm(part, axis=0) + 1e-300) for part in (candidates, responses)
    )
    rest, left = rest - basis @ (basis.T @ rest), left - basis @ (basis.T @ left)
    sizes, pulls, unexplained = np.sum(rest**2, axis=0), left.T @ rest, np.sum(left**2, axis=0)
    picked = np.zeros((0, rest.shape[1]))
    for _ in range(_A_GENERATION):
        gains = pulls**2 / np.where(sizes > _EXPLAINED, sizes, np.inf)
        gains *= gains > _WORTHWHILE * np.maximum(unexplained, _EXPLAINED / _WORTHWHILE)[:, None]
        if not gains[:, best := int(gains.sum(axis=0).argmax())].any():
            return
        yield best
        root = np.sqrt(sizes[best])
        overlaps, shares = (
            (rest[:, best] @ rest - picked[:, best] @ picked) / root,
            pulls[:, best] / root,
        )
        picked = np.vstack([picked, overlaps])
        sizes, unexplained = sizes - overlaps**2, unexplained - shares**2
        pulls = pulls - np.outer(shares, overlaps)
