"""States that are angles, in radians. One is reported within pi of its target."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from koopman_gym.errors import InputError, brief, unknown
from koopman_gym.expressions.functions import FUNCTIONS, Expr, exact, wrap
from koopman_gym.systems import fields
from koopman_gym.values import Array, Mask

if TYPE_CHECKING:
    from koopman_gym.systems.system import System

_PROBES = 32
_PERIODIC = 1e-9  # Of a function's size: what round-off may leave of a full turn


def read_angles(value: Any, states: tuple[str, ...]) -> Mask:
    """From a state's name, a list of names, or true and false by name or in order."""
    listed = [value] if isinstance(value, str) else value
    if isinstance(listed, list | tuple) and all(isinstance(name, str) for name in listed):
        for name in listed:
            if name not in states:
                raise InputError(f"angle: {unknown('state', name, states)}")
        return np.array([name in listed for name in states])
    flags = fields.by_name(value, states, "angle", depth=0)
    for name, flag in flags.items():
        if not isinstance(flag, bool | np.bool_):
            raise InputError(f"states.{name}.angle must be true or false, got {brief(flag)}.")
    return np.array([flags.get(name, False) for name in states])


def near(angle: Any, centre: Any, floor: Callable[[Any], Any] = np.floor) -> Any:
    """The same angle within pi of `centre`. One that is there already keeps every digit."""
    return angle - math.tau * floor((angle - centre + math.pi) / math.tau)


def wrapped(x: Array, centre: Array, columns: Any) -> Array:
    """States (..., n) with the entries in `columns` within pi of the centre's."""
    result, centre = np.array(x, dtype=np.float64), centre[..., columns]
    nearest = near(result[..., columns], centre)
    result[..., columns] = np.clip(nearest, centre - math.pi, centre + math.pi)
    return result


def reported(system: "System", symbol: Expr) -> Expr:
    """A state as the environment reports it."""
    i = system.state_symbols.index(symbol)
    target = exact(system.target[i])
    return target + FUNCTIONS["wrap"](symbol - target) if system.angle[i] else symbol


def changed_by_a_turn(
    system: "System", function: Callable[[Array, Array], Array], i: int, gives_states: bool = False
) -> Mask:
    """Which entries of `function(x, u)` change when state i goes once round."""
    rng = np.random.default_rng(0)
    low, high = system.start.T
    x = rng.uniform(low, high, (_PROBES, system.n))
    # States that start at rest would hide the terms that they multiply.
    x += np.where(low == high, np.where(low == 0, 1.0, 0.1 * low), 0) * rng.random(x.shape)
    x[:, i] = rng.uniform(-math.pi, math.pi, _PROBES)
    u = (
        rng.uniform(system.limits[:, 0], system.limits[:, 1], (_PROBES, system.m))
        * np.logspace(-9, 0, _PROBES)[:, None]
    )
    before = function(x, u)
    x[:, i] += math.tau
    with np.errstate(all="ignore"):
        after = function(x, u)
        change = after - before
        if gives_states:
            change = np.where(system.angle, wrap(change), change)
        sizes = np.abs(before) + np.median(np.nan_to_num(np.abs(before)), axis=0)
        differs = (np.abs(change) > _PERIODIC * sizes) | (np.isnan(before) != np.isnan(after))
    return np.asarray(differs.any(axis=0))


def check_periodic(system: "System") -> None:
    for i in np.flatnonzero(system.angle).tolist():
        changed = changed_by_a_turn(system, system.f, i, gives_states=system.discrete)
        if changed.any():
            name, culprit = system.states[i], system.states[changed.argmax()]
            raise InputError(
                f"states.{name}.angle: states.{culprit}.equation is not periodic in {name}; it "
                f"changes when {name} goes once round (2 pi radians). Use {name} only inside "
                f"sin, cos or wrap, or remove `angle`."
            )
