"""Which of an episode's signals get a panel, and what marks each has."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import sympy

from koopman_gym.rendering.scenes import MOST_NAMED_STATES
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_MOST_OF_A_KIND = 12


class Signal(NamedTuple):
    """`values` gives a number for each step, or None. `ends` are its bounds or limits, NaN where it
    has none, and `target` is NaN likewise. `sensor` is the index of a reading of it."""

    kind: Literal["state", "term", "reading", "input"]
    name: str
    values: Callable[[Trajectory], Array | None]
    target: float = math.nan
    ends: tuple[float, float] = (math.nan, math.nan)
    is_angle: bool = False
    sensor: int | None = None


class Selection(NamedTuple):
    """States that are too many for a panel each are the `field`. The rest of the `omitted` signals
    are too many as well."""

    signals: list[Signal]
    field: list[int]
    omitted: int


def selection(system: System) -> Selection:
    """A state that is weighted, bounded or read has a panel. Others have one if there is room, but
    not those that only delay another signal."""
    sensors = system.sensors
    read = {i: j for j, i in enumerate(sensors.shown) if i is not None and sensors.declared}
    is_weighted = system.Q.any(axis=0) | system.Qf.any(axis=0)
    is_needed = is_weighted | system.bounds_stated.any(axis=1) | np.isin(range(system.n), [*read])
    states = [i for i in range(system.n) if is_needed[i] or not is_delay(system, i)]
    if len(states) > MOST_NAMED_STATES >= is_needed.sum() > 0:
        states = np.flatnonzero(is_needed).tolist()
    field = states if len(states) > MOST_NAMED_STATES else []
    others = [j for j in range(len(sensors.names)) if sensors.declared and j not in read.values()]
    kinds = [
        [_state(system, i, read.get(i)) for i in states if not field],
        [_term(system, j) for j, term in enumerate(system.terms.values()) if term.weight],
        [_reading(system, j) for j in others],
        [_input(system, j) for j in range(system.m)],
    ]
    signals = [signal for kind in kinds for signal in kind[:_MOST_OF_A_KIND]]
    return Selection(signals, field, sum(map(len, kinds)) - len(signals))


def is_delay(system: System, i: int) -> bool:
    """Whether a map's state only keeps the last value of another signal, or its last change."""
    if not system.discrete:
        return False
    if system.observer is not None:
        kept = len(system.observer.noise) + len(system.observer.hidden)
        return i >= kept and system.states[i] not in system.observer.disturbances
    following = system.expressions[i]
    return isinstance(following, sympy.Symbol) and following != system.state_symbols[i]


def _state(system: System, i: int, sensor: int | None) -> Signal:
    low, high = np.where(system.bounds_stated[i], system.bounds[i], math.nan).tolist()
    target = math.nan if system.references[i] else system.target.item(i)
    name, is_angle = system.states[i], bool(system.angle[i])
    return Signal(
        "state", name, lambda one: one.states[:, i], target, (low, high), is_angle, sensor
    )


def _term(system: System, j: int) -> Signal:
    name, term = [*system.terms.items()][j]

    def errors(episode: Trajectory) -> Array:
        weighted = system.term_errors(episode.states[:-1, : system.n], episode.inputs)
        return weighted[:, j] / math.sqrt(term.weight)

    return Signal("term", name, errors, 0.0)


def _reading(system: System, j: int) -> Signal:
    at_target = system.sensors.read(system.target).item(j)
    return Signal("reading", system.readings[j], lambda _: None, at_target, sensor=j)


def _input(system: System, j: int) -> Signal:
    low, high = system.limits[j].tolist()
    holding = system.holding_input.item(j)
    return Signal("input", system.inputs[j], lambda one: one.inputs[:, j], holding, (low, high))
