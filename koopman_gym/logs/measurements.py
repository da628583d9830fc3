"""Measured episodes. Samples never pair across the end of one."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopman_gym.errors import InputError, counted
from koopman_gym.logs.frame_index import index_of, leads_on
from koopman_gym.logs.frames import matched
from koopman_gym.systems import fields
from koopman_gym.systems.families import default_names
from koopman_gym.values import Array, Mask, real_array, whole_number

MAX_COLUMNS = 500
MIN_STEPS = 10

_LARGEST = 1e30  # Its fifth power, squared, is still a float.
_BLOCKS = 20
_FEWEST_BLOCKS = 6

Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Measurements:
    """All episodes end to end: states (N, n), inputs (N, m), and whether row k leads to k + 1.

    `constant_inputs` were logged too, and are left out.
    """

    states: Array
    inputs: Array
    linked: Mask
    dt: float
    discrete: bool
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    constant_inputs: tuple[str, ...] = ()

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

    def chunks(self, size: int) -> Iterator["Measurements"]:
        for first in range(0, len(self.linked) - 1, size):
            rows = slice(first, first + size + 1)
            linked = np.append(self.linked[rows][:-1], False)
            if linked.any():
                yield replace(
                    self, states=self.states[rows], inputs=self.inputs[rows], linked=linked
                )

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
        self, fold: int, folds: int, counted: Mask | None = None, stretches: int = 1
    ) -> tuple["Measurements", "Measurements"]:
        """The rest and the held-out part: whole episodes if there are many, else so many
        stretches. Each fold gets an equal share of the steps that are `counted`."""
        counted = np.ones(len(self.steps), dtype=bool) if counted is None else counted
        lengths, count = self.episode_lengths, int(counted.sum())
        sizes = np.add.reduceat(counted.astype(int), np.cumsum(lengths) - lengths)
        if sizes.max() <= count / folds:
            places = np.repeat(np.cumsum(sizes > 0) - 1, lengths)
        else:
            places = np.maximum(np.cumsum(counted) - 1, 0) * folds * stretches // count
        held = places % folds == fold
        return self.select(self.steps[~held]), self.select(self.steps[held])


def rounded(value: float, size: float) -> float:
    """To the third digit of `size`, so that an equation can show it in full."""
    return round(float(value), 2 - int(np.floor(np.log10(size))))


def gather(
    states: Any,
    inputs: Any,
    dt: float | None,
    discrete: bool,
    state_names: Sequence[str] | None,
    input_names: Sequence[str] | None,
) -> Measurements:
    """Checked measurements from one array, or a list of arrays, for each of states and inputs."""
    indices = [
        index_of(part) for part in (states if isinstance(states, list | tuple) else [states])
    ]
    states, own_states = matched(states, state_names, "states")
    inputs, own_inputs = matched(inputs, input_names, "inputs")
    if own_states and own_inputs and len({*own_states, *own_inputs}) < len(own_states + own_inputs):
        own_states = own_inputs = None  # Names such as "value" tell nothing apart.
    state_names = own_states if state_names is None else state_names
    input_names = own_inputs if input_names is None else input_names
    xs = _episodes(states, "states")
    inputs = None if isinstance(inputs, list | tuple) and not inputs else inputs
    us = (
        [np.zeros((len(x), 0)) for x in xs]
        if inputs is None
        else _episodes(inputs, "inputs", len(xs))
    )
    if len(us) != len(xs):
        raise InputError(
            f"There are {counted(len(xs), 'episode')} of states but {len(us)} of inputs."
        )
    n = whole_number(
        xs[0].shape[1], "The number of states (columns; a row is a sample)", most=MAX_COLUMNS
    )
    m = whole_number(
        us[0].shape[1], "The number of inputs (columns; a row is a sample)", 0, MAX_COLUMNS
    )
    for index, (x, u) in enumerate(zip(xs, us, strict=True)):
        if x.shape[1] != n or u.shape[1] != m or len(x) - len(u) not in (0, 1):
            raise InputError(
                f"Episode {index} must have states (k, {n}) and inputs (k, {m}) or (k - 1, {m}), a "
                f"row a sample; got {x.shape} and {u.shape}."
            )
    x = np.vstack(xs)
    u = np.vstack(
        [np.vstack([u, np.full((len(x) - len(u), m), np.nan)]) for x, u in zip(xs, us, strict=True)]
    )
    indices = indices if len(indices) == len(xs) else [None] * len(xs)
    inside = np.concatenate(
        [leads_on(index, len(part), dt) for index, part in zip(indices, xs, strict=True)]
    )
    has_state, has_input = np.isfinite(x).all(axis=1), np.isfinite(u).all(axis=1)
    if missing := int((~has_state | (inside & ~has_input)).sum()):
        warnings.warn(
            f"{counted(missing, 'row')} with a missing value split the episodes.", stacklevel=3
        )
    linked = inside & has_state & has_input & np.roll(has_state, -1)
    u[~has_input] = np.roll(u, 1, axis=0)[~has_input]  # An episode's last input is still held.
    names = _names(state_names, "x", n, "state_names"), _names(input_names, "u", m, "input_names")
    if len({*names[0], *names[1]}) < n + m:
        raise InputError(f"A name is used twice in {', '.join(names[0] + names[1])}. Rename one.")
    data = Measurements(x, u, linked, dt or 1.0, discrete, *names).select(np.flatnonzero(linked))
    return _usable(data)


def _episodes(value: Any, label: str, expected: int | None = None) -> list[Array]:
    if not isinstance(value, list | tuple) or not value or np.isscalar(value[0]):
        array = real_array(value, label)
        parts = list(array) if array.ndim == 3 else [array]
    else:
        parts = [real_array(part, f"{label}[{index}]") for index, part in enumerate(value)]
        flat = all(part.shape == parts[0].shape and part.ndim == 1 for part in parts)
        if flat and expected == 1 < len(parts):
            parts = [np.array(parts)]
        elif flat and expected is None and len(parts[0]) < min(len(parts), MIN_STEPS):
            raise InputError(
                f"{label} may be {len(parts)} samples, or {len(parts)} short episodes of one "
                "state. "
                f"Pass [np.array({label})] for the first, or arrays of shape (k, 1) for the second."
            )
    if not parts or any(part.ndim not in (1, 2) for part in parts):
        raise InputError(f"{label} must be a list of arrays, one an episode, with a row a sample.")
    return [part[:, None] if part.ndim == 1 else part for part in parts]


def _names(given: Sequence[str] | None, prefix: str, count: int, label: str) -> tuple[str, ...]:
    names = default_names(prefix, count) if given is None else given
    if isinstance(names, str) or len(names) != count:
        raise InputError(f"{label} must be a list of {counted(count, 'name')}, got {names!r}.")
    fields.named(dict.fromkeys(names), label, "")
    return tuple(map(str, names))


def _usable(data: Measurements) -> Measurements:
    """Checked, and without the inputs that stand still while another moves."""
    needed = max(MIN_STEPS, 2 * (len(data.state_names) + len(data.input_names) + 1))
    if len(data.steps) < needed:
        raise InputError(
            f"Too few samples: {counted(len(data.steps), 'pair')} in a row, and at least {needed} "
            "are needed. Record more, or check that a row is a sample."
        )
    varies = ~_is_constant(data.ranges[len(data.state_names) :])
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
