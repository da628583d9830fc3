"""EDMD as a method: it chooses its settings by cross-validated multi-step error."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.identification.edmd.fit import (
    SAMPLE_STEPS,
    Settings,
    averaged,
    can_be_refitted,
    fit_lifted,
    lifted_r_factor,
    refitted,
    solved,
)
from koopman_gym.identification.edmd.lifting import (
    Dictionary,
    dictionaries,
    plain_dictionary,
    with_products,
)
from koopman_gym.identification.edmd.model import LiftedModel
from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.model import Fitter
from koopman_gym.identification.narx.model import exact_observer
from koopman_gym.identification.regression import r_factor
from koopman_gym.identification.selection import simplest
from koopman_gym.identification.sindy.library import MAX_TERMS
from koopman_gym.identification.terms import Factor, Lags, Term
from koopman_gym.identification.validation import AFFORDABLE_STEPS, EXACT_ERROR, Fold, Validator

_DEFAULT_SIZE = 100
_DELAYS = (0, 1, 3, 8)
_PENALTIES = (0.0, 1e-8, 1e-5, 1e-3)
_FOLDS = 3
_SCREENING_HORIZON = 50
_FINAL_HORIZON = 1000
_FINALISTS = 8
_MOST_AVERAGED = 10
_ALIKE = 1.25  # Times the best error
_MOST_REFITTED = 4
_WITHIN_REACH = 1.5  # Times the best error; a refit seldom makes up more.


class _Scored(NamedTuple):
    """With the model that each fold's error is of."""

    error: float
    settings: Settings
    models: list[LiftedModel]


