"""Observations and actions of any structure: arrays, in any nesting of dicts and tuples."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from koopman_gym.values import Array


def mapped(function: Callable[..., Any], *values: Any) -> Any:
    """`function` of the arrays that have the same place in each value."""
    first = values[0]
    if isinstance(first, Mapping):
        return {key: mapped(function, *(value[key] for value in values)) for key in first}
    if isinstance(first, tuple):
        return tuple(mapped(function, *parts) for parts in zip(*values, strict=True))
    return function(*values)


def arrays_in(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        value = tuple(value[key] for key in sorted(value))
    if isinstance(value, tuple):
        return [array for part in value for array in arrays_in(part)]
    return [np.asarray(value)]


def copied(value: Any) -> Any:
    return value.copy() if type(value) is np.ndarray else copy.deepcopy(value)


def flat(value: Any) -> Array:
    return np.concatenate([array.astype(np.float64).ravel() for array in arrays_in(value)])


def stacked(values: Sequence[Any]) -> Any:
    """One batch, with a row for each value."""
    if type(values[0]) is np.ndarray:
        return np.array(values)
    return mapped(lambda *arrays: np.array(arrays), *values)


def first_row(batch: Any) -> Any:
    return mapped(lambda rows: np.array(rows[0]), batch)
