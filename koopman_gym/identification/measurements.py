"""Episodes as the data of a fit. Samples never pair across the end of one."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopman_gym.errors import InputError, counted
from koopman_gym.identification.angles import Angle, find_angles, unwrapped
from koopman_gym.logs.episodes import Episodes
from koopman_gym.systems import fields
from koopman_gym.values import Array, Mask

MIN_STEPS = 10

_LARGEST = 1e30  # Its fifth power, squared, is still a float.
_BLOCKS = 20
_FEWEST_BLOCKS = 6

Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Measurements:
    """All episodes end to end: states (N, n), inputs (N, m), and whether row k leads to k + 1.

    `constant_inputs` were logged too, and are left out. `angles` run on within an episode.
    """

    states: Array
    inputs: Array
    linked: Mask
    dt: float
    discrete: bool
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    constant_inputs: tuple[str, ...] = ()
    angles: tuple[Angle, ...] = ()

    @classmethod
    def of(cls, episodes: Episodes, discrete: bool = False, angles: Any = None) -> "Measurements":
        """Checked, and split at each missing value. With no period, they are those of a map."""
        x, u = np.vstack(episodes.states), np.vstack(episodes.inputs)
        inside = np.concatenate([np.arange(len(e)) < len(e) - 1 for e in episodes.states])
        has_state, has_input = np.isfinite(x).all(axis=1), np.isfinite(u).all(axis=1)
        if missing := int((~has_state | (inside & ~has_input)).sum()):
            warnings.warn(
                f"{counted(missing, 'row')} with a missing value split the episodes.", stacklevel=3
            )
        linked = inside & has_state & has_input & np.roll(has_state, -1)
        u[~has_input] = np.roll(u, 1, axis=0)[~has_input]  # An episode's last input is still held.
        is_map = discrete or episodes.dt is None
        data = cls(x, u, linked, episodes.dt or 1.0, is_map, *_checked_names(episodes))
        data = _usable(data.select(data.steps))
        found = find_angles(data.states, data.linked, data.state_names, angles)
        states = unwrapped(data.states, data.linked, data.state_names, found)
        return replace(data, states=states, angles=found)

    @property
    def n(self) -> int:
        return len(self.state_names)

    @property
    def m(self) -> int:
        return len(self.input_names)

    @property
    def columns(self) -> int:
        return self.n + self.m

    @cached_property
    def steps(self) -> Indices:
        """The rows at which a step begins."""
        return np.flatnonzero(self.linked)

    @cached_property
    def spread(self) -> Array:
        """Standard deviations; 1 for a state that stands still in this part of a log."""
        deviations = self.states.std(axis=0)
        return np.where(deviations > 0, deviations, 1.0)

    @cached_property
    def table(self) -> Array:
        """(N, n + m): the states, then the inputs."""
        return np.hstack([self.states, self.inputs])

    @cached_property
    def ranges(self) -> Array:
        """(n + m, 2): each column's lowest and highest value."""
        columns = [*self.states.T, *self.inputs[self.steps].T]
        return np.array([(column.min(), column.max()) for column in columns])

    @cached_property
    def centres(self) -> list[float]:
        """For each column of the table, a round number near its mean; 0 if that is near enough."""
        pairs = zip(self.table.mean(axis=0), self.table.std(axis=0), strict=True)
        return [rounded(mean, 10 * std) if abs(mean) > std / 2 > 0 else 0.0 for mean, std in pairs]

    def runs(self, length: int) -> Indices:
        """The rows that are followed by `length` steps of the same episode."""
        breaks = np.concatenate([[0], np.cumsum(~self.linked)])
        return np.flatnonzero(breaks[length:] == breaks[: max(len(breaks) - length, 0)])

    @cached_property
    def episode_lengths(self) -> Indices:
        """In steps."""
        lengths = np.diff(np.flatnonzero(~self.linked), prepend=-1) - 1
        return lengths[lengths > 0]

    def select(self, steps: Indices) -> "Measurements":
        """Only these steps, given in order."""
        linked = np.zeros(len(self.linked), dtype=bool)
        linked[steps] = True
        rows = linked | np.roll(linked, 1)
        return replace(
            self, states=self.states[rows], inputs=self.inputs[rows], linked=linked[rows]
        )

    def rows(self, first: int, end: int) -> "Measurements":
        """Only these rows, of which the last ends an episode."""
        linked = np.append(self.linked[first:end][:-1], False)
        states, inputs = self.states[first:end], self.inputs[first:end]
        return replace(self, states=states, inputs=inputs, linked=linked)

    def chunks(self, size: int) -> Iterator["Measurements"]:
        parts = (
            self.rows(first, first + size + 1) for first in range(0, len(self.linked) - 1, size)
        )
        return (part for part in parts if part.linked.any())

    def episodes(self) -> Iterator["Measurements"]:
        ends = (np.flatnonzero(~self.linked) + 1).tolist()
        return map(self.rows, [0, *ends[:-1]], ends)

    def thinned(self, most: int, stretch: int = 1) -> "Measurements":
        """About `most` steps, in stretches from all over the record. There are more, if a few
        stretches of `stretch` steps need that."""
        count = int(np.clip(most // stretch, _FEWEST_BLOCKS, _BLOCKS))
        length = max(most // count, stretch)
        if len(self.steps) <= max(most, count * length):
            return self
        blocks = np.array_split(self.steps, count)
        return self.select(np.concatenate([block[:length] for block in blocks]))

    def split(
        self, fold: int, folds: int, moving: Mask | None = None, stretches: int = 1
    ) -> tuple["Measurements", "Measurements"]:
        """The rest and the held-out part: whole episodes if there are many, else so many
        stretches. Each fold gets an equal share of the steps that are `moving`."""
        moving = np.ones(len(self.steps), dtype=bool) if moving is None else moving
        lengths, count = self.episode_lengths, int(moving.sum())
        sizes = np.add.reduceat(moving.astype(int), np.cumsum(lengths) - lengths)
        if sizes.max() <= count / folds:
            places = np.repeat(np.cumsum(sizes > 0) - 1, lengths)
        else:
            places = np.maximum(np.cumsum(moving) - 1, 0) * folds * stretches // count
        held = places % folds == fold
        return self.select(self.steps[~held]), self.select(self.steps[held])


def rounded(value: float, size: float) -> float:
    """To the third digit of `size`, so that an equation can show it in full."""
    return round(float(value), 2 - int(np.floor(np.log10(size))))


def _checked_names(episodes: Episodes) -> tuple[tuple[str, ...], tuple[str, ...]]:
    fields.named(dict.fromkeys(episodes.state_names), "state_names", "")
    fields.named(dict.fromkeys(episodes.input_names), "input_names", "")
    states, inputs = tuple(map(str, episodes.state_names)), tuple(map(str, episodes.input_names))
    if len({*states, *inputs}) < len(states + inputs):
        raise InputError(f"A name is used twice in {', '.join(states + inputs)}. Rename one.")
    return states, inputs


def _usable(data: Measurements) -> Measurements:
    """Checked, and without the inputs that stand still while another moves."""
    needed = max(MIN_STEPS, 2 * (data.columns + 1))
    if len(data.steps) < needed:
        raise InputError(
            f"Too few samples: {counted(len(data.steps), 'pair')} in a row, and at least {needed} "
            "are needed. Record more, or check that a row is a sample."
        )
    varies = ~_is_constant(data.ranges[data.n :])
    if varies.any() and not varies.all():
        kept, left_out = (tuple(compress(data.input_names, mask)) for mask in (varies, ~varies))
        inputs = np.ascontiguousarray(data.inputs[:, varies])
        data = replace(data, inputs=inputs, input_names=kept, constant_inputs=left_out)
    for name, column in zip(data.state_names + data.input_names, data.ranges, strict=True):
        if _is_constant(column):
            step = " A step test needs a row from before the step." * (name in data.input_names)
            raise InputError(
                f"{name} is constant ({column[0]:g}), so its effect cannot be identified. Leave it "
                f"out, or record data in which it varies.{step}"
            )
        if not 1 / _LARGEST < np.abs(column).max() < _LARGEST:
            raise InputError(
                f"{name} reaches {np.abs(column).max():.3g}, outside the range {1 / _LARGEST:g} to "
                f"{_LARGEST:g}. Change its units, or cut the rows in which it blows up."
            )
    return data


def _is_constant(ranges: Array) -> Mask:
    return np.asarray(np.ptp(ranges, axis=-1) <= 1e-14 * np.abs(ranges).max(axis=-1))
