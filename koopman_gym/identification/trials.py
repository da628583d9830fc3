"""The last test, which gives the reported error and picks the model that is returned."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from koopman_gym.identification.judging import POOR_ERROR, Fitter, Judge, root_mean_square
from koopman_gym.identification.model import Model
from koopman_gym.logs.measurements import Measurements

_AS_GOOD = 1.05  # A model is no worse than another with up to this factor on its error,
_IMMATERIAL = 3e-4  # and this much more.
_FREE_RUN_STEPS = 50_000
_FREE_RUNS = 20


class Trial(NamedTuple):
    """The best model that `fit` gave, and the `records` that it gave it for."""

    fit: Fitter
    records: Measurements
    model: Model
    error: float


def trial_of(judge: Judge, fit: Fitter) -> Trial:
    """A fit to all the data can go astray where those to a part did not, so all are run through
    the whole log. The error is the larger of that on held-out data and that of the one kept."""
    fit_once = functools.cache(fit)
    fitted = [judge.data, *(rest for rest, _ in judge.reported_folds)]
    kept = first_as_good(
        judge, [Trial(fit, r, fit_once(r), judge.error(fit_once(r), judge.data)) for r in fitted]
    )
    return kept._replace(error=max(held_out_error(judge, fit_once), kept.error))


def held_out_error(judge: Judge, fit: Fitter) -> float:
    return root_mean_square([judge.error(fit(rest), held) for rest, held in judge.reported_folds])


def first_as_good(judge: Judge, trials: Sequence[Trial]) -> Trial:
    """The first, in the order of preference, that is no worse than any other. It does not give way
    to one that runs away where it does not."""

    def pick(rivals: Sequence[Trial]) -> Trial:
        good = _AS_GOOD * min(trial.error for trial in rivals) + _IMMATERIAL
        return next(trial for trial in rivals if trial.error <= good)

    first, kept = trials[0], pick(trials)
    if kept is first or first.error > POOR_ERROR or steps_to_runaway(judge, first.model):
        return kept
    return pick([first, *(t for t in trials[1:] if not steps_to_runaway(judge, t.model))])


def steps_to_runaway(judge: Judge, model: Model) -> int | None:
    """In free runs on the recorded inputs, as long as the episodes."""
    data = judge.data.thinned(_FREE_RUN_STEPS, _FREE_RUN_STEPS // 6)
    whole = Judge(data, _FREE_RUN_STEPS, judge.history)
    _, predicted = whole.forecast(model, data, whole.windows(data, _FREE_RUNS))
    lost = model.runaways(data.states, predicted).any(axis=(0, 2))
    return int(lost.argmax()) + 1 if lost.any() else None
