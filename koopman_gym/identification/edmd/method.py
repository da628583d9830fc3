"""DMD and EDMD as methods. EDMD chooses its settings by cross-validated multi-step error."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from koopman_gym.errors import InputError, unknown
from koopman_gym.identification.edmd.fit import (
    Settings,
    fit_lifted,
    lifted_r_factor,
    plain_dictionary,
    solutions,
)
from koopman_gym.identification.edmd.model import Dictionary, LiftedModel
from koopman_gym.identification.edmd.multi_step import (
    SAMPLE_STEPS,
    averaged,
    can_be_refitted,
    refitted,
)
from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.method import Arx
from koopman_gym.identification.model import Fitter
from koopman_gym.identification.narx.model import exact_observer
from koopman_gym.identification.narx.pool import samples_at
from koopman_gym.identification.regression import r_factor
from koopman_gym.identification.selection import simplest
from koopman_gym.identification.sindy.library import MAX_TERMS, Library
from koopman_gym.identification.terms import Factor, Lags, Term
from koopman_gym.identification.validation import AFFORDABLE_STEPS, EXACT_ERROR, Validator
from koopman_gym.values import Array

_DEFAULT_SIZE = 100
_MOST_PRODUCTS = 500
_DEGREES = (1, 2, 3, 4)
_PRODUCT_DEGREES = (2, 3)
_CENTRES = (20, 60)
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


def fit_dmd(data: Measurements) -> LiftedModel:
    return replace(fit_lifted(data, Settings(plain_dictionary(data))), method="dmd")


class Dmd:
    def candidates(self, validator: Validator, arx: Arx) -> list[Fitter]:
        return [fit_dmd]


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

    def candidates(self, validator: Validator, arx: Arx) -> list[Fitter]:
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
        screening = replace(
            validator, horizon=min(horizon, _SCREENING_HORIZON), history=1 + max(lags)
        )
        rests, held = zip(*(sample.split(fold, _FOLDS) for fold in range(_FOLDS)), strict=True)
        search = _CrossValidation(screening, rests, held)
        penalties = _PENALTIES if self.regularisation is None else (self.regularisation,)

        def scores(tried: Iterable[Settings]) -> list[_Scored]:
            allowed = (settings for settings in tried if self._allows(settings, sample))
            return [entry for settings in allowed for entry in search.scores(settings, penalties)]

        scored = scores(self._liftings(sample, lags, leading))
        may_have_products = m > 0 and self.products and self.lifting != "rbf"
        if may_have_products and _ranked(scored)[0].error > EXACT_ERROR:
            scored += scores(_with_products(sample, leading, lags, self.degree))
        scored += search.refits(scored)
        undelayed = [entry for entry in scored if not entry.settings.dictionary.delays]
        means = [entry for entry in search.mean(scored) if self._allows(entry.settings, sample)]
        if horizon > screening.horizon:
            scored, means = search.finalists(scored, horizon), search.finalists(means, horizon)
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
            for dictionary in _dictionaries(sample, self.lifting, self.degree)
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


@dataclass(frozen=True, eq=False)
class _CrossValidation:
    """For each fold, the part that a model is fitted to and the part that is `held` out."""

    validator: Validator
    rests: Sequence[Measurements]
    held: Sequence[Measurements]

    def scores(self, settings: Settings, penalties: Sequence[float]) -> Iterator[_Scored]:
        """With each ridge penalty, and with and without lifting each predicted state anew."""
        factors = [lifted_r_factor(part, settings) for part in self.held]
        others = [r_factor(np.vstack(factors[:i] + factors[i + 1 :])) for i in range(_FOLDS)]
        pairs = zip(self.held, others, strict=True)
        solved = [solutions(part, settings, R, penalties) for part, R in pairs]
        relifts = [False, True]
        if not settings.is_lifted:
            relifts = [False]
        elif any(len(term) > 1 for term in settings.products):
            relifts = [True]  # Products are of the predicted state, so the rest of z should be.
        for penalty, *fitted in zip(penalties, *solved, strict=True):
            for relift in relifts:
                models = [replace(model, relift=relift) for model in fitted]
                yield self._scored(replace(settings, regularisation=penalty, relift=relift), models)

    def refits(self, scored: list[_Scored]) -> list[_Scored]:
        """Of the best few liftings, each with its best penalty, over many steps."""
        ranked = _ranked(scored)
        # Over half the horizon there are more starts, and a fit is less often thrown by a new one.
        steps = self.validator.horizon // 2
        if ranked[0].error < EXACT_ERROR or steps < 2:
            return []
        liftings: dict[Dictionary, _Scored] = {}
        for entry in ranked:
            if can_be_refitted(entry.models[0]) and entry.error < _WITHIN_REACH * ranked[0].error:
                liftings.setdefault(entry.settings.dictionary, entry)
        refits = []
        for entry in list(liftings.values())[:_MOST_REFITTED]:
            models = [refitted(*pair, steps) for pair in zip(entry.models, self.rests, strict=True)]
            refits.append(self._scored(replace(entry.settings, refit_steps=steps), models))
        return refits

    def mean(self, scored: list[_Scored]) -> list[_Scored]:
        """That of the models which predict about as well as the best, if there are several. Their
        errors partly cancel."""
        ranked = _ranked(scored)
        alike: dict[tuple[Dictionary, int], _Scored] = {}
        for entry in ranked:
            if (
                can_be_refitted(entry.models[0])
                and EXACT_ERROR < entry.error < _ALIKE * ranked[0].error
            ):
                alike.setdefault((entry.settings.dictionary, entry.settings.refit_steps), entry)
        entries = list(alike.values())[:_MOST_AVERAGED]
        parts = tuple(entry.settings for entry in entries)
        if len(parts) < 2:
            return []
        widest = max((part.dictionary for part in parts), key=lambda found: len(found.powers))
        dictionary = replace(widest, delays=max(part.dictionary.delays for part in parts))
        products = tuple(dict.fromkeys(term for part in parts for term in part.products))
        whole = Settings(dictionary, products, parts[0].regularisation, len(widest.powers) > 1)
        models = [
            averaged(fit_lifted(rest, whole), [entry.models[fold] for entry in entries])
            for fold, rest in enumerate(self.rests)
        ]
        return [self._scored(replace(whole, parts=parts), models)]

    def finalists(self, scored: list[_Scored], horizon: int) -> list[_Scored]:
        """The best over a few steps, scored over this `horizon` as well. Some that are linear in
        the state stay in the running, as all the others may be unstable."""
        longer = replace(self, validator=replace(self.validator, horizon=horizon))
        ranked = _ranked(scored)
        linear = [entry for entry in ranked[_FINALISTS:] if entry.models[0].is_linear]
        return [
            entry._replace(error=math.sqrt(entry.error * longer._error(entry.models)))
            for entry in ranked[:_FINALISTS] + linear[: _FINALISTS // 4]
        ]

    def _scored(self, settings: Settings, models: list[LiftedModel]) -> _Scored:
        return _Scored(self._error(models), settings, models)

    def _error(self, models: list[LiftedModel]) -> float:
        pairs = zip(models, self.held, strict=True)
        return float(np.mean([self.validator.error(model, part) for model, part in pairs]))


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
    @functools.cache
    def relifted_error() -> float:
        model = fit_lifted(validator.training, replace(settings, relift=True))
        return validator.seeing(model.history).error(model)

    @functools.cache
    def fit(records: Measurements) -> LiftedModel:
        model = fit_lifted(records, settings)
        if settings.is_lifted and not settings.relift:
            model = replace(model, relifted_error=relifted_error())
        if not settings.dictionary.delays:
            return model
        return replace(model, memoryless=memoryless(), observer=observer(model.history))

    memoryless = functools.cache(
        lambda: fit_lifted(validator.data.thinned(AFFORDABLE_STEPS), undelayed)
    )
    observer = functools.cache(
        lambda count: exact_observer(validator.data, count, validator.data.spread)
    )
    return fit


def _with_products(
    data: Measurements, leading: tuple[Term, ...], lags: Sequence[int], degree: int | None
) -> Iterator[Settings]:
    """Monomials of each sample's inputs; of each whole sample; and of all the samples together."""
    n = data.n
    for delays, order in itertools.product(lags, _PRODUCT_DEGREES if degree is None else [degree]):
        samples = [samples_at(data, lag) for lag in range(-bool(leading), delays + 1)]
        inputs = [[factor for factor in sample if factor.column >= n] for sample in samples]
        families = [(inputs, degree or 1), (samples, order)]
        if len(samples) > 1:
            families.append(([list(itertools.chain(*samples))], order))
        for groups, lifted in families:
            if sum(math.comb(len(g) + order, order) - len(g) - 1 for g in groups) > _MOST_PRODUCTS:
                continue
            terms = [
                term
                for group, power in itertools.product(groups, range(2, order + 1))
                for term in itertools.combinations_with_replacement(group, power)
                if any(factor.lag or factor.column >= n for factor in term)
            ]
            if terms:
                dictionary = replace(_polynomial(data, lifted), delays=delays)
                yield Settings(dictionary, (*leading, *terms))


