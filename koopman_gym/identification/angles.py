"""Columns that are angles: named as such, or recognised by their jumps of a full turn."""

import math
from typing import Any, NamedTuple

import numpy as np

from koopman_gym.errors import InputError, brief, counted, unknown
from koopman_gym.systems import fields
from koopman_gym.values import Array, Mask

_UNITS = {math.tau: "2 pi", 360.0: "360"}  # A full turn, and how it is written
_OVERSHOOT = 1.1  # Of a turn: the widest range of a wrapped angle, with its sensor's noise
_LONGEST_STEP = 0.3  # Of a turn. A longer step could as well have gone the other way round.
_LIKE_OTHERS = 1.5  # Unwrapped, a jump is at most this many times the longest other step.


class Angle(NamedTuple):
    """`turn` is 2 pi or 360. `jumps` counts those that were recognised in a column not named."""

    name: str
    turn: float = math.tau
    jumps: int = 0

    @property
    def radians(self) -> str:
        return self.name if self.turn == math.tau else f"pi*{self.name}/180"

    @property
    def note(self) -> str:
        return (
            f"{self.name} jumps by {_UNITS[self.turn]} at {counted(self.jumps, 'sample')}, so it "
            "was taken for an angle and unwrapped. If it is none, give angles=[]."
        )


def find_angles(
    states: Array, linked: Mask, names: tuple[str, ...], given: Any
) -> tuple[Angle, ...]:
    """The `given` ones, and any that wrap, unless the list is empty. Row k is `linked` to k + 1."""
    named = _read(given, names)
    if given is not None and not named:
        return ()
    angles = []
    for name, column in zip(names, states.T, strict=True):
        jumps = {turn: _jumps(column, linked, turn) for turn in _UNITS}
        turn = max(jumps, key=jumps.__getitem__)
        if jumps[turn] or name in named:
            angles.append(Angle(name, turn, 0 if name in named else jumps[turn]))
    return tuple(angles)


def unwrapped(
    states: Array, linked: Mask, names: tuple[str, ...], angles: tuple[Angle, ...]
) -> Array:
    """With each angle running on through an episode, which begins on the turn of the first one."""
    states = states.copy() if angles else states
    for name, turn, _ in angles:
        column = states[:, names.index(name)]
        rounds = _rounds(column, linked, turn)
        begins = ~np.roll(linked, 1)
        rounds[begins] = np.rint((column[begins] - column[0]) / turn)
        column -= turn * _running_sums(rounds, linked)
    return states


def _read(given: Any, names: tuple[str, ...]) -> list[str]:
    if isinstance(given, str):
        given = [name.strip() for name in given.split(",") if name.strip()]
    if not (given is None or fields.is_sequence(given)):
        raise InputError(f"angles must be a list of states' names, got {brief(given)}.")
    named = list(map(str, () if given is None else given))
    for name in named:
        if name not in names:
            raise InputError(f"angles: {unknown('state', name, names)}")
    return named


def _jumps(column: Array, linked: Mask, turn: float) -> int:
    """How often it wraps. 0 unless that explains every large step."""
    if not turn / 2 < np.ptp(column) <= _OVERSHOOT * turn:
        return 0
    is_step, rounds = np.roll(linked, 1), _rounds(column, linked, turn)
    moves = np.abs(np.diff(column, prepend=0) - turn * rounds)[is_step]
    is_jump = rounds[is_step] != 0
    if _is_fast_and_smooth(column, linked, turn):
        return int(is_jump.sum()) if np.ptp(column) * _OVERSHOOT > turn else 0
    if 2 * is_jump.sum() >= len(moves) or moves.max() > _LONGEST_STEP * turn:
        return 0
    return int(is_jump.sum()) if moves.max() <= _LIKE_OTHERS * moves[~is_jump].max() else 0


def _rounds(column: Array, linked: Mask, turn: float) -> Array:
    """The whole turns to take from the step to each row: those that leave the shortest step, or on
    an angle that spins fast, the one most like the step before."""
    steps = np.diff(column, prepend=0) / turn * np.roll(linked, 1)
    if not _is_fast_and_smooth(column, linked, turn):
        return np.asarray(np.rint(steps))
    return _running_sums(np.rint(np.diff(steps, prepend=0)) * np.roll(linked, 1), linked)


def _is_fast_and_smooth(column: Array, linked: Mask, turn: float) -> bool:
    def longest(order: int, rows: Mask) -> float:
        changes = np.diff(column, order)[rows[:-order]] / turn
        return float(np.abs(changes - np.rint(changes)).max(initial=0))

    return longest(2, linked & np.roll(linked, -1)) <= _LONGEST_STEP < longest(1, linked)


def _running_sums(values: Array, linked: Mask) -> Array:
    """Within each episode."""
    firsts = np.maximum.accumulate(np.where(np.roll(linked, 1), 0, np.arange(len(values))))
    sums = np.cumsum(values)
    return np.asarray(sums - (sums - values)[firsts])
