"""The target and its holding input: as given, solved for ("auto"), or refined from a few digits."""

from collections.abc import Mapping
from decimal import Decimal
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.expressions.functions import Expr
from koopman_gym.systems import fields
from koopman_gym.systems.equilibrium import Equilibria
from koopman_gym.systems.steady_states import affordable_guesses, steady_states
from koopman_gym.values import Array, Mask

if TYPE_CHECKING:
    from koopman_gym.systems.system import System

_MOST_ROUNDING = 0.15  # Of a value. A target of 1 is more likely meant than rounded from 1.4.
_GUESSES = 8  # For "auto", across the box of starts
_FREE = 1e-20  # Of a typical step's cost: what round-off leaves of a term that is zero
_MOST_STATES = 100  # The searches take dense derivatives by differences.

# The search for other solutions of "auto". Distances are in the states' sizes.
_FARTHEST = 10.0
_ZOOM = 1e-6  # The least share of the limits that guesses cover
_DISTINCT = 1e-3
_ZERO = 1e-9
_MOST_OTHERS = 3


class OperatingPoint(NamedTuple):
    target: Array
    holding_input: Array
    note: str = ""


def read_targets(system: "System", value: Any, constants: Mapping[str, Expr]) -> tuple[Array, Mask]:
    """The target as written (n,), and where it is "auto"."""
    given = fields.by_name(value, system.states, "target", depth=0)
    target, auto = np.zeros(system.n), np.zeros(system.n, dtype=bool)
    for i, name in enumerate(system.states):
        entry = given.get(name, 0)
        if fields.is_word(entry, "auto", constants):
            auto[i] = True
        else:
            target[i] = fields.constant(entry, constants, f"states.{name}.target")
    return target, auto


def rests_for_free(system: "System") -> bool:
    everything = Equilibria(system, resting=np.ones(system.n, dtype=bool))
    is_free = system.state_costs(system.target) <= _FREE * system.scales.cost
    return bool(is_free) and everything.holds(system.target, system.holding_input)


def operating_point(system: "System", given: Array, auto: Mask, bounds: Array) -> OperatingPoint:
    """`given` (n,) is the target as written, where it is not `auto`. `bounds` may be infinite."""
    # A reference need not rest, unless its own resting place is asked for.
    equilibria = Equilibria(system, resting=~system.references | auto)
    target = np.where(auto, system.start.mean(axis=1), given)
    u = equilibria.best_input(target)
    if equilibria.holds(target, u) and not auto.any():
        return OperatingPoint(target, u)

    # A reference stays where it was put: moving it would change the task.
    rounding = np.where(system.references, 0.0, [_rounding(value) for value in given.tolist()])
    for slack in ([0 * rounding] if auto.any() else []) + [rounding]:
        box = np.where(auto[:, None], bounds, target[:, None] + np.outer(slack, [-1, 1]))
        box = np.clip(box, bounds[:, :1], bounds[:, 1:])
        units = np.where(auto, equilibria.sizes(target), slack)
        for guess in _guesses(system, target, auto):
            if (found := equilibria.nearest(guess, box, units)) is not None:
                others = _other_solutions(system, *found, auto, bounds)
                return OperatingPoint(*found, _note(system, given, found[0], auto, others))
    raise InputError(_refusal(system, equilibria, target, u, auto, bounds))


def _rounding(value: float) -> float:
    """Half a unit in the last digit that is printed. Zero is taken as exact."""
    exponent = Decimal(repr(value)).normalize().as_tuple().exponent
    if 1 <= abs(value) < 1e5:  # The zeros of 350 are digits; those of 2e7 are its units.
        exponent = min(int(exponent), 0)
    return min(0.5 * 10.0 ** int(exponent), _MOST_ROUNDING * abs(value))


def _guesses(system: "System", target: Array, auto: Mask) -> list[Array]:
    if not auto.any():
        return [target]
    low, high = system.start.T
    others = np.random.default_rng(0).uniform(low, high, (_GUESSES, system.n))
    # A box of starts may be a single point at which the equations are flat.
    others += np.linspace(0, 1, _GUESSES)[:, None] * np.where(target == 0, 1.0, target)
    return [target, *np.where(auto, others, target)]


def _other_solutions(
    system: "System", target: Array, u: Array, auto: Mask, bounds: Array
) -> list[Array]:
    """A few other targets that "auto" could stand for, the nearest first."""
    if not auto.any() or system.n > _MOST_STATES:
        return []
    rng, resting = np.random.default_rng(0), ~system.references | auto
    count = affordable_guesses(system)
    equilibria = Equilibria(system, resting)
    sizes = equilibria.sizes(target)
    reach = sizes * _FARTHEST ** rng.uniform(-1, 1, (count, 1))
    states = target + reach * rng.uniform(-1, 1, (count, system.n))
    # Limits may be far wider than any input that holds the plant.
    zoom = np.where(rng.random((count, 1)) < 0.5, 1.0, _ZOOM ** rng.random((count, 1)))
    low, high = system.limits.T
    inputs = u + zoom * (rng.uniform(low, high, (count, system.m)) - u)
    box = np.vstack([np.where(auto[:, None], bounds, target[:, None]), system.limits])
    units = np.append(sizes, equilibria.input_units(target, u))
    found = steady_states(system, np.hstack([states, inputs]), box, units, resting)[:, : system.n]

    def distance(x: Array, other: Array) -> float:
        return float(np.abs(system.difference(x, other) / sizes).max())

    kept = [target]
    for x in sorted(system.wrapped(found, target), key=lambda x: distance(x, target)):
        if len(kept) <= _MOST_OTHERS and all(distance(x, one) > _DISTINCT for one in kept):
            kept.append(np.where(np.abs(x) < _ZERO * sizes, 0.0, x))
    return kept[1:]


def _note(system: "System", given: Array, target: Array, auto: Mask, others: list[Array]) -> str:
    def listed(chosen: Mask, x: Array = target) -> str:
        return ", ".join(f"{system.states[i]} = {x[i]:.7g}" for i in np.flatnonzero(chosen))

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


def _refusal(
    system: "System", equilibria: Equilibria, target: Array, u: Array, auto: Mask, bounds: Array
) -> str:
    shown = ", ".join("auto" if a else f"{v:g}" for a, v in zip(auto, target, strict=True))
    left = equilibria.worst_residuals(target, u)
    if auto.any():
        keys = ", ".join(f"states.{system.states[i]}.target" for i in np.flatnonzero(auto))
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
    nearest = _offer(system, equilibria, target, auto, bounds)
    if nearest is None:
        return f"{problem} Set `target` to a fixed point, or widen the limits."
    lines = [
        f"  [states.{name}]  target = {value:.12g}"
        for name, value, is_auto, old in zip(system.states, nearest, auto, target, strict=True)
        if is_auto or value != old
    ]
    advice = 'Widen the limits, set some targets to "auto", or use the nearest equilibrium:'
    return "\n".join([f"{problem} {advice}", *lines])


def _offer(
    system: "System", equilibria: Equilibria, target: Array, auto: Mask, bounds: Array
) -> Array | None:
    """The nearest equilibrium; if possible, one that leaves the targets of zero as they are."""
    movable = ~system.references | auto
    if system.n > _MOST_STATES:
        return None
    for free in (movable & ((target != 0) | auto), movable):
        box = np.where(free[:, None], bounds, target[:, None])
        for guess in _guesses(system, target, free):
            if (
                found := equilibria.nearest(guess, box, equilibria.sizes(target), target)
            ) is not None:
                return found[0]
    return None