@dataclass(frozen=True)
class Edmd:
    """With `lead`, an input acts within its own sample. The other fields are `identify`'s options,
    and what they leave open is searched."""

    lead: bool
    lifting: str | None = None
    degree: int | None = None
    delays: int | None = None
    regularisation: float | None = None
    max_size: int | None = None
    products: bool = True

    def candidates(self, validator: Validator) -> list[Fitter]:
        """The best settings, and then the plainer models that they were meant to improve on."""
        validator = validator.for_search()
        best, undelayed = self._best_settings(validator)
        plainer = []
        if best.parts or best.refit_steps:
            plainer.append(replace(best.parts[0] if best.parts else best, refit_steps=0))
        if (self.lifting, self.degree, self.delays) == (None, None, None):
            plainer.append(Settings(plain_dictionary(validator.data), (), self.regularisation or 0))
        first, *others = (_fitter(validator, one, undelayed) for one in (best, *plainer))
        return [first, *map(validator.cheaply, others)]

    def _best_settings(self, validator: Validator) -> tuple[Settings, Settings]:
        """Those, and the best with no delays."""
        n, m = validator.data.n, validator.data.m
        horizon = min(validator.horizon, _FINAL_HORIZON)
        sample = validator.training.thinned(SAMPLE_STEPS, horizon)
        lags = [lag for lag in _DELAYS if lag < validator.history]
        lags = lags if self.delays is None else [self.delays]
        inputs = range(n, n + m) if self.lead and self.products else ()
        leading = tuple((Factor(column, lag=-1),) for column in inputs)
        folds = tuple(Fold(*sample.split(fold, _FOLDS)) for fold in range(_FOLDS))
        steps = min(horizon, _SCREENING_HORIZON)
        screening = replace(validator, horizon=steps, history=1 + max(lags), folds=folds)
        penalties = _PENALTIES if self.regularisation is None else (self.regularisation,)

        def scores(tried: Iterable[Settings]) -> list[_Scored]:
            allowed = (settings for settings in tried if self._allows(settings, sample))
            return [entry for one in allowed for entry in _scores(screening, one, penalties)]

        scored = scores(self._liftings(sample, lags, leading))
        may_have_products = m > 0 and self.products and self.lifting != "rbf"
        if may_have_products and _ranked(scored)[0].error > EXACT_ERROR:
            families = with_products(sample, self.lead, lags, self.degree)
            scored += scores(Settings(z, (*leading, *terms)) for z, terms in families)
        scored += _refits(screening, scored)
        undelayed = [entry for entry in scored if not entry.settings.dictionary.delays]
        means = [mean for mean in _mean(screening, scored) if self._allows(mean.settings, sample)]
        if horizon > steps:
            longer = replace(screening, horizon=horizon)
            scored, means = _finalists(longer, scored), _finalists(longer, means)
        # The best of many is partly the luckiest, and a mean is not, so it wins a tie.
        if means and means[0].error <= _ranked(scored)[0].error:
            winner = means[0].settings
        else:
            winner = _smallest(scored, m)
        return winner, _smallest(undelayed, m) if undelayed else _without_delays(winner, n)

    def _liftings(
        self, sample: Measurements, lags: Sequence[int], leading: tuple[Term, ...]
    ) -> list[Settings]:
        """Every dictionary with every number of delays; an error if none is allowed."""
        liftings = [
            Settings(replace(dictionary, delays=lag), leading)
            for dictionary in dictionaries(sample, self.lifting, self.degree)
            for lag in lags
        ]
        smallest = min(one.dictionary.size(sample.m) for one in liftings)
        if smallest > (limit := self._size_limit(sample)):
            raise InputError(
                f"The smallest such lifting has {smallest:,} observables, past the limit of "
                f"{limit:,}. Use fewer delays, a lower degree or a larger max_size."
            )
        if not any(self._allows(one, sample) for one in liftings):
            raise InputError(
                f"Too few samples, or too short episodes, for {smallest:,} observables. Record "
                "more, or use fewer delays or a lower degree."
            )
        return liftings

    def _size_limit(self, data: Measurements) -> int:
        if self.max_size:
            return self.max_size
        if self.degree is not None or self.delays is not None:
            return MAX_TERMS
        return max(_DEFAULT_SIZE, 2 * data.n)

    def _allows(self, settings: Settings, sample: Measurements) -> bool:
        """Whether it is within the limit, and has enough steps to be fitted to."""
        m, dictionary = sample.m, settings.dictionary
        size = settings.size(m) if self.max_size else dictionary.size(m)
        rows = len(sample.runs(dictionary.delays + 1 + self.lead))
        return size <= self._size_limit(sample) and rows > 1.5 * (settings.size(m) + m)


def _scores(
    validator: Validator, settings: Settings, penalties: Sequence[float]
) -> Iterator[_Scored]:
    """With each ridge penalty, and with and without lifting each predicted state anew."""
    parts = [fold.held for fold in validator.folds]
    factors = [lifted_r_factor(part, settings) for part in parts]
    others = [r_factor(np.vstack(factors[:i] + factors[i + 1 :])) for i in range(_FOLDS)]
    relifts = [False, True]
    if not settings.is_lifted:
        relifts = [False]
    elif any(len(term) > 1 for term in settings.products):
        relifts = [True]  # Products are of the predicted state, so the rest of z should be.
    for penalty in penalties:
        ridge = replace(settings, regularisation=penalty)
        fitted = [solved(part, ridge, R) for part, R in zip(parts, others, strict=True)]
        for relift in relifts:
            models = [replace(model, relift=relift) for model in fitted]
            yield _Scored(_error(validator, models), replace(ridge, relift=relift), models)


def _refits(validator: Validator, scored: list[_Scored]) -> list[_Scored]:
    """Of the best few liftings, each with its best penalty, over many steps."""
    # Over half the horizon there are more starts, and a fit is less often thrown by a new one.
    steps, refits = validator.horizon // 2, list[_Scored]()
    if _ranked(scored)[0].error < EXACT_ERROR or steps < 2:
        return refits
    for entry in _best_of_each_lifting(scored, _WITHIN_REACH)[:_MOST_REFITTED]:
        pairs = zip(entry.models, validator.folds, strict=True)
        models = [refitted(model, fold.rest, steps) for model, fold in pairs]
        settings = replace(entry.settings, refit_steps=steps)
        refits.append(_Scored(_error(validator, models), settings, models))
    return refits


