"""Episodes whose trajectories are not kept, only their outcomes; see `layout.OUTCOME`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopman_gym.simulation.compiled import CompiledStepper
from koopman_gym.simulation.crashes import NO_CRASH, crossed_sides
from koopman_gym.simulation.kicks import Keys, counter_at
from koopman_gym.simulation.layout import OUTCOME
from koopman_gym.simulation.stepper import Stepper
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask

COMPILE_FROM_STEPS = 200_000  # Fewer steps than this are done before numba would have compiled.

Outcomes = NDArray[Any]


def outcome_of(system: System, episode: Trajectory) -> tuple[float, int, int, int]:
    ending = crossed_sides(system, episode.states[-1:])[0] if episode.diverged else NO_CRASH
    return episode.cost, ending, len(episode.costs), _at_limit(system, episode.inputs).sum()


def in_lockstep(
    system: System,
    starts: Array,
    control: Callable[[int, Array], Array],
    keys: Keys | None,
    first_step: int = 0,
    *,
    compiled: bool,
) -> Outcomes:
    """One call of `control(step, states)` a step. Finished rows stay in, for recurrent agents."""
    states, outcomes = starts.copy(), np.zeros(len(starts), OUTCOME)
    outcomes["ending"] = NO_CRASH
    advance = (
        system.derived(CompiledStepper).step if compiled else system.derived(Stepper).step_rows
    )
    running = np.arange(len(starts))
    for step in range(first_step, system.steps):
        actions = control(step, states.copy())[running]
        counters = None if keys is None else counter_at(system, keys[running], step)
        reached, costs, crashed = advance(states[running], actions, counters)
        outcomes["cost"][running] += costs
        outcomes["steps"][running] += 1
        outcomes["steps_at_limit"][running] += _at_limit(system, actions)
        if crashed.any():
            outcomes["ending"][running[crashed]] = crossed_sides(system, reached[crashed])
        states[running] = reached
        running = running[~crashed]
        if not len(running):
            break
    outcomes["cost"][running] += system.terminal_costs(states[running])
    return outcomes


def _at_limit(system: System, inputs: Array) -> Mask:
    low, high = system.limits.T
    return np.asarray(((inputs <= low) | (inputs >= high)).any(axis=1))
