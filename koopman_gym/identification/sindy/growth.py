"""A library that grows from the terms that help, for plants that no few monomials describe.

All the monomials of a high degree are too many to try. So each equation's candidates are a small
library and the neighbours of the terms that it has: each times one more factor, or its square, or
with one factor less. That reaches products such as f*sin(roll)*cos(yaw), and the first terms of the
series of a quotient or an exponential.
"""

from dataclasses import replace

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.regression import whiten
from koopman_gym.identification.sindy.fit import SindyFit, fitted
from koopman_gym.identification.sindy.library import Combination, Library, highest_degree
from koopman_gym.identification.sindy.weak_form import Noise, WeakForm
from koopman_gym.identification.sparse import DENSE, SparseRegression, shortlist
from koopman_gym.values import Array

_MOST_TERMS, _MOST_IN_ALL = 40, 320  # In an equation and a model. A planner slows down with them.
_STEPS_A_TERM = 10
_FIRST_DEGREE, _FIRST_TERMS = 4, 1000
_HIGHEST_DEGREE = 9
_SHORTLIST = 20
_GROWTHS = 6  # Of an equation in one round
_GAIN = 0.8  # A growth that leaves more of the misfit is the last.


def fewest_steps(data: Measurements) -> int:
    return 2 * _STEPS_A_TERM + 4 * (data.columns + len(data.angles))


def first_library(data: Measurements, functions: object = ()) -> Library:
    """Of as high a degree as can be searched whole."""
    factors = data.columns + len(data.angles)
    if len(data.steps) < fewest_steps(data):
        raise InputError(
            f"Too few samples: {len(data.steps)} steps for a library of products of {factors} "
            f"factors. At least {fewest_steps(data)} are needed."
        )
    return Library.for_data(data, highest_degree(factors, _FIRST_TERMS, _FIRST_DEGREE), functions)


def fit_grown(data: Measurements, first: Library, scale: Array) -> SindyFit:
    def choose(form: WeakForm, noise: Noise) -> Combination:
        growth = _Growth(form, noise, first)
        return Combination.stacked(first, [growth.equation(i) for i in range(data.n)])

    return fitted(data, first, scale, choose, robust=True)


class _Growth:
    """One round of a fit. Each equation grows from the terms that it has in `form`."""

    def __init__(self, form: WeakForm, noise: Noise, first: Library) -> None:
        self._form, self._noise, self._first = form, noise, first
        self._accuracy, self._first_terms = form.accuracy(), form.regressors(first)
        self._linear = first.subset(first.degrees <= 1)
        affordable = max(_MOST_IN_ALL // form.data.n, DENSE // 2)
        self._most = min(_MOST_TERMS, affordable, len(form.data.steps) // _STEPS_A_TERM)

    def equation(self, i: int) -> Combination:
        form, misfit = self._form, np.inf
        factor, response, resolution = form.equation(i, self._noise, self._accuracy)
        own = form.field.library.subset(form.field.weights[i] != 0)
        for growth in range(_GROWTHS):
            # Terms that help only in pairs, as in f1 - f2, would never make a shortlist.
            sure = self._linear.joined(own, _neighbours(own, -1))
            pool = (sure if growth else self._first).joined(sure, _neighbours(own, 1, 2))
            terms = whiten(factor, self._regressors(pool))
            places = shortlist(terms, response, pool.places(sure), _SHORTLIST, pool.degrees)
            degrees, searched = pool.degrees[places], np.append(pool.degrees, self._first.degrees)
            problem = SparseRegression(terms[:, places], response, degrees, resolution, searched)
            chosen = problem.refine(sure.places(own), self._most)
            weights = np.zeros(len(pool.degrees))
            weights[places] = problem.weights(chosen)
            equation = Combination.of(pool, weights[None])
            earlier, misfit = misfit, problem.misfit(chosen)
            if misfit >= _GAIN * earlier or equation.library.keys == own.keys:
                break
            own = equation.library
        return equation

    def _regressors(self, pool: Library) -> Array:
        places = {key: place for place, key in enumerate(self._first.keys)}
        known = np.array([places.get(key, -1) for key in pool.keys])
        terms = self._first_terms[:, known]
        terms[:, known < 0] = self._form.regressors(pool.subset(known < 0))
        return terms


def _neighbours(terms: Library, *changes: int) -> Library:
    """The terms with one factor's power changed by one of these."""
    steps = np.eye(terms.powers.shape[1], dtype=np.int64)[terms.is_factor]
    products = terms.powers[~terms.powers[:, ~terms.is_factor].any(axis=1)]
    moved = products[:, None] + np.vstack([change * steps for change in changes])
    rows = moved.reshape(-1, steps.shape[1])
    is_kept = (rows >= 0).all(axis=1) & (rows.sum(axis=1) <= _HIGHEST_DEGREE)
    return replace(terms, powers=rows[is_kept], functions=())
