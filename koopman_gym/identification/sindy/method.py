"""SINDy as a method: its library's degree, its models, and whether they leave only noise."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.special

from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.model import Model, described
from koopman_gym.identification.regression import least_squares, low_passed
from koopman_gym.identification.sindy.fit import choose_library, fit_sindy, innovations, is_sparse
from koopman_gym.identification.sindy.library import Library
from koopman_gym.identification.sindy.model import SindyModel
from koopman_gym.identification.sindy.subspace import find_subspace
from koopman_gym.identification.sindy.weak_form import Noise
from koopman_gym.identification.validation import FOLDS, Fold, Validator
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


class Sindy:
    """The method, and its one Fitter. Its keywords are `identify`'s options."""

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
        self._solve = functools.cache(
            lambda records, library: fit_sindy(records, library, threshold, validator.data.spread)
        )
        self._sample = validator.training.thinned(_SAMPLE_STEPS)
        self.is_sparse = is_sparse(self._solve(self._sample, self._library).field)
        # Where no few terms are exact, high degrees fit the model's own errors, and predict badly.
        if degree is None and not self.is_sparse:
            horizon = min(validator.horizon, _DEGREE_HORIZON)
            fold = Fold(*self._sample.split(FOLDS - 1, FOLDS))
            self._library = self._best_degree(Validator(self._sample, horizon, 1, (fold,)))

    def __call__(self, records: Measurements) -> SindyModel:
        return self._model(records, self._library)

    def with_subspace(self, model: Model, records: Measurements, error: float) -> Model:
        """The model of these records, which has this held-out error, with its subspace."""
        assert isinstance(model, SindyModel)
        subspace = find_subspace(
            records, self._solve(records, self._library), self._sparse_subspace
        )
        if subspace.converged and error > _NO_FIT and not self.leaves_only_noise:
            subspace = replace(subspace, converged=False, failure="the fit is too poor to tell")
        return replace(model, subspace=subspace)

    @functools.cached_property
    def leaves_only_noise(self) -> bool:
        """Whether nothing earlier predicts the errors of each step. A hidden state would."""
        if not self.is_sparse:
            return False
        sample, fit = self._sample, self._solve(self._sample, self._library)
        errors = innovations(sample, fit, self._data.spread)
        states, inputs = sample.states[sample.steps], sample.inputs[sample.steps]
        is_small = states.shape[1] <= _FEW_STATES
        return not any(
            _is_predictable(own, states if is_small else states[:, [i]], inputs)
            for i, own in enumerate(errors.T)
        )

    def _model(self, records: Measurements, library: Library) -> SindyModel:
        fit = self._solve(records, library)
        return SindyModel(
            **described(records, "sindy"),
            discrete=self._data.discrete,
            field=fit.field,
            observer=_observer(self._data, fit.noise),
        )

    def _best_degree(self, validator: Validator) -> Library:
        whole = best = self._library
        lowest = np.inf
        for degree in range(1, whole.degrees.max() + 1):
            smaller = whole.subset(whole.degrees <= degree)
            error = validator.error(self._model(validator.training, smaller))
            if error < 0.9 * lowest:
                lowest, best = error, smaller
            elif degree >= best.degrees.max() + 2:
                break
        return best


def _observer(data: Measurements, noise: Noise) -> Observer | None:
    sensors = np.sqrt(noise.measurement)
    if (sensors < _NOISELESS * data.spread).all() or len(sensors) > _FEW_STATES:
        return None
    # The equations are never exact, and a filter that took them to be would stop listening.
    kicks = np.maximum(np.sqrt(noise.process), sensors / _FILTER_MEMORY)
    return Observer(sensors, data.states.mean(axis=0), 1e3 * np.diag(data.spread), np.diag(kicks))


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
