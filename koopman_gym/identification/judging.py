"""How a model is tested: free runs on held-out data, for as long as the plant's motions last."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from koopman_gym.identification.measurements import Indices, Measurements
from koopman_gym.identification.model import Model
from koopman_gym.values import Array

FOLDS = 5
LONGEST_HISTORY = 50
LOST = 10.0  # In standard deviations. A prediction that blows up counts as this far off.

Fitter = Callable[[Measurements], Model]

_LONGEST_HORIZON = 10_000
_TIME_SCALES = 5  # In a horizon
_FEWEST_WINDOWS = 5
_MOST_WINDOWS = 200
_STEPS_SCORED = 10_000  # Over all the windows of a test
_ENOUGH_HELD = 1500  # Steps. With fewer in one fold, a choice also hears other folds.
_TRAINING_STEPS = 50_000  # The fit that is only tested, not kept, needs no more.


@dataclass(frozen=True, eq=False)
class Judge:
    """Every model gets `history` measured samples, and then predicts `horizon` steps."""

    data: Measurements
    horizon: int
    history: int

    @classmethod
    def of(cls, data: Measurements, time_scale: float = 0.0) -> "Judge":
        """For the longer of a time scale, in steps, and the data's own."""
        lengths = data.split(FOLDS - 1, FOLDS)[1].episode_lengths
        typical = int(np.median(np.repeat(lengths, lengths)))
        history = int(np.clip(typical // 4, 1, LONGEST_HISTORY))
        wanted = _TIME_SCALES * max(time_scale, moving_time(data))
        return cls(data, int(min(wanted, typical + 1 - history, _LONGEST_HORIZON)), history)

    @cached_property
    def folds(self) -> list[tuple[Measurements, Measurements]]:
        """Training and held-out data. The first is the fold whose error is reported."""
        held = len(self.data.steps) // FOLDS
        is_enough = held > np.clip(_ENOUGH_HELD, 3 * self.horizon, 15 * self.horizon) > 500
        count = 1 if is_enough else 3 if held > 500 else FOLDS
        splits = (self.data.split(fold, FOLDS) for fold in (4, 0, 2, 1, 3)[:count])
        return [(rest.thinned(_TRAINING_STEPS, self.horizon), held) for rest, held in splits]

    @property
    def training(self) -> Measurements:
        return self.folds[0][0]

    def windows(self, data: Measurements, count: int) -> Indices:
        """Rows (windows, history + horizon); shorter ones, if the episodes are."""
        steps = min(self.history - 1 + self.horizon, int(data.episode_lengths.max()))
        firsts = data.runs(steps)
        chosen = np.unique(np.linspace(0, len(firsts) - 1, count).astype(int))
        return firsts[chosen, None] + np.arange(steps + 1)

    def forecast(
        self, model: Model, data: Measurements, rows: Indices, louder: float = 1.0
    ) -> tuple[int, Array]:
        """How many samples of these windows the model sees, and its predictions of the rest, for
        which the inputs' swings are `louder` times those recorded."""
        seen, inputs = min(self.history, rows.shape[1] - 1), data.inputs[rows]
        inputs[:, seen:] += (louder - 1) * (inputs[:, seen:] - inputs.mean(axis=(0, 1)))
        with np.errstate(all="ignore"):
            return seen, model.forecast(data.states[rows[:, :seen]], inputs)

    def error(self, model: Model, data: Measurements | None = None) -> float:
        """The RMS error in standard deviations, averaged over the states."""
        data = self.folds[0][1] if data is None else data
        distinct = 1 + 8 * len(data.steps) // (self.history + self.horizon)
        count = int(np.clip(_STEPS_SCORED // self.horizon, _FEWEST_WINDOWS, _MOST_WINDOWS))
        rows = self.windows(data, min(count, distinct))
        seen, predicted = self.forecast(model, data, rows)
        with np.errstate(all="ignore"):
            misses = np.abs(predicted - data.states[rows[:, seen:]]) / self.data.spread
        return float(np.sqrt(np.mean(np.fmin(misses, LOST) ** 2, axis=(0, 1))).mean())

    def errors(self, fit: Fitter) -> Iterator[float]:
        """On each fold in turn, of the model that is fitted to the rest."""
        return (self.error(fit(rest), held) for rest, held in self.folds)


def movement(data: Measurements, steps: int) -> float:
    """The state's RMS change in so many steps, in spreads; NaN if no episode is so long."""
    k = data.runs(steps)
    k = k[:: 1 + len(k) // 5000]
    changes = (data.states[k + steps] - data.states[k]) / data.spread
    return root_mean_square(changes) if len(k) else np.nan


def moving_time(data: Measurements) -> float:
    """The steps in which the state moves by its spread; infinite if no episode is so long."""
    steps = 1
    while (moved := movement(data, steps)) < 1:
        steps += 1 + steps // 8
    return steps if moved >= 1 else np.inf


def root_mean_square(values: Array | list[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
