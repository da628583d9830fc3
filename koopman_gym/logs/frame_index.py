"""What a pandas index says of an episode's timing: rows that were dropped, and the period."""

import warnings
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, counted
from koopman_gym.logs.episodes import is_same_period
from koopman_gym.logs.sampling import find_sampling
from koopman_gym.values import Array, Mask


def index_of(episode: Any) -> Any:
    return episode.index if hasattr(episode, "iloc") else None


def leads_on(index: Any, rows: int, dt: float | None) -> Mask:
    """Whether each of an episode's rows is followed, one period later, by the next."""
    linked = np.arange(rows) < rows - 1
    kind = getattr(getattr(index, "dtype", None), "kind", "O")
    is_time = kind in "mM"
    if rows < 3 or not (is_time or kind in "iuf"):
        return linked
    stamps = _seconds(index) if is_time else index.to_numpy(dtype=float, na_value=np.nan)
    if not is_time and (np.diff(stamps) == 0).mean() > 0.5:
        return linked  # It labels groups of rows.

    def note(text: str) -> None:
        warnings.warn(f"The DataFrame's index {text}", stacklevel=5)

    try:
        sampling = find_sampling(stamps, linked)
    except InputError:
        note("is out of order. The rows are used as they stand; sort them if it is the time.")
        return linked
    if gaps := int((linked & ~sampling.linked).sum()):
        note(
            f"jumps at {counted(gaps, 'row')}; a new episode starts there. If no row is missing, "
            "pass `frame.reset_index(drop=True)`."
        )
    if sampling.is_uneven:
        note(f"is uneven, by up to {sampling.worst:.0%} of a step. The rows are used as even.")
    if is_time and dt is not None and not is_same_period(dt, sampling.dt):
        note(f"steps by {sampling.dt:g} s, but the given dt of {dt:g} is used.")
    return sampling.linked


def _seconds(index: Any) -> Array:
    return np.asarray((index - index.min()).total_seconds(), dtype=float)
