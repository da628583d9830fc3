"""The default method, and its second half: the choice among models with delays."""

import itertools
from collections.abc import Iterator

from koopman_gym.identification.closed_loop import Loop
from koopman_gym.identification.equations import Equations
from koopman_gym.identification.judging import Fitter, Judge, root_mean_square
from koopman_gym.identification.model import Model
from koopman_gym.identification.narx.growth import SEARCH_STEPS, Setting, Simulated
from koopman_gym.identification.narx.one_step import Arx, one_step_fits
from koopman_gym.identification.narx.search import simulated_candidates
from koopman_gym.identification.trials import held_out_error, trial_of

_EXACT = 1e-7  # A held-out error that is round-off
_SMALL = 0.003  # Equations within this of ARX are as good, and say more.
FINE = 0.01  # Equations with no more error than this need no rival.
_NOISE_LUCK = 1.5  # Where the plant is noisy, right equations can lose to ARX by this factor.
_AS_GOOD = 1.02  # A simpler model wins if its error is within this factor of the best,
_IMMATERIAL = 3e-4  # and this much more.
_MORE_TELLING = 0.7
_FINALISTS = 6
_FRAGILE = 2.0  # What a model's error is multiplied by if slightly larger inputs make it run away
_LOUDER = 1.25
_TRIED_STEPS = 20_000
_TRIED_WINDOWS = 100


def equations_suffice(judge: Judge, equations: Equations, arx: Arx) -> bool:
    """Whether there is no sign of a hidden state."""

    def suffice(error: float, arx_error: float) -> bool:
        if equations.leave_only_noise:
            return error <= _NOISE_LUCK * arx_error + FINE
        return error <= min(FINE, arx_error + _SMALL)

    # One fold can rule them out, and saves fitting them to the others.
    return suffice(*(judge.error(fit(judge.training)) for fit in (equations, arx.fit))) and suffice(
        *(trial_of(judge, fit).error for fit in (equations, judge.cheaply(arx.fit)))
    )


def is_more_telling(error: float, plainer: float) -> bool:
    """Whether a model's error is so far below a plainer one's that it must show more."""
    return error < _MORE_TELLING * plainer


def with_equations(judge: Judge, equations: Equations, rivals: list[Fitter]) -> list[Fitter]:
    """The rivals with delays and, if they come anywhere near, the equations. Sparse ones say the
    most, so they win a tie."""
    own, theirs = (judge.error(fit(judge.training)) for fit in (equations, rivals[0]))
    if is_more_telling(theirs, own):
        return rivals
    return [equations, *rivals] if equations.is_sparse else [*rivals, equations]


def choose_for_loop(
    loop: Loop,
    equations: Equations | None,
    arx: Arx,
    lead: bool,
    delays: int | None = None,
    degree: int | None = None,
) -> Fitter:
    """The plant of ARMAX, unless a larger or a nonlinear model predicts each step far better, or
    sparse equations say the same."""
    judge = loop.judge
    fits = [loop.fit, *one_step_fits(judge, arx.order, lead, delays, degree), arx.fit]
    errors = {fit: held_out_error(judge, fit) for fit in fits}
    best = next(f for f in fits if not is_more_telling(min(errors.values()) + FINE, errors[f]))
    if equations and equations.is_sparse:
        error = held_out_error(judge, equations)
        is_near = equations.leave_only_noise and error <= _NOISE_LUCK * max(errors[best], 1)
        if is_more_telling(error, errors[best]) or (
            is_near and loop.agrees_with(equations(judge.data))
        ):
            return equations
    return best


def choose_narx(
    judge: Judge,
    arx: Arx,
    lead: bool,
    armax: Fitter | None,
    delays: int | None = None,
    degree: int | None = None,
) -> list[Fitter]:
    """The simplest of ARX and the nonlinear candidates that runs freely as well as any; and after
    it, those to fall back on."""
    if arx.errors[0] < _EXACT:
        return [arx.fit]
    history = judge.history if delays is None else min(delays + 1, judge.history)
    one_step = itertools.chain(
        filter(None, [armax]), one_step_fits(judge, arx.order, lead, delays, degree)
    )
    candidates: Iterator[tuple[Fitter, float]] = itertools.chain(
        ((fit, judge.error(fit(judge.training))) for fit in one_step),
        simulated_candidates(Setting(judge, lead, history, degree), hidden=delays is None),
    )
    errors: dict[Fitter, float] = {}
    for fit, error in candidates:
        if error < _EXACT:
            return [fit, arx.fit]
        # Only on this fold were the terms chosen without the held-out data.
        if error <= _AS_GOOD * arx.errors[0]:
            errors[fit] = error
    minds_runaways = not _runs_away(judge, arx.fit(judge.training))

    def is_fragile(model: Model) -> bool:
        return minds_runaways and _runs_away(judge, model)

    scores = {arx.fit: root_mean_square(arx.errors)}
    for fit in sorted(errors, key=errors.__getitem__)[:_FINALISTS]:
        scores[fit] = root_mean_square(list(judge.errors(fit)))
        scores[fit] *= _FRAGILE if is_fragile(fit(judge.training)) else 1
    winner = _simplest(judge, scores, scores[arx.fit])
    fits = list(dict.fromkeys([winner, min(scores, key=scores.__getitem__), arx.fit]))
    if not (
        isinstance(winner, Simulated) and winner.rounds and len(judge.data.steps) < SEARCH_STEPS
    ):
        return fits
    # A fifth of a short record may be all that shows some of the plant, so the terms are chosen
    # anew on the whole. The error that is reported stays that of terms which never saw that fifth.
    again = list(winner.grown(judge.data))
    ranked = sorted(again[: winner.rounds][-1:] + again[winner.rounds :], key=lambda f: f.criterion)
    final = next((fit for fit in ranked if not is_fragile(fit(judge.data))), winner)
    if judge.error(final(judge.data), judge.data) > judge.error(winner(judge.data), judge.data):
        return fits
    return [lambda records: (final if records is judge.data else winner)(records), *fits[1:]]


def _simplest(judge: Judge, scores: dict[Fitter, float], to_beat: float) -> Fitter:
    good = min(_AS_GOOD * min(scores.values()) + _IMMATERIAL, _AS_GOOD * to_beat)
    rivals = [fit for fit, score in scores.items() if score <= good]
    return min(rivals, key=lambda fit: sum(map(len, fit(judge.training).equations.values())))


def _runs_away(judge: Judge, model: Model) -> bool:
    """On the recorded inputs, made a little larger, as fresh ones may well be."""
    data = judge.data
    count = 1 + min(len(data.steps), _TRIED_STEPS) // judge.horizon
    rows = judge.windows(data, min(count, _TRIED_WINDOWS))
    _, predicted = judge.forecast(model, data, rows, _LOUDER)
    return bool(model.runaways(data.states, predicted).any())
