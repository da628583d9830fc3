"""The last test, which gives the reported error and picks the model that is returned."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from koopman_gym.identification.judging import Fitter, Judge, root_mean_square
from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.model import Model

_AS_GOOD = 1.05  # A model is no worse than another with up to this factor on its error,
_IMMATERIAL = 3e-4  # and this much more.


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
        [Trial(fit, r, fit_once(r), judge.error(fit_once(r), judge.data)) for r in fitted]
    )
    return kept._replace(error=max(held_out_error(judge, fit_once), kept.error))


def held_out_error(judge: Judge, fit: Fitter) -> float:
    return root_mean_square([judge.error(fit(rest), held) for rest, held in judge.reported_folds])


def first_as_good(trials: Sequence[Trial]) -> Trial:
    """The first, in the order of preference, that is no worse than any other."""
    good = _AS_GOOD * min(trial.error for trial in trials) + _IMMATERIAL
    return next(trial for trial in trials if trial.error <= good)
