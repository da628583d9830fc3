"""Step tests: logs in which an input switches so seldom that no part can be held out.

They show a gain, a few time constants and a dead time, and nothing of what lies between the
input's levels. So the model is linear and of low order, and its simulation is fitted to the whole
log. The rows before the step may be few, so the plant is taken to have rested there for long.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.narx.delay_map import MAX_LAG, DelayMap
from koopman_gym.identification.narx.linear import (
    MOST_WEIGHTS,
    LinearFit,
    Structure,
    best_of,
    guesses,
)
from koopman_gym.identification.narx.model import NarxModel, observer_of
from koopman_gym.identification.narx.output_error import Segments
from koopman_gym.identification.terms import Lags
from koopman_gym.identification.validation import FOLDS, LONGEST_HISTORY, Fold, Validator
from koopman_gym.values import Array

_MOST_SWITCHES = 3
_SWITCH = 0.1  # Of an input's range
_NOISE_WIDTHS = 8  # Standard deviations, between which a noisy reading of a constant stays
_RAMP = 0.02  # Of an episode: how long a switch may take
_ORDERS = (1, 2, 3)
_STEPS_A_WEIGHT = 4
_LONGEST = 200_000  # Steps
_EXPLAINED = 0.03  # In spreads
_GROWING = 0.7  # A model with a growing mode has to halve the squared misses.
_DRAWS = 200
_RESOLUTION = 1e-4  # In spreads: no sensor is taken to be better.


def stepped_inputs(data: Measurements) -> dict[str, int]:
    """The inputs that only step, each with how often."""
    counts = {name: _switch_count(data, j) for j, name in enumerate(data.input_names)}
    return {name: count for name, count in counts.items() if count}


def _switch_count(data: Measurements, j: int) -> int:
    """How often input j steps; 0 if it moves enough for a part of the log to be held out."""
    counts = []
    for part in data.episodes():
        counts.append(len(_switches(part.inputs[:-1, j], data.ranges[data.n + j])))
        if counts[-1] > _MOST_SWITCHES or np.count_nonzero(counts) >= FOLDS:
            return 0
    # Episodes at different levels show an input's effect without any switch.
    if len(counts) >= FOLDS and len(np.unique(data.inputs[:, j])) > 1 + sum(counts):
        return 0
    return sum(counts)


@dataclass(frozen=True, eq=False)
class StepTest:
    """`delays` limits how far back the model may reach, and `may_lead` lets an input act within
    its own sample."""

    data: Measurements
    stepped: dict[str, int]
    may_lead: bool
    delays: int | None = None

    @cached_property
    def found(self) -> LinearFit | None:
        """None if the log is too short or too long for such a fit, or has too many columns."""
        data = self.data
        if len(data.steps) > _LONGEST:
            return None
        room = min(MOST_WEIGHTS, data.n * len(data.steps) // _STEPS_A_WEIGHT)
        orders = [o for o in _ORDERS if data.n * o * data.columns <= room and o <= self._reach + 1]
        structures = [Structure(order, 0, has_zeros=False) for order in orders]
        structures += [Structure(order, 0) for order in orders if order > 1]
        return min(filter(None, map(self._fit, structures)), key=self._criterion, default=None)

    @cached_property
    def model(self) -> NarxModel:
        assert self.found is not None
        _, segments, simulation = self.found
        observer = observer_of(segments.visited(simulation), *segments.noise(simulation))
        return NarxModel.of(self.data, simulation.map, observer, LONGEST_HISTORY)

    @cached_property
    def is_explained(self) -> bool:
        """Whether the model leaves little more than the sensors' noise."""
        noise = np.mean(self.model.observer.noise / self.data.spread)
        return bool(self.validator.error(self.model) <= np.hypot(_EXPLAINED, 1.2 * noise))

    @cached_property
    def validator(self) -> Validator:
        """It runs a model from the rest before each step, to the end of the episode."""
        history, parts = self.model.history, list(self.data.episodes())
        padded = [self._preceded(part, history * self._begins_at_rest(part)) for part in parts]
        stepping = (p for p, part in zip(padded, parts, strict=True) if self._switches(part))
        steps, data = min(len(part.steps) for part in stepping), _joined(padded)
        history = min(history, max(steps // 2, self.model.lags.depth + 1))
        horizon = max(steps + 1 - history, 1)
        return Validator(data, horizon, history, (Fold(data, data),), units=self.data.spread)

    @cached_property
    def sampled_maps(self) -> list[DelayMap]:
        """Draws from the fitted weights' sampling distribution."""
        assert self.found is not None
        _, segments, simulation = self.found
        fitted = simulation.map
        if (linear := segments.linearise(simulation, fitted.entries)) is None:
            return []
        samples = segments.effective_samples(simulation) * segments.n - len(fitted.weights)
        variance = max(simulation.cost / max(samples, 1), _RESOLUTION**2)
        sizes, directions = np.linalg.eigh(linear.gram)
        root = directions * np.sqrt(variance / np.maximum(sizes, 1e-16))
        draws = np.random.default_rng(0).normal(size=(_DRAWS, len(sizes))) @ root.T
        return [fitted.with_weights(fitted.weights + draw / linear.norms) for draw in draws]

    @cached_property
    def longest_hold(self) -> int:
        """The most steps for which the log follows a switch, until the next. Gaps do not count."""
        rows, first = list[int](), 0
        for part in self.data.episodes():
            rows += [first + row for row in self._switches(part)]
            first += len(part.linked)
        return int(np.diff([*rows, first - 1]).max())

    @cached_property
    def _reach(self) -> int:
        """How far back a term may reach."""
        longest = min(self.longest_hold // 2 + max(_ORDERS), MAX_LAG)
        return longest if self.delays is None else min(self.delays, longest)

    @cached_property
    def _padded(self) -> tuple[Measurements, Array]:
        """The log with rows before each episode, for the terms to reach back to, and each row's
        weight. Where the plant was at rest, there are many more, worth one sample together."""
        parts, row_weights = [], []
        for part in self.data.episodes():
            rest = len(self.data.steps) * self._begins_at_rest(part)
            parts.append(self._preceded(part, self._reach + rest))
            weight = rest**-0.5 if rest else 0.0
            row_weights += [np.full(self._reach + rest, weight), np.ones(len(part.states))]
        return _joined(parts), np.concatenate(row_weights)

    def _criterion(self, found: LinearFit) -> float:
        """A mode that only follows the rounding of the readings is none of the plant's, and
        neither, as a rule, is one that grows."""
        digits = np.array([np.diff(np.unique(x)).min() for x in self.data.states.T])
        rounding = float(np.mean((digits / self.data.spread) ** 2)) / 12
        grows = np.abs(found.simulation.map.poles(self.data.table[0])).max() > 1
        return found.criterion(rounding) + (_GROWING if grows else 0.0)

    def _fit(self, like: Structure) -> LinearFit | None:
        (data, row_weights), n = self._padded, self.data.n
        lags = Lags(like.order, self._reach, self.may_lead)
        segments = Segments(data, lags, len(row_weights), self.data.spread, row_weights=row_weights)
        dead_times = range(-self.may_lead, self._reach + 2 - like.order)
        grid = {0, *dead_times[:1], *np.geomspace(1, dead_times.stop, 20).astype(int).tolist()}
        structures = [
            like._replace(dead_time=lag) for lag in sorted(grid, key=abs) if lag in dead_times
        ]

        def moved(found: LinearFit, dead_time: int) -> LinearFit:
            structure, before = like._replace(dead_time=dead_time), found.simulation
            entries = tuple((i, term) for term in structure.terms(self.data) for i in range(n))
            weights = np.pad(before.map.weights, (0, len(entries)))[: len(entries)]
            guess = segments.simulate(DelayMap(n, entries, weights), segments.starts(before.series))
            return LinearFit(structure, segments, guess)

        return best_of(guesses(self.data, segments, structures), dead_times, moved)

    def _switches(self, part: Measurements) -> list[int]:
        """The rows of an episode at which an input that only steps does so."""
        columns = zip(
            part.input_names, part.inputs[:-1].T, self.data.ranges[self.data.n :], strict=True
        )
        return sorted(
            {k for name, u, ends in columns if name in self.stepped for k in _switches(u, ends)}
        )

    def _before_the_step(self, part: Measurements) -> Array:
        return part.table[: min(self._switches(part), default=0)]

    def _begins_at_rest(self, part: Measurements) -> bool:
        """Whether the states move by no more than their noise and their last digit, before a
        step. If there are many such rows, a fit needs no assumption."""
        before = self._before_the_step(part)[:, : self.data.n]
        if not 0 < len(before) < len(self.data.steps) / 2:
            return False
        noise = np.diff(part.states, 2, axis=0).std(axis=0) / 6**0.5
        return bool((before.std(axis=0) <= 2 * noise + _RESOLUTION * self.data.spread).all())

    def _preceded(self, part: Measurements, count: int) -> Measurements:
        first = self._before_the_step(part).mean(0) if self._begins_at_rest(part) else part.table[0]
        states, inputs = np.hsplit(np.vstack([np.tile(first, (count, 1)), part.table]), [part.n])
        linked = np.append(np.ones(count, dtype=bool), part.linked)
        return replace(part, states=states, inputs=inputs, linked=linked)


def _switches(u: Array, limits: Array) -> list[int]:
    """The first few rows at which an input leaves its level."""
    noise = np.median(np.abs(np.diff(u))) if len(u) > 1 else 0.0
    least, rows, level = max(_SWITCH * np.ptp(limits), _NOISE_WIDTHS * noise), list[int](), 0
    while level < len(u) and len(rows) <= _MOST_SWITCHES:
        if not (has_left := np.abs(u[level:] - u[level]) > least).any():
            break
        rows.append(level + int(has_left.argmax()))
        # A switch may be a ramp, which ends at the latest where the input turns back.
        ramp = u[rows[-1] :][: 1 + int(_RAMP * len(u))] * np.sign(u[rows[-1]] - u[level])
        turns = np.append(np.maximum.accumulate(ramp) - ramp > least, True)
        level = rows[-1] + int(ramp[: turns.argmax()].argmax())
    return rows if noise * _NOISE_WIDTHS < np.ptp(limits) / 2 else []


def _joined(parts: list[Measurements]) -> Measurements:
    states, inputs = np.vstack([p.states for p in parts]), np.vstack([p.inputs for p in parts])
    linked = np.concatenate([part.linked for part in parts])
    return replace(parts[0], states=states, inputs=inputs, linked=linked)
