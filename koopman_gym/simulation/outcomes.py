"""What is kept of an episode without its trajectory; see `layout.OUTCOME`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopman_gym.simulation.crashes import NO_CRASH, crossed_sides
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask

Outcomes = NDArray[Any]


def outcome_of(system: System, episode: Trajectory) -> tuple[float, int, int, int]:
    ending = crossed_sides(system, episode.states[-1:])[0] if episode.diverged else NO_CRASH
    steps_at_limit = int(at_limit(system, episode.inputs).sum())
    return system._total(episode.costs), ending, len(episode.costs), steps_at_limit


def at_limit(system: System, inputs: Array) -> Mask:
    """For each row of inputs, whether any is at a limit or beyond."""
    low, high = system.limits.T
    return np.asarray(((inputs <= low) | (inputs >= high)).any(axis=1))