def _polynomial(data: Measurements, degree: int) -> Dictionary:
    powers, n = Library.polynomial(data.state_names, degree).powers, data.n
    return replace(plain_dictionary(data), powers=np.vstack([powers[n + 1 :], powers[:1]]))


def _dictionaries(
    data: Measurements, lifting: str | None, degree: int | None
) -> Iterator[Dictionary]:
    if lifting not in (None, "polynomial", "rbf"):
        raise InputError(unknown("lifting", lifting, ["polynomial", "rbf"]))
    n = data.n
    if lifting != "rbf":
        orders = [d for d in _DEGREES if math.comb(n + d, d) <= MAX_TERMS]
        yield from (_polynomial(data, d) for d in (orders if degree is None else [degree]))
    if lifting == "rbf" or (lifting is None and degree is None):
        for count in _CENTRES:
            centres, gap = _farthest_points(data.states / data.spread, count)
            yield replace(
                _polynomial(data, degree or 1),
                centres=centres * data.spread,
                width=2 * gap * data.spread,
            )


def _farthest_points(points: Array, count: int) -> tuple[Array, float]:
    """Points that cover the others, each as far as can be from those before; and the last gap."""
    chosen, distances = [], np.linalg.norm(points - points.mean(axis=0), axis=1)
    for _ in range(count):
        chosen.append(points[np.argmax(distances)])
        distances = np.minimum(distances, np.linalg.norm(points - chosen[-1], axis=1))
    return np.array(chosen), max(float(distances.max()), 1e-3)
