"""The catalogue's mechanical plants as line drawings.

Each function takes a state and the parameters, and gives the machine's parts, each as points
(k, 2). The last point of the last part is the one whose path is traced.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from koopman_gym.systems.system import System
from koopman_gym.values import Array

Parameters = Mapping[str, float]

_CART = np.array([[-0.2, -0.08], [0.2, -0.08], [0.2, 0.08], [-0.2, 0.08], [-0.2, -0.08]])
_ROTOR = np.array([[0, 0], [0, 0.3], [-0.5, 0.3], [0.5, 0.3]])  # A mast and a blade, in arms
_DEPTH = np.array([0.45, 0.3])  # Where a step in y goes on the page
_ENLARGED = 2.0  # A true-sized quadrotor would be a speck beside its path.


class Machine(NamedTuple):
    """`phase` are the two states to show beside it. `rail` is a state whose bounds end a track."""

    parts: Callable[[Array, Parameters], list[Array]]
    states: tuple[str, ...]
    phase: tuple[int, int]
    rail: int | None = None


def _upwards(angle: float) -> Array:
    """The direction at this angle, clockwise from straight up."""
    return np.array([np.sin(angle), np.cos(angle)])


def _pendulum(x: Array, _: Parameters) -> list[Array]:
    return [np.array([[0, 0], _upwards(x[0])])]


def _cart_pole(x: Array, parameters: Parameters) -> list[Array]:
    hinge = np.array([x[0], 0])
    tip = hinge + 2 * parameters.get("l", 0.5) * _upwards(x[2])
    return [hinge + _CART, np.array([hinge, tip])]


def _acrobot(x: Array, parameters: Parameters) -> list[Array]:
    elbow = parameters.get("l1", 1) * _upwards(np.pi - x[0])
    tip = elbow + 2 * parameters.get("c2", 0.5) * _upwards(np.pi - x[0] - x[1])
    return [np.array([[0, 0], elbow]), np.array([elbow, tip])]


def _planar_quadrotor(x: Array, parameters: Parameters) -> list[Array]:
    axes = (
        _ENLARGED
        * parameters.get("arm", 0.25)
        * np.array([_upwards(np.pi / 2 - x[2]), _upwards(-x[2])])
    )
    halves = [np.vstack([(_ROTOR + np.array([side, 0]))[::-1], [0, 0]]) for side in (-1, 1)]
    return [x[:2] + half @ axes for half in halves]


def _quadrotor(x: Array, parameters: Parameters) -> list[Array]:
    attitude = Rotation.from_euler("xyz", x[3:6])
    angles = np.linspace(0, 2 * np.pi, 13)
    disc = 0.35 * np.column_stack([np.cos(angles), np.sin(angles), np.zeros(13)])
    hubs = np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])
    body = [
        *(hub + disc for hub in hubs),
        hubs[::2],
        hubs[1::2],
        np.array([[0, 0, 0.5], [0, 0, 0]]),
    ]
    size = _ENLARGED * parameters.get("arm", 0.175)
    placed = [x[:3] + attitude.apply(size * part) for part in body]
    return [part[:, [0, 2]] + np.outer(part[:, 1], _DEPTH) for part in placed]


_MACHINES = {
    "Pendulum": Machine(_pendulum, ("x1", "x2"), phase=(0, 1)),
    "CartPole": Machine(_cart_pole, ("x", "v", "th", "w"), phase=(2, 3), rail=0),
    "Acrobot": Machine(_acrobot, ("q1", "q2", "w1", "w2"), phase=(0, 2)),
    "PlanarQuadrotor": Machine(_planar_quadrotor, ("x", "z", "th"), phase=(2, 5)),
    "Quadrotor": Machine(_quadrotor, ("x", "y", "z", "roll", "pitch", "yaw"), phase=(3, 4)),
}


def machine_of(system: System) -> Machine | None:
    """A user's plant may share a name with ours, so the first states have to match too."""
    machine = _MACHINES.get(system.name)
    if machine is None or system.states[: len(machine.states)] != machine.states:
        return None
    return machine if system.n > max(machine.phase) else None