def _mean(validator: Validator, scored: list[_Scored]) -> list[_Scored]:
    """That of the models which predict about as well as the best, if there are several. Their
    errors partly cancel."""
    entries = _best_of_each_lifting(scored, _ALIKE)[:_MOST_AVERAGED]
    parts = tuple(entry.settings for entry in entries)
    if len(parts) < 2:
        return []
    widest = max((part.dictionary for part in parts), key=lambda found: len(found.powers))
    dictionary = replace(widest, delays=max(part.dictionary.delays for part in parts))
    products = tuple(dict.fromkeys(term for part in parts for term in part.products))
    whole = Settings(dictionary, products, parts[0].regularisation, len(widest.powers) > 1)
    models = [
        averaged(fit_lifted(fold.rest, whole), [entry.models[i] for entry in entries])
        for i, fold in enumerate(validator.folds)
    ]
    return [_Scored(_error(validator, models), replace(whole, parts=parts), models)]


def _best_of_each_lifting(scored: list[_Scored], within: float) -> list[_Scored]:
    """Of those that can be refitted, are not exact, and are `within` a factor of the best."""
    ranked, found = _ranked(scored), dict[tuple[Dictionary, int], _Scored]()
    for entry in ranked:
        is_near = EXACT_ERROR < entry.error < within * ranked[0].error
        if is_near and can_be_refitted(entry.models[0]):
            found.setdefault((entry.settings.dictionary, entry.settings.refit_steps), entry)
    return list(found.values())


def _finalists(longer: Validator, scored: list[_Scored]) -> list[_Scored]:
    """The best over a few steps, scored over a `longer` horizon as well. Some that are linear in
    the state stay in the running, as all the others may be unstable."""
    ranked = _ranked(scored)
    linear = [entry for entry in ranked[_FINALISTS:] if entry.models[0].is_linear]
    return [
        entry._replace(error=math.sqrt(entry.error * _error(longer, entry.models)))
        for entry in ranked[:_FINALISTS] + linear[: _FINALISTS // 4]
    ]


def _error(validator: Validator, models: list[LiftedModel]) -> float:
    pairs = zip(models, validator.folds, strict=True)
    return float(np.mean([validator.error(model, fold.held) for model, fold in pairs]))


def _ranked(scored: list[_Scored]) -> list[_Scored]:
    return sorted(scored, key=lambda entry: entry.error)


def _smallest(scored: list[_Scored], m: int) -> Settings:
    by_size = sorted(scored, key=lambda e: (e.settings.size(m), e.settings.relift, e.error))
    return simplest(by_size, [entry.error for entry in by_size], floor=EXACT_ERROR).settings


def _without_delays(settings: Settings, n: int) -> Settings:
    present = tuple(term for term in settings.products if not Lags.of([term], n).depth)
    dictionary = replace(settings.dictionary, delays=0)
    return Settings(dictionary, present, settings.regularisation, settings.relift)


def _fitter(validator: Validator, settings: Settings, undelayed: Settings) -> Fitter:
    """With the fields that do not depend on which part of the log is fitted."""
    data, shared = validator.data, dict[str, Any]()
    if settings.is_lifted and not settings.relift:
        model = fit_lifted(validator.training, replace(settings, relift=True))
        shared["relifted_error"] = validator.seeing(model.history).error(model)
    if delays := settings.dictionary.delays:
        shared["memoryless"] = fit_lifted(data.thinned(AFFORDABLE_STEPS), undelayed)
        shared["observer"] = exact_observer(data, delays + 1, data.spread)
    return functools.cache(lambda records: replace(fit_lifted(records, settings), **shared))
