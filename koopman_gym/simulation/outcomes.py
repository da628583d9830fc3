"""What is kept of an episode without its trajectory; see `layout.OUTCOME`."""

from typing import Any

from numpy.typing import NDArray

from koopman_gym.simulation.crashes import NO_CRASH, crossed_sides
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.systems.system import System

Outcomes = NDArray[Any]


def outcome_of(system: System, episode: Trajectory) -> tuple[float, int, int, int]:
    ending = crossed_sides(system, episode.states[-1:])[0] if episode.diverged else NO_CRASH
    low, high = system.limits.T
    at_limit = ((episode.inputs <= low) | (episode.inputs >= high)).any(axis=1)
    return episode.cost, ending, len(episode.costs), at_limit.sum()
