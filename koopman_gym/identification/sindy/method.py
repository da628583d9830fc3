"""SINDy as a method: its library's degree, its models, and whether they leave only noise."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.special

from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.model import Model, described
from koopman_gym.identification.regression import least_squares, low_passed
from koopman_gym.identification.selection import is_far_better
from koopman_gym.identification.sindy.fit import (
    SindyFit,
    choose_library,
    fit_sindy,
    innovations,
    is_sparse,
    unexplained_share,
)
from koopman_gym.identification.sindy.growth import fewest_steps, first_library, fit_grown
from koopman_gym.identification.sindy.library import Library
from koopman_gym.identification.sindy.model import SindyModel
from koopman_gym.identification.sindy.subspace import find_subspace
from koopman_gym.identification.sindy.weak_form import Noise
from koopman_gym.identification.validation import FOLDS, POOR_ERROR, Fold, Validator
from koopman_gym.systems.observer import Observer
from koopman_gym.values import Array

_SAMPLE_STEPS = 6000
_DEGREE_HORIZON = 200
_NO_FIT = 0.7  # A held-out error that guessing the mean would nearly match
_NOISELESS = 1e-5  # In spreads
_FEW_STATES = 12  # With more, work that grows with their cube takes longer than the fit.
_FILTER_MEMORY = 30  # Samples
_MEMORIES = (0.0, 0.5, 0.8, 0.95, 0.99)  # The poles of filters, over all the time scales of a plant
_UNLIKELY = 1e-4  # The chance that white residuals seem as predictable
_NEGLIGIBLE = 0.01  # The share of their variance that may be predictable all the same
_EXACT = 1e-4  # A held-out error that no further term would be worth
_UNEXPLAINED = 0.01  # Of a step's motion. A hidden state that matters leaves more.

Solver = Callable[[Measurements], SindyFit]


class Sindy:
    """The method, and its one Fitter. Its keywords are `identify`'s options.

    `needs_no_hidden_state` says that approximate equations explain each step.
    """

    def __init__(
        self,
        validator: Validator,
        degree: int | None = None,
        functions: Any = (),
        threshold: float | None = None,
        sparse_subspace: bool = True,
    ) -> None:
        self._data, self._sparse_subspace = validator.data, sparse_subspace
        self._library = choose_library(validator.data, degree, functions)
        self._fit = functools.partial(fit_sindy, threshold=threshold, scale=validator.data.spread)
        self._solve = self._solver(self._library)
        self._sample = validator.training.thinned(_SAMPLE_STEPS)
        self.is_sparse = is_sparse(self._solve(self._sample).field)
        self.needs_no_hidden_state = False
        self.leaves_only_noise = self.is_sparse and self._is_white()
        if degree is None:
            horizon = min(validator.horizon, _DEGREE_HORIZON)
            fold = Fold(*self._sample.split(FOLDS - 1, FOLDS))
            trial = Validator(self._sample, horizon, 1, (fold,))
            # Where no few terms are exact, high degrees fit the model's errors, and predict badly.
            if not self.is_sparse:
                self._solve = self._best_degree(trial)
            if threshold is None and not self.leaves_only_noise and self._data.n <= _FEW_STATES:
                self._try_growth(trial, functions)

    def __call__(self, records: Measurements) -> SindyModel:
        return model_of(self._solve(records), records, self._data.spread)

    def with_subspace(self, model: Model, records: Measurements, error: float) -> Model:
        """The model of these records, which has this held-out error, with its subspace."""
        assert isinstance(model, SindyModel)
        subspace = find_subspace(records, self._solve(records), self._sparse_subspace)
        if subspace.converged and error > _NO_FIT and not self.leaves_only_noise:
            subspace = replace(subspace, converged=False, failure="the fit is too poor to tell")
        return replace(model, subspace=subspace)

    def _is_white(self) -> bool:
        """Whether nothing earlier predicts the errors of each step. A hidden state would."""
        sample, fit = self._sample, self._solve(self._sample)
        errors = innovations(sample, fit, self._data.spread)
        states, inputs = sample.states[sample.steps], sample.inputs[sample.steps]
        is_small = states.shape[1] <= _FEW_STATES
        return not any(
            _is_predictable(own, states if is_small else states[:, [i]], inputs)
            for i, own in enumerate(errors.T)
        )

    def _solver(self, library: Library) -> Solver:
        return functools.cache(lambda records: self._fit(records, library))

    def _error(self, trial: Validator, solve: Solver) -> float:
        return trial.error(model_of(solve(trial.training), trial.training, self._data.spread))

    def _best_degree(self, trial: Validator) -> Solver:
        whole, best, lowest, best_degree = self._library, self._solve, np.inf, 0
        for degree in range(1, whole.degrees.max() + 1):
            solve = self._solver(whole.subset(whole.degrees <= degree))
            if (error := self._error(trial, solve)) < 0.9 * lowest:
                lowest, best, best_degree = error, solve, degree
            elif degree >= best_degree + 2:
                break
        return best

    def _try_growth(self, trial: Validator, functions: Any) -> None:
        """A grown library takes over if it predicts far better, and needs no hidden state."""
        if len(trial.training.steps) < fewest_steps(self._data):
            return
        if (error := self._error(trial, self._solve)) <= _EXACT:
            return
        first, spread = first_library(self._data, functions), self._data.spread
        solve = functools.cache(lambda records: fit_grown(records, first, spread))
        if unexplained_share(trial.folds[0].held, solve(trial.training), spread) > _UNEXPLAINED:
            return
        self.needs_no_hidden_state = True
        if is_far_better(self._error(trial, solve), than=error) or error > POOR_ERROR:
            self._solve, self.is_sparse = solve, is_sparse(solve(trial.training).field)


def model_of(fit: SindyFit, records: Measurements, spread: Array) -> SindyModel:
    observer = _observer(records.states.mean(axis=0), spread, fit.noise)
    return SindyModel(
        **described(records, "sindy"), discrete=records.discrete, field=fit.field, observer=observer
    )


def _observer(mean: Array, spread: Array, noise: Noise) -> Observer | None:
    sensors = np.sqrt(noise.measurement)
    if (sensors < _NOISELESS * spread).all() or len(sensors) > _FEW_STATES:
        return None
    # The equations are never exact, and a filter that took them to be would stop listening.
    kicks = np.maximum(np.sqrt(noise.process), sensors / _FILTER_MEMORY)
    return Observer(sensors, mean, 1e3 * np.diag(spread), np.diag(kicks))


def _is_predictable(errors: Array, states: Array, inputs: Array) -> bool:
    known = np.hstack([states, inputs])
    known -= known.mean(axis=0)
    signals = np.column_stack([errors, known])
    memories = [pole for pole in _MEMORIES if len(errors) * (1 - pole) > 5]
    past = np.hstack([known, *(low_passed(signals, pole) for pole in memories)])
    # The errors are scaled to a variance of 1; any less is below what the equations can resolve.
    whole = max(float(errors @ errors), float(len(errors)))
    explained = np.sum((past @ least_squares(past, errors[:, None])) ** 2) / whole
    by_chance = scipy.special.chdtri(past.shape[1], _UNLIKELY) / len(errors)
    return bool(explained > max(by_chance, _NEGLIGIBLE + past.shape[1] / len(errors)))
