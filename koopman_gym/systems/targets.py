"""The target and its holding input: as given, solved for ("auto"), or refined from a few digits."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.systems import fields
from koopman_gym.systems.equations import Equations
from koopman_gym.systems.equilibrium import Equilibria
from koopman_gym.systems.plant import Plant
from koopman_gym.systems.starts import Starts
from koopman_gym.values import Array, Mask

AUTO = "auto"

_MOST_ROUNDING = 0.15  # Of a value. A target of 1 is more likely meant than rounded from 1.4.
_GUESSES = 8  # For "auto", across the box of starts
_MOST_STATES = 100  # The searches take dense derivatives by differences.

# The search for other solutions of "auto". Distances are in the states' sizes.
_FARTHEST = 10.0
_LEAST_SHARE = 1e-6  # The least share of the limits that guesses cover
_DISTINCT = 1e-3
_ZERO = 1e-9
_MOST_OTHERS = 3


class OperatingPoint(NamedTuple):
    target: Array
    holding_input: Array
    note: str = ""


def read_target(given: Mapping[str, Any], equations: Equations) -> dict[str, float | str]:
    """For each state, a number or AUTO."""
    constants = equations.names.constants

    def read(name: str) -> float | str:
        entry = given.get(name, 0)
        if fields.is_word(entry, AUTO, constants):
            return AUTO
        return fields.constant(entry, constants, f"states.{name}.target")

    return {name: read(name) for name in equations.states}


def operating_point(
    plant: Plant, starts: Starts, R: Array, wanted: Mapping[str, float | str], bounds: Array
) -> OperatingPoint:
    """For a target as `read_target` gives it. `bounds` (n, 2) may be infinite."""
    auto = np.array([entry == AUTO for entry in wanted.values()])
    given = np.array([0.0 if entry == AUTO else entry for entry in wanted.values()])
    references = plant.equations.references
    # A reference need not rest, unless its own resting place is asked for.
    equilibria = Equilibria(plant, starts, R, resting=~references | auto)
    target = np.where(auto, starts.middle, given)
    u = equilibria.best_input(target)
    if equilibria.holds(target, u) and not auto.any():
        return OperatingPoint(target, u)

    # A reference stays where it was put: moving it would change the task.
    rounding = np.where(references, 0.0, [_rounding(value) for value in given.tolist()])
    slacks = [0 * rounding, rounding] if auto.any() else [rounding]
    for slack in slacks:
        box = np.where(auto[:, None], bounds, target[:, None] + np.outer(slack, [-1, 1]))
        box = np.clip(box, bounds[:, :1], bounds[:, 1:])
        units = np.where(auto, equilibria.sizes(target), slack)
        for guess in _guesses(starts, target, auto):
            if (found := equilibria.nearest(guess, box, units)) is not None:
                others = _other_solutions(equilibria, *found, auto, bounds)
                note = _note(plant.equations.states, given, found[0], auto, others)
                return OperatingPoint(*found, note)
    raise InputError(_error_message(equilibria, target, u, auto, bounds))


def _rounding(value: float) -> float:
    """Half a unit in the last digit that is printed. Zero is taken as exact."""
    exponent = Decimal(repr(value)).normalize().as_tuple().exponent
    if 1 <= abs(value) < 1e5:  # The zeros of 350 are digits; those of 2e7 are its units.
        exponent = min(int(exponent), 0)
    return min(0.5 * 10.0 ** int(exponent), _MOST_ROUNDING * abs(value))


def _guesses(starts: Starts, target: Array, auto: Mask) -> list[Array]:
    if not auto.any():
        return [target]
    low, high = starts.box.T
    others = np.random.default_rng(0).uniform(low, high, (_GUESSES, len(target)))
    # A box of starts may be a single point at which the equations are flat.
    others += np.linspace(0, 1, _GUESSES)[:, None] * np.where(target == 0, 1.0, target)
    return [target, *np.where(auto, others, target)]


def _other_solutions(
    equilibria: Equilibria, target: Array, u: Array, auto: Mask, bounds: Array
) -> list[Array]:
    """A few other targets that "auto" could stand for, the nearest first."""
    plant = equilibria.plant
    if not auto.any() or plant.n > _MOST_STATES:
        return []
    rng, count = np.random.default_rng(0), equilibria.affordable_guesses
    sizes = equilibria.sizes(target)
    reach = sizes * _FARTHEST ** rng.uniform(-1, 1, (count, 1))
    states = target + reach * rng.uniform(-1, 1, (count, plant.n))
    # Limits may be far wider than any input that holds the plant.
    share = np.where(rng.random((count, 1)) < 0.5, 1.0, _LEAST_SHARE ** rng.random((count, 1)))
    low, high = plant.limits.T
    inputs = u + share * (rng.uniform(low, high, (count, plant.m)) - u)
    box = np.vstack([np.where(auto[:, None], bounds, target[:, None]), plant.limits])
    units = np.append(sizes, equilibria.input_units(target, u))
    found = equilibria.search(np.hstack([states, inputs]), box, units)[:, : plant.n]

    def distance(x: Array, other: Array) -> float:
        return float(np.abs(plant.difference(x, other) / sizes).max())

    kept = [target]
    for x in sorted(plant.wrapped(found, target), key=lambda x: distance(x, target)):
        if len(kept) <= _MOST_OTHERS and all(distance(x, one) > _DISTINCT for one in kept):
            kept.append(np.where(np.abs(x) < _ZERO * sizes, 0.0, x))
    return kept[1:]


def _note(
    states: tuple[str, ...], given: Array, target: Array, auto: Mask, others: list[Array]
) -> str:
    def listed(chosen: Mask, x: Array = target) -> str:
        return ", ".join(f"{states[i]} = {x[i]:.7g}" for i in np.flatnonzero(chosen))

    notes = []
    if auto.any():
        notes.append(f"The target was solved for: {listed(auto)}.")
    if others:
        notes.append(
            f'"auto" has several solutions; it could also be '
            f"{'; or '.join(listed(auto, x) for x in others)}. To choose, write one in its place."
        )
    if (moved := (target != given) & ~auto).any():
        notes.append(
            "The target is an equilibrium only to within its printed digits, and was refined to "
            f"{listed(moved)}."
        )
    return " ".join(notes)


def _error_message(
    equilibria: Equilibria, target: Array, u: Array, auto: Mask, bounds: Array
) -> str:
    states = equilibria.plant.equations.states
    shown = ", ".join("auto" if a else f"{v:g}" for a, v in zip(auto, target, strict=True))
    left = equilibria.worst_residuals(target, u)
    if auto.any():
        keys = ", ".join(f"states.{states[i]}.target" for i in np.flatnonzero(auto))
        problem = (
            f'{keys}: "auto" has no solution. No equilibrium was found with the target ({shown}) '
            "and the inputs within their limits."
        )
    elif left is None:
        return (
            f"The equations are not finite at the target ({shown}). Set a `target` at which they "
            "are defined."
        )
    else:
        problem = (
            f"The target ({shown}) cannot be held: the best input within the limits leaves a "
            f"residual of {left}."
        )
    nearest = _nearest_equilibrium(equilibria, target, auto, bounds)
    if nearest is None:
        return f"{problem} Set `target` to a fixed point, or widen the limits."
    lines = [
        f"  [states.{name}]  target = {value:.12g}"
        for name, value, is_auto, old in zip(states, nearest, auto, target, strict=True)
        if is_auto or value != old
    ]
    advice = 'Widen the limits, set some targets to "auto", or use the nearest equilibrium:'
    return "\n".join([f"{problem} {advice}", *lines])


def _nearest_equilibrium(
    equilibria: Equilibria, target: Array, auto: Mask, bounds: Array
) -> Array | None:
    """The nearest equilibrium; if possible, one that leaves the targets of zero as they are."""
    movable = equilibria.resting
    if len(target) > _MOST_STATES:
        return None
    for free in (movable & ((target != 0) | auto), movable):
        box = np.where(free[:, None], bounds, target[:, None])
        for guess in _guesses(equilibria.starts, target, free):
            found = equilibria.nearest(guess, box, equilibria.sizes(target), target)
            if found is not None:
                return found[0]
    return None
