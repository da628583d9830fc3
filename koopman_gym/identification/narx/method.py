"""NARX as a method: the choice among maps on delayed samples."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from koopman_gym.identification.model import Fitter, Model
from koopman_gym.identification.narx.growth import (
    SEARCH_STEPS,
    OutputErrorFitter,
    SearchSpace,
    output_error_candidates,
)
from koopman_gym.identification.narx.one_step import Arx, best_arx, one_step_fits
from koopman_gym.identification.selection import AS_GOOD, is_far_better, simplest
from koopman_gym.identification.validation import GOOD_ERROR, Validator, root_mean_square

_EXACT = 1e-7  # A held-out error that is round-off
_FINALISTS = 6
_INPUT_GAIN = 1.25  # Fresh inputs may well be so much larger than those recorded.
_FRAGILE = 2.0  # What a model's error is multiplied by if they make it run away
_TRIED_STEPS = 20_000
_TRIED_WINDOWS = 100


@dataclass(frozen=True, eq=False)
class Narx:
    """With `lead`, an input acts within its own sample. `armax` is a further candidate, for a log
    with feedback. The other fields are `identify`'s options."""

    lead: bool
    armax: Fitter | None
    delays: int | None = None
    degree: int | None = None

    def candidates(self, validator: Validator, arx: Arx) -> list[Fitter]:
        validator = validator.for_search()
        if self.delays is not None:
            arx = best_arx(validator, self.lead, self.delays + 1)
        if validator.is_one_step:
            return [self._by_single_steps(validator, arx)]
        return self._by_free_runs(validator, arx)

    def _by_single_steps(self, validator: Validator, arx: Arx) -> Fitter:
        """The plant of ARMAX, unless a nonlinear or a larger model is far better."""
        errors = {
            fit: validator.held_out_error(fit)
            for fit in (*self._one_step_fits(validator, arx), arx.fit)
        }
        best = min(errors.values()) + GOOD_ERROR
        return next(fit for fit, error in errors.items() if not is_far_better(best, than=error))

    def _by_free_runs(self, validator: Validator, arx: Arx) -> list[Fitter]:
        """The one with the fewest terms that is as good as any; then the best, and ARX."""
        if arx.errors[0] < _EXACT:
            return [arx.fit]
        # Only on the first fold were the terms chosen without the held-out data.
        errors: dict[Fitter, float] = {}
        for fit, error in self._with_first_errors(validator, arx):
            if error < _EXACT:
                return [fit, arx.fit]
            if error <= AS_GOOD * arx.errors[0]:
                errors[fit] = error
        training = validator.training
        is_arx_robust = not _runs_away(validator, arx.fit(training))

        def is_fragile(model: Model) -> bool:
            return is_arx_robust and _runs_away(validator, model)

        scores = {arx.fit: root_mean_square(arx.errors)}
        for fit in sorted(errors, key=errors.__getitem__)[:_FINALISTS]:
            scores[fit] = root_mean_square(list(validator.errors(fit)))
            if is_fragile(fit(training)):
                scores[fit] *= _FRAGILE
        rivals = [fit for fit, score in scores.items() if score <= AS_GOOD * scores[arx.fit]]
        rivals.sort(key=lambda fit: sum(map(len, fit(training).equations.values())))
        winner = simplest(rivals, [scores[fit] for fit in rivals])
        fits = list(dict.fromkeys([winner, min(scores, key=scores.__getitem__), arx.fit]))
        if isinstance(winner, OutputErrorFitter):
            fits[0] = _regrown(validator, winner, is_fragile)
        return fits

    def _one_step_fits(self, validator: Validator, arx: Arx) -> Iterator[Fitter]:
        if self.armax is not None:
            yield self.armax
        yield from one_step_fits(validator, arx.order, self.lead, self.delays, self.degree)

    def _with_first_errors(self, validator: Validator, arx: Arx) -> Iterator[tuple[Fitter, float]]:
        """Every candidate, the cheapest first, with its error on the first fold."""
        for fit in self._one_step_fits(validator, arx):
            yield fit, validator.error(fit(validator.training))
        history = validator.history
        if self.delays is not None:
            history = min(self.delays + 1, history)
        space = SearchSpace(validator, self.lead, history, self.degree)
        yield from output_error_candidates(space, hidden=self.delays is None)


def _regrown(
    validator: Validator, winner: OutputErrorFitter, is_fragile: Callable[[Model], bool]
) -> Fitter:
    """A fifth of a short record may be all that shows some of the plant, so nonlinear terms are
    chosen anew on the whole. The reported error stays that of terms which never saw that fifth."""
    data = validator.data
    if not winner.rounds or len(data.steps) >= SEARCH_STEPS:
        return winner
    grown = list(winner.grown(data))
    as_large = grown[winner.rounds - 1 :] or grown[-1:]
    ranked = sorted(as_large, key=lambda fit: fit.criterion)
    final = next((fit for fit in ranked if not is_fragile(fit(data))), winner)
    if validator.error(final(data), data) > validator.error(winner(data), data):
        return winner
    return lambda records: (final if records is data else winner)(records)


def _runs_away(validator: Validator, model: Model) -> bool:
    count = 1 + min(len(validator.data.steps), _TRIED_STEPS) // validator.horizon
    return bool(validator.runaways(model, min(count, _TRIED_WINDOWS), _INPUT_GAIN).any())
