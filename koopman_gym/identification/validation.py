"""How a model is tested: free runs on held-out data, for as long as the plant's motions last.

Any model predicts a plant at rest. So the runs are those in which the states move, and each fold
holds out a fifth of the motion, not of the rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from koopman_gym.identification.measurements import MIN_STEPS, Indices, Measurements
from koopman_gym.identification.model import Fitter, Model
from koopman_gym.values import Array, Mask

FOLDS = 5
LONGEST_HISTORY = 50
POOR_ERROR = 0.25
GOOD_ERROR = 0.01  # A model with no more error than this needs no rival.
EXACT_ERROR = 1e-6  # Round-off
AFFORDABLE_STEPS = 50_000  # A fit or a run that is only a test needs no more.

_LOST = 10.0  # In standard deviations. A prediction that blows up counts as this far off.
_SEARCH_HORIZON = 10_000
_TIME_SCALES = 5  # In a horizon
_FEWEST_WINDOWS = 5
_MOST_WINDOWS = 200
_MOST_SINGLE_STEPS = 1000
_STEPS_SCORED = 10_000  # Over all the windows of a test
_AT_REST = 0.2  # Of a typical window's motion
_STRETCHES = 3  # A fold of so many, from all through the log, can stand for the whole.
_ENOUGH_HELD = 1500  # Steps. With fewer in one fold, a choice also uses other folds.
_FREE_RUNS = 20


class Fold(NamedTuple):
    rest: Measurements
    held: Measurements


@dataclass(frozen=True, eq=False)
class Validator:
    """Every model gets `history` measured samples, and then predicts `horizon` steps.

    Terms are chosen on the first of the `folds`, and models on all. `is_spread` says that the
    first alone holds out stretches from all through the log. Errors are in `units`, by default
    the states' standard deviations. With `is_one_step`, they are one-step prediction errors.
    """

    data: Measurements
    horizon: int
    history: int
    folds: tuple[Fold, ...] = ()
    is_spread: bool = False
    units: Array | None = None
    is_one_step: bool = False

    @classmethod
    def of(cls, data: Measurements, time_scale: float = 0.0) -> "Validator":
        """For the longer of a time scale, in steps, and the data's own."""
        wanted = max(
            min(_TIME_SCALES * time_scale, _SEARCH_HORIZON), _TIME_SCALES * moving_time(data)
        )
        history, room = longest_window(data)
        moves = cls(data, int(min(wanted, room)), history)._moving_steps()
        history, room = longest_window(data.select(data.steps[moves]))
        return cls(data, int(min(wanted, room)), history)._with_folds(moves)

    @property
    def training(self) -> Measurements:
        return self.folds[0].rest

    @property
    def reported_folds(self) -> tuple[Fold, ...]:
        """As many as it takes to hold out stretches from all through the log."""
        return self.folds[:1] if self.is_spread else self.folds

    def for_search(self) -> "Validator":
        """With a horizon that many candidates can afford."""
        return replace(self, horizon=min(self.horizon, _SEARCH_HORIZON))

    def one_step(self, units: Array) -> "Validator":
        return replace(self, horizon=1, units=units, is_one_step=True)

    def seeing(self, samples: int) -> "Validator":
        """With a history of at least so many samples."""
        return replace(self, history=max(self.history, samples))

    def cheaply(self, fit: Fitter) -> Fitter:
        """For a model that is unlikely to be kept."""
        return lambda records: fit(self._affordable(records))

    def _affordable(self, records: Measurements) -> Measurements:
        return records.thinned(AFFORDABLE_STEPS, min(self.horizon, _SEARCH_HORIZON))

    def windows(self, data: Measurements, count: int) -> Indices:
        """Rows (windows, history + horizon); shorter ones, if the episodes are. They are spread
        evenly over each state's motion."""
        firsts, steps, moves = self._motions(data)
        shares = (moves / np.maximum(moves.sum(axis=0), 1)).sum(axis=1)
        if moves.any():
            firsts, places = firsts[shares > 0], np.cumsum(shares[shares > 0])
        else:
            places = np.arange(len(firsts))
        chosen = np.searchsorted(places, np.linspace(places[0], places[-1], count))
        return firsts[np.unique(chosen), None] + np.arange(steps + 1)

    def forecast(
        self, model: Model, data: Measurements, rows: Indices, input_gain: float = 1.0
    ) -> tuple[int, Array]:
        """How many samples of these windows the model sees, and its predictions of the rest, for
        which the inputs' swings are `input_gain` times those recorded."""
        seen, inputs = min(self.history, rows.shape[1] - 1), data.inputs[rows]
        inputs[:, seen:] += (input_gain - 1) * (inputs[:, seen:] - inputs.mean(axis=(0, 1)))
        with np.errstate(all="ignore"):
            return seen, model.forecast(data.states[rows[:, :seen]], inputs)

    def error(self, model: Model, data: Measurements | None = None) -> float:
        """The RMS error, averaged over the states; by default on the first fold's held-out part."""
        data = self.folds[0].held if data is None else data
        rows = self._scored_windows(data)
        seen, predicted = self.forecast(model, data, rows)
        return float(self._misses(predicted, data.states[rows[:, seen:]]).mean())

    def errors(self, fit: Fitter) -> Iterator[float]:
        """On each fold in turn, of the model that is fitted to the rest."""
        return (self.error(fit(rest), held) for rest, held in self.folds)

    def held_out_error(self, fit: Fitter) -> float:
        """The one that is reported."""
        return root_mean_square([self.error(fit(rest), held) for rest, held in self.reported_folds])

    def runaways(self, model: Model, count: int, input_gain: float = 1.0) -> Mask:
        """For each step, whether the model has run away in any of so many windows."""
        _, predicted = self.forecast(model, self.data, self.windows(self.data, count), input_gain)
        return np.asarray(model.runaways(self.data.states, predicted).any(axis=(0, 2)))

    def steps_to_runaway(self, model: Model) -> int | None:
        """In free runs on the recorded inputs, as long as the episodes."""
        data = self.data.thinned(AFFORDABLE_STEPS, AFFORDABLE_STEPS // 6)
        lost = Validator(data, AFFORDABLE_STEPS, self.history).runaways(model, _FREE_RUNS)
        return int(lost.argmax()) + 1 if lost.any() else None

    def standstill_errors(self) -> Array:
        """(n,): all through the log, those of a model in which nothing ever moves."""
        rows = self._scored_windows(self.data)
        seen = min(self.history, rows.shape[1] - 1)
        return self._misses(self.data.states[rows[:, [seen - 1]]], self.data.states[rows[:, seen:]])

    def _scored_windows(self, data: Measurements) -> Indices:
        most = _MOST_SINGLE_STEPS if self.is_one_step else _MOST_WINDOWS
        distinct = 1 + 8 * len(data.steps) // (self.history + self.horizon)
        count = int(np.clip(_STEPS_SCORED // self.horizon, _FEWEST_WINDOWS, most))
        if data is self.data:  # The whole has to be covered, however long it is.
            count = max(count, min(distinct // 4, most))
        return self.windows(data, min(count, max(distinct, most // self.horizon)))

    def _misses(self, predicted: Array, measured: Array) -> Array:
        units = self.data.spread if self.units is None else self.units
        with np.errstate(all="ignore"):
            misses = np.fmin(np.abs(predicted - measured) / units, _LOST)
        return np.asarray(np.sqrt(np.mean(misses**2, axis=(0, 1))))

    def _deviations(self, data: Measurements) -> tuple[Indices, int, Array]:
        """Each window's first row, their steps, and the states' deviations (windows, n)."""
        steps = min(self.history - 1 + self.horizon, int(data.episode_lengths.max()))
        firsts, x = data.runs(steps), (data.states - data.states[0]) / self.data.spread
        sums = np.pad(np.cumsum([x, x**2], axis=1), ((0, 0), (1, 0), (0, 0)))
        mean, square = (sums[:, firsts + steps + 1] - sums[:, firsts]) / (steps + 1)
        return firsts, steps, np.sqrt(np.maximum(square - mean**2, 0))

    @cached_property
    def _least_motion(self) -> Array:
        """Windows count by their own motion, so no amount of rest lowers this."""
        squares = self._deviations(self.data)[2] ** 2
        typical = np.sqrt(np.sum(squares**2, axis=0) / (squares.sum(axis=0) + 1e-300))
        return np.asarray(_AT_REST * np.minimum(typical, 1))

    def _motions(self, data: Measurements) -> tuple[Indices, int, Mask]:
        firsts, steps, deviations = self._deviations(data)
        return firsts, steps, deviations > self._least_motion

    def _moving_steps(self) -> Mask:
        """All steps but those that lie only in windows at rest."""
        firsts, steps, moves = self._motions(self.data)

        def covered(starts: Indices) -> Mask:
            rows = self.data.steps
            begun = np.searchsorted(starts, rows, "right")
            ended = np.searchsorted(starts, rows - steps + 1)
            return np.asarray(begun > ended)

        moving = covered(firsts[moves.any(axis=1)])
        if moving.sum() < MIN_STEPS:
            return np.ones_like(moving)
        return moving | ~covered(firsts)

    def _with_folds(self, moves: Mask) -> "Validator":
        data, held = self.data, int(moves.sum()) // FOLDS
        has_room = held >= 2 * _STRETCHES * (self.history + self.horizon)
        stretches = _STRETCHES if has_room else 1
        splits = (data.split(fold, FOLDS, moves, stretches) for fold in (4, 0, 2, 1, 3))
        folds = [Fold(self._affordable(rest), part) for rest, part in splits]
        folds = [fold for fold in folds if self._motions(fold.held)[2].any()] or folds
        has_many_episodes = data.episode_lengths.max() * FOLDS * _STRETCHES <= moves.sum()
        has_stretches = has_room and len(folds[0].held.episode_lengths) >= _STRETCHES
        is_spread, count = bool(has_many_episodes or has_stretches), FOLDS
        if is_spread:
            count = next((few for few in (1, 3) if few * held > _ENOUGH_HELD), FOLDS)
        return replace(self, folds=tuple(folds[:count]), is_spread=is_spread)


def longest_window(data: Measurements) -> tuple[int, int]:
    """The history, and the longest horizon, that a held-out fifth has room for."""
    lengths = data.split(FOLDS - 1, FOLDS)[1].episode_lengths
    typical = int(np.median(np.repeat(lengths, lengths))) if len(lengths) else 1
    history = int(np.clip(typical // 4, 1, LONGEST_HISTORY))
    return history, typical + 1 - history


def moving_time(data: Measurements) -> float:
    """The steps in which every state moves by its spread; infinite if no episode is so long."""
    steps, has_moved = 1, np.zeros(data.n, dtype=bool)
    while len(k := data.runs(steps)):
        k = k[:: 1 + len(k) // 5000]
        has_moved |= np.mean((data.states[k + steps] - data.states[k]) ** 2, 0) >= data.spread**2
        if has_moved.all():
            return steps
        steps += 1 + steps // 8
    return np.inf


def root_mean_square(values: Array | list[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
