"""Model selection: the simplest that is as good as any, and the last test of what is returned."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.model import Fitter, Model
from koopman_gym.identification.validation import POOR_ERROR, Validator

AS_GOOD = 1.02  # A simpler model wins if its error is within this factor of the best.
NO_WORSE = 1.05  # The same, for a model that is already preferred

_FAR_BETTER = 0.7

T = TypeVar("T")


class Trial(NamedTuple):
    """The best model that `fit` gave, and the `records` that it gave it for."""

    fit: Fitter
    records: Measurements
    model: Model
    error: float


def simplest(
    candidates: Sequence[T], errors: Sequence[float], within: float = AS_GOOD, floor: float = 3e-4
) -> T:
    """The first whose error is `within` a factor of the least, plus a `floor` that is too small to
    matter. The candidates are in order of preference."""
    good = within * min(errors) + floor
    return next(one for one, error in zip(candidates, errors, strict=True) if error <= good)


def is_far_better(error: float, than: float) -> bool:
    """Whether a model's error is so far below a simpler one's that it must show more."""
    return error < _FAR_BETTER * than


def best_trial(validator: Validator, fits: Sequence[Fitter]) -> Trial:
    """That of the first fitter, unless a later one is clearly better."""
    return _preferred(validator, [_trial(validator, fit) for fit in fits])


def _trial(validator: Validator, fit: Fitter) -> Trial:
    """A fit to all the data can go astray where those to a part did not, so all are run through
    the whole log. The error is the larger of that on held-out data and that of the one kept."""
    fit_once, data = functools.cache(fit), validator.data
    trials = []
    for records in (data, *(fold.rest for fold in validator.reported_folds)):
        model = fit_once(records)
        trials.append(Trial(fit, records, model, validator.error(model, data)))
    kept = _preferred(validator, trials)
    return kept._replace(error=max(validator.held_out_error(fit_once), kept.error))


def _preferred(validator: Validator, trials: Sequence[Trial]) -> Trial:
    """The first that is no worse than any other. A good first one does not give way to one that
    runs away where it does not."""

    def pick(rivals: Sequence[Trial]) -> Trial:
        return simplest(rivals, [trial.error for trial in rivals], NO_WORSE)

    first, kept = trials[0], pick(trials)
    if kept is first or first.error > POOR_ERROR or validator.steps_to_runaway(first.model):
        return kept
    return pick([first, *(t for t in trials[1:] if not validator.steps_to_runaway(t.model))])
