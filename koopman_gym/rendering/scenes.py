"""The ways to show an episode so far: as a machine, a field, a phase plane, or against time."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from koopman_gym.rendering.machines import Machine, machine_of
from koopman_gym.rendering.phase_plane import broken_at_wraps, draw_backdrop
from koopman_gym.systems.system import System
from koopman_gym.values import Array

MOST_NAMED_STATES = 12  # More are shown as a field.

_MARGIN = 0.12  # Of the view's width
_GHOST: dict[str, Any] = {"color": "0.82", "linewidth": 2, "zorder": 0}


class Stroke(NamedTuple):
    points: Array
    style: dict[str, Any]


class Scene(ABC):
    def __init__(self, system: System) -> None:
        self.system = system

    @abstractmethod
    def strokes(self, trail: Array) -> list[Stroke]:
        """For the states (steps, n) so far. Their number and styles never change."""

    @abstractmethod
    def places(self, states: Array) -> Array:
        """Points (k, 2) that a view of these states has to hold."""

    @abstractmethod
    def backdrop(self, axes: Axes) -> None: ...

    def frame(self, axes: Axes, states: Array) -> Array:
        """Draw the backdrop in a view (2, 2) that holds the starts, the target and `states`."""
        system = self.system
        points = self.places(np.vstack([system.wrapped(system.start.T), system.target, states]))
        low, high = points.min(axis=0), points.max(axis=0)
        margin = np.where(high > low, _MARGIN * (high - low), 1.0)
        view = np.column_stack([low - margin, high + margin])
        axes.clear()
        axes.set(xlim=view[0], ylim=view[1])
        self.backdrop(axes)
        return view


class PhasePlane(Scene):
    def __init__(self, system: System, shown: tuple[int, int] = (0, 1)) -> None:
        super().__init__(system)
        self._shown = shown

    def strokes(self, trail: Array) -> list[Stroke]:
        return _trail_and_dot(self.system, self.places(broken_at_wraps(self.system, trail)))

    def places(self, states: Array) -> Array:
        return states[:, self._shown]

    def backdrop(self, axes: Axes) -> None:
        draw_backdrop(axes, self.system, self._shown)
        axes.legend(loc="lower right", fontsize="small")


class AgainstTime(Scene):
    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._steps = system.steps

    def strokes(self, trail: Array) -> list[Stroke]:
        self._steps = max(self._steps, len(trail))  # An episode may have been lengthened.
        times = self.system.dt * np.arange(len(trail))
        return _trail_and_dot(self.system, np.column_stack([times, trail]))

    def places(self, states: Array) -> Array:
        return np.array([[0, states.min()], [self.system.dt * self._steps, states.max()]])

    def backdrop(self, axes: Axes) -> None:
        axes.set(xlabel="t", ylabel=self.system.states[0])
        axes.axhline(self.system.target[0], color="0.3", linestyle=":", label="target")
        axes.legend(loc="lower right", fontsize="small")


class FieldProfile(Scene):
    """The states side by side, as the points of a discretised PDE are."""

    def strokes(self, trail: Array) -> list[Stroke]:
        first, now = (np.column_stack([self._numbers, x]) for x in (trail[0], trail[-1]))
        return [Stroke(first, {"alpha": 0.25}), Stroke(now, {"linewidth": 2, "marker": "."})]

    def places(self, states: Array) -> Array:
        return np.array([[1, states.min()], [self.system.n, states.max()]])

    def backdrop(self, axes: Axes) -> None:
        names = self.system.states
        axes.set_xlabel(f"{names[0]} to {names[-1]}; the start is faint")
        axes.plot(self._numbers, self.system.target, ":", color="0.3", label="target")
        axes.legend(loc="lower right", fontsize="small")

    @property
    def _numbers(self) -> Array:
        return np.arange(1.0, self.system.n + 1)


class Drawing(Scene):
    """A machine, the path of its tip, and in grey where it should be."""

    def __init__(self, system: System, machine: Machine) -> None:
        super().__init__(system)
        self._machine = machine
        self._known_parts: dict[bytes, list[Array]] = {}

    def strokes(self, trail: Array) -> list[Stroke]:
        path = np.array([self._parts(x)[-1][-1] for x in trail])
        solid = {"linewidth": 3, "solid_capstyle": "round"}
        return [
            Stroke(path, {"linewidth": 0.8, "alpha": 0.4}),
            *(Stroke(part, solid) for part in self._parts(trail[-1])),
            Stroke(path[-1:], {"marker": "o", "color": "C3"}),
        ]

    def places(self, states: Array) -> Array:
        points = np.vstack([part for x in states for part in self._parts(x)])
        width, height = np.abs(np.vstack([points, *self._rail()])).max(axis=0)
        corner = np.array([max(width, height), height])  # So that a full swing fits
        return np.array([-corner, corner])

    def backdrop(self, axes: Axes) -> None:
        axes.set_aspect("equal", adjustable="box")
        axes.tick_params(labelsize="small")
        for part in self._parts(self.system.target):
            axes.plot(*part.T, **_GHOST)
        for rail in self._rail():
            axes.plot(*rail.T, "|-", color="0.3", markersize=14, zorder=0)

    def _parts(self, x: Array) -> list[Array]:
        """Remembered, as each frame asks for its whole trail."""
        if len(self._known_parts) > 10 * self.system.steps:
            self._known_parts.clear()
        key = x.tobytes()
        if key not in self._known_parts:
            self._known_parts[key] = self._machine.parts(x, self.system.parameters)
        return self._known_parts[key]

    def _rail(self) -> list[Array]:
        i = self._machine.rail
        if i is None or not self.system.bounds_stated[i].all():
            return []
        return [np.column_stack([self.system.bounds[i], [0, 0]])]


def scenes_of(system: System) -> list[Scene]:
    """The most telling first."""
    if (machine := machine_of(system)) is not None:
        return [Drawing(system, machine), PhasePlane(system, machine.phase)]
    if system.n > MOST_NAMED_STATES:
        return [FieldProfile(system)]
    return [PhasePlane(system) if system.n > 1 else AgainstTime(system)]


class Panel:
    """A scene on its axes. Only `lines` change from one frame to the next."""

    def __init__(self, axes: Axes, scene: Scene, states: Array, colour: str = "C0") -> None:
        self.axes, self._scene = axes, scene
        self._view = scene.frame(axes, states)
        styles: list[dict[str, Any]] = [
            {"color": colour} | stroke.style for stroke in scene.strokes(states[:1])
        ]
        self.lines = [axes.plot([], [], scalex=False, scaley=False, **s)[0] for s in styles]

    def holds(self, trail: Array) -> bool:
        points = self._scene.places(trail)
        return bool(((points >= self._view[:, 0]) & (points <= self._view[:, 1])).all())

    def show(self, trail: Array) -> None:
        for line, stroke in zip(self.lines, self._scene.strokes(trail), strict=True):
            line.set_data(*stroke.points.T)


def _trail_and_dot(system: System, points: Array) -> list[Stroke]:
    return [
        Stroke(points, {"marker": "." if system.discrete else ""}),
        Stroke(points[-1:], {"marker": "o", "color": "C3", "markersize": 9}),
    ]
