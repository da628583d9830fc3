"""Sparse identification of nonlinear dynamics, on the weak form.

Each round picks every equation's terms, estimates the noise, and removes what it can of it from the
states. Terms are evaluated on those cleaner states, so noise does not bias their coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.regression import least_squares, r_factor, whiten
from koopman_gym.identification.sindy.library import Combination, Library, highest_degree
from koopman_gym.identification.sindy.weak_form import Noise, WeakForm
from koopman_gym.identification.sparse import DENSE, SparseRegression
from koopman_gym.values import Array, Mask

_DEFAULT_DEGREE, _DEFAULT_TERMS = 5, 130
_ROUNDS = 6
_GAIN = 0.7  # A robust fit goes on while each round leaves less than this share of the noise.
_SEARCH_STEPS, _NUMBERS_AT_ONCE = 20_000, 8_000_000
_FIRST_RATIO = 0.01  # Before there is a model, a flow's residuals are summed over about 10 steps.
_KICK_RATIO = 0.01  # Of a sensor's variance. Smaller kicks bias a fit by less than its scatter.
_LEAST_KICK = 3e-4  # In spreads; less may be the error of Simpson's rule.
_MOST_OUTLIERS = 0.015  # A Gaussian has 0.4 %.
_STEPS_FOR_KICKS = 100  # Fewer cannot tell kicks from the sensors' noise.

Chooser = Callable[[WeakForm, Noise], Combination]  # Picks every equation's terms for one round


@dataclass(frozen=True, eq=False)
class SindyFit:
    """`is_kicked` says that the plant has noise of its own, or seems to. `is_robust`, that
    the steps which it misses by far count for less."""

    field: Combination
    noise: Noise
    is_kicked: bool = False
    is_robust: bool = False

    def kicks(self, scale: Array) -> Array:
        """(n,): their deviations, and 0 where they are too small to tell from other errors."""
        return np.where(_stand_out(self.noise, scale) & self.is_kicked, self.noise.process**0.5, 0)


def choose_library(data: Measurements, degree: int | None, functions: object) -> Library:
    factors = data.columns + len(data.angles)
    if degree is None:
        room = len(data.steps) // 4
        degree = highest_degree(factors, min(_DEFAULT_TERMS, room), _DEFAULT_DEGREE)
        # Products of two are worth more of the data: with none, nothing is nonlinear.
        room = min(4 * _DEFAULT_TERMS, len(data.steps) // 2)
        degree = max(degree, highest_degree(factors, room, 2))
    library = Library.for_data(data, degree, functions)
    if len(data.steps) < 1.5 * len(library.names):
        raise InputError(
            f"Too few samples: {len(data.steps)} steps for a library of {len(library.names)} "
            "terms. Record more, or use a lower degree."
        )
    if library.functions:
        _check_finite(replace(library, powers=library.powers[:0]), data)
    return library


def _check_finite(functions: Library, data: Measurements) -> None:
    for part in data.chunks(_SEARCH_STEPS):
        k = part.steps
        values = [functions(part.states[j], part.inputs[k]) for j in (k, k + 1)]
        if not (finite := np.isfinite(values).all(axis=(0, 1))).all():
            name = functions.names[int(finite.argmin())]
            raise InputError(f"{name} is not finite on all the data. Leave it out.")


def search_part(data: Measurements, library: Library) -> Measurements:
    """As much of the data as a search over the library's terms can afford."""
    width = len(library.names) + 3 * data.n**2
    return data.thinned(max(min(_SEARCH_STEPS, _NUMBERS_AT_ONCE // width), 2 * len(library.names)))


def fit_sindy(
    data: Measurements, library: Library, threshold: float | None, scale: Array
) -> SindyFit:
    """With terms of this library alone."""

    def choose(form: WeakForm, noise: Noise) -> Combination:
        terms, accuracy = form.regressors(library), form.accuracy()
        weights = library.carried(len(scale))
        for i, row in enumerate(weights):
            factor, response, resolution = form.equation(i, noise, accuracy)
            problem = SparseRegression(whiten(factor, terms), response, library.degrees, resolution)
            chosen = problem.select() if threshold is None else _above(problem, threshold)
            row += problem.weights(chosen)
        return Combination.of(library, weights)

    fit = fitted(data, library, scale, choose)
    if threshold is not None and not fit.field.weights.any():
        raise InputError(
            f"The threshold {threshold:g} removes every term: it is in the coefficients' own "
            "units, and none is that large. Lower it, or leave it out to let the data choose."
        )
    return fit


def fitted(
    data: Measurements,
    library: Library,
    scale: Array,
    choose: Chooser,
    robust: bool = False,
) -> SindyFit:
    """Terms are chosen on a part of a long record; their coefficients use all of it."""
    part = search_part(data, library)
    field = Combination.of(library, library.carried(len(scale)))
    form = WeakForm(part, field, part.states, scale, robust=robust)
    fit = _rounds(form, Noise(scale**2, _FIRST_RATIO * scale**2), choose)
    is_kicked = _stand_out(fit.noise, scale)
    if robust:  # Kicks are alike in size, and a model's own errors are not.
        excess = WeakForm(part, fit.field, part.states, scale, robust=True).excess
        is_kicked &= np.mean(excess > 1, axis=0) < _MOST_OUTLIERS
    if is_kicked.any() and len(part.steps) >= _STEPS_FOR_KICKS:
        fit = _rounds(cleaned(part, replace(fit, is_kicked=True), scale), fit.noise, choose)
    for records in (part, part, data):
        fit = _refit(records, fit, scale)
    return fit


def _stand_out(noise: Noise, scale: Array) -> Mask:
    least = np.maximum(_KICK_RATIO * noise.measurement, (_LEAST_KICK * scale) ** 2)
    return np.asarray(noise.process > least)


def _rounds(form: WeakForm, noise: Noise, choose: Chooser) -> SindyFit:
    least = 1 if form.causal else 2  # The causal form starts from equations already.
    for count in range(_ROUNDS):
        earlier, before, field = form.field, noise, choose(form, noise)
        form = form.about(field, form.states)
        noise = form.estimate_noise()
        form = form.denoised(noise)
        gains = (noise.measurement + noise.process) / (before.measurement + before.process)
        has_stalled = np.median(gains) > _GAIN if form.robust else not is_sparse(field)
        if count >= least and (_has_same_terms(earlier, field) or has_stalled):
            break
    return SindyFit(field, noise, form.causal, form.robust)


def _has_same_terms(one: Combination, other: Combination) -> bool:
    is_alike = one.library.keys == other.library.keys
    return is_alike and np.array_equal(one.weights != 0, other.weights != 0)


def is_sparse(field: Combination) -> bool:
    return bool(np.count_nonzero(field.weights, axis=1).max() <= DENSE // 2)


def cleaned(data: Measurements, fit: SindyFit, scale: Array) -> WeakForm:
    form = WeakForm(data, fit.field, data.states, scale, fit.is_kicked, fit.is_robust)
    return form.denoised(fit.noise).denoised(fit.noise)


def innovations(data: Measurements, fit: SindyFit, scale: Array) -> Array:
    """(steps, n): each step's errors, less what the noise of earlier samples explains."""
    form = cleaned(data, fit, scale)
    residuals, factor = form.residuals, form.joint_factor(fit.noise)
    shrinkage = factor[0] / form.joint_factor(form.widened(fit.noise))[0]
    whitened: Array = whiten(factor, residuals.reshape(-1, 1))[:, 0] * shrinkage
    return whitened.reshape(residuals.shape)


def unexplained_share(data: Measurements, fit: SindyFit, scale: Array) -> float:
    """Of a typical step's motion, in the state where that is most, beyond its sensor's noise."""
    form = cleaned(data, fit, scale)
    misses = np.abs(form.change(form.states) - form.integral(fit.field))
    moves = np.abs(form.states[data.steps + 1] - form.states[data.steps])
    return float(np.max(np.median(misses, axis=0) / (np.median(moves, axis=0) + 1e-300)))


def _above(problem: SparseRegression, threshold: float) -> list[int]:
    """Sequentially thresholded least squares."""
    chosen = problem.usable
    while True:
        kept = np.flatnonzero(np.abs(problem.weights(chosen)) >= threshold).tolist()
        kept = [index for index in kept if index in chosen]
        if len(kept) == len(chosen):
            return kept
        chosen = kept


def _refit(data: Measurements, fit: SindyFit, scale: Array) -> SindyFit:
    """One Gauss-Newton step on all equations at once, towards the likeliest coefficients."""
    library, n = fit.field.library, len(scale)
    weights = library.carried(n)
    equations, columns = np.nonzero(fit.field.weights - weights)
    size, R = len(columns), None
    if size == 0 or size > _NUMBERS_AT_ONCE**0.5:
        return fit
    for chunk in data.chunks(max(_NUMBERS_AT_ONCE // (4 * n * (size + 3 * n)), 100)):
        form = cleaned(chunk, fit, scale)
        rows = np.zeros((len(chunk.steps), n, size + 1))
        rows[:, equations, np.arange(size)] = form.integral(library)[:, columns]
        rows[:, :, size] = form.unexplained
        R = r_factor(whiten(form.joint_factor(fit.noise), rows.reshape(-1, size + 1)), R)
    assert R is not None
    weights[equations, columns] = least_squares(R[:, :-1], R[:, -1])
    return replace(fit, field=Combination(library, weights))
