"""Runs an agent from many starts, by the quickest path that it allows. All give the same costs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopman_gym.agent.interface import FeedbackAgent
from koopman_gym.evaluation.policy import Policy
from koopman_gym.evaluation.route import Route
from koopman_gym.evaluation.wrapped import takes_wrapped_batches, wrapped_episodes
from koopman_gym.progress import Advance
from koopman_gym.simulation.compiled import CompiledRollout, CompiledStepper
from koopman_gym.simulation.crashes import NO_CRASH, crossed_sides
from koopman_gym.simulation.layout import OUTCOME
from koopman_gym.simulation.stepper import State, Stepper
from koopman_gym.simulation.trajectory import Trajectory, simulate
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask

COMPILE_FROM_STEPS = 200_000  # Fewer steps than this are done before numba would have compiled.

_BATCH = 4096
_COMPILED_BATCH = 65_536
_WRAPPED_BATCH = 128  # Each of these episodes has its own wrappers, and keeps its trajectory.

Outcomes = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Rollouts:
    outcomes: Outcomes
    trajectories: tuple[Trajectory, ...]


def roll_out(
    route: Route, policy: Policy, starts: Array, seed: int, keep: int, advance: Advance
) -> Rollouts:
    """Run every start, and keep the trajectories of the first `keep`."""
    system = route.stack.system
    outcomes, trajectories = np.zeros(len(starts), OUTCOME), []

    def record(index: int, episode: Trajectory) -> None:
        ending = crossed_sides(system, episode.states[-1:])[0] if episode.diverged else NO_CRASH
        limited = _at_limit(system, episode.inputs).sum()
        outcomes[index] = episode.cost, ending, len(episode.costs), limited
        if index < keep:
            trajectories.append(episode)

    def run_alone(index: int) -> None:
        record(index, one_episode(route, policy, starts[index], seed + index))

    if route.needs_environments:
        batch = _WRAPPED_BATCH if takes_wrapped_batches(route, policy, starts) else 1
        for first in range(0, len(starts), batch):
            chosen = starts[first : first + batch]
            seeds = range(seed + first, seed + first + len(chosen))
            for index, episode in enumerate(wrapped_episodes(route, policy, chosen, seeds), first):
                record(index, episode)
            advance(len(chosen))
        return Rollouts(outcomes, tuple(trajectories))

    keep = min(keep, len(starts))
    run_many, batch = _batch_runner(route, policy, starts[keep:])
    alone = len(starts) if run_many is None else keep
    for index in range(alone):
        run_alone(index)
        advance(1)
    for first in range(alone, len(starts), batch):
        assert run_many is not None
        part = outcomes[first : first + batch] = run_many(starts[first : first + batch])
        for row in np.flatnonzero(np.isnan(part["cost"])):
            run_alone(first + int(row))
        advance(len(part))
    return Rollouts(outcomes, tuple(trajectories))


def one_episode(route: Route, policy: Policy, start: Array, seed: int) -> Trajectory:
    if route.needs_environments:
        return wrapped_episodes(route, policy, start[None], [seed])[0]
    return _episode(route, policy, start)


def _batch_runner(
    route: Route, policy: Policy, starts: Array
) -> tuple[Callable[[Array], Outcomes] | None, int]:
    """A function that runs many starts at once, if the agent allows one, and how many it takes."""
    system = route.stack.system
    compiled = len(starts) * system.steps >= COMPILE_FROM_STEPS
    if compiled and not route.layers and _is_plain_law(policy.agent, system):
        return CompiledRollout(system, policy.agent.law).run, _COMPILED_BATCH
    observations = [route.observe(start.copy()) for start in starts[: system.n + system.m + 2]]
    if len(starts) > 1 and policy.takes_batches(observations, (system.m,)):
        return lambda part: _in_lockstep(route, policy, part, compiled), _BATCH
    return None, _BATCH


def _is_plain_law(agent: Any, system: System) -> bool:
    """Whether the agent's law, clipped to this system's limits, is all that the agent does."""
    return (
        isinstance(agent, FeedbackAgent)
        and type(agent).act is FeedbackAgent.act
        and agent.system.n == system.n
        and np.array_equal(agent.system.limits, system.limits)
    )


def _episode(route: Route, policy: Policy, start: Array) -> Trajectory:
    system = route.stack.system

    def control(_: int, state: State) -> Sequence[float]:
        action = policy.action(route.observe(np.array(state)), (system.m,))
        inputs: list[float] = route.inputs(action).tolist()
        return inputs

    policy.reset()
    return simulate(system, start, control)


def _in_lockstep(route: Route, policy: Policy, starts: Array, compiled: bool) -> Outcomes:
    """One call to the agent a step. Finished rows stay in the batch, for recurrent agents."""
    system = route.stack.system
    states, outcomes = starts.copy(), np.zeros(len(starts), OUTCOME)
    outcomes["ending"] = NO_CRASH
    step = system.derived(CompiledStepper).step if compiled else system.derived(Stepper).step_rows
    running = np.arange(len(starts))
    policy.reset()
    for _ in range(system.steps):
        answers = policy.actions(route.observe(states.copy()), len(states), (system.m,))
        actions = route.inputs(answers)[running]
        reached, costs, crashed = step(states[running], actions)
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
