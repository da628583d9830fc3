"""Runs an agent from many starts, by the quickest path that it allows. All give the same costs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopman_gym.agent.interface import FeedbackAgent
from koopman_gym.evaluation.policy import Policy
from koopman_gym.evaluation.wrapped import needs_stepping, wrapped_episode
from koopman_gym.progress import Advance
from koopman_gym.simulation.compiled import CompiledRollout, CompiledStepper
from koopman_gym.simulation.crashes import NO_CRASH, crossed_sides
from koopman_gym.simulation.layout import OUTCOME
from koopman_gym.simulation.stepper import State, Stepper
from koopman_gym.simulation.trajectory import Trajectory, simulate
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask

COMPILE_FROM_STEPS = 200_000  # Fewer steps than this are done before numba would have compiled.

_BATCH, _COMPILED_BATCH = 4096, 65_536

Outcomes = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Rollouts:
    outcomes: Outcomes
    trajectories: tuple[Trajectory, ...]


def roll_out(
    env: Any, system: System, policy: Policy, starts: Array, seed: int, keep: int, advance: Advance
) -> Rollouts:
    """Run every start, and keep the trajectories of the first `keep`."""
    stepped = needs_stepping(env)
    outcomes, trajectories = np.zeros(len(starts), OUTCOME), []

    def run_alone(index: int) -> None:
        episode = one_episode(env, system, policy, starts[index], seed + index)
        ending = crossed_sides(system, episode.states[-1:])[0] if episode.diverged else NO_CRASH
        limited = _at_limit(system, episode.inputs).sum()
        outcomes[index] = episode.cost, ending, len(episode.costs), limited
        if index < keep:
            trajectories.append(episode)

    keep = min(keep, len(starts))
    compiled = (len(starts) - keep) * system.steps >= COMPILE_FROM_STEPS
    run_many: Callable[[Array], Outcomes] | None = None
    batch = _BATCH
    if not stepped and compiled and _is_plain_law(policy.agent, system):
        run_many, batch = CompiledRollout(system, policy.agent.law).run, _COMPILED_BATCH
    elif not stepped and len(starts) > keep + 1 and policy.takes_batches(system, starts):
        run_many = lambda part: _in_lockstep(system, policy, part, compiled)  # noqa: E731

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


def one_episode(env: Any, system: System, policy: Policy, start: Array, seed: int) -> Trajectory:
    if needs_stepping(env):
        return wrapped_episode(env, system, policy, start, seed)
    return _episode(system, policy, start)


def _is_plain_law(agent: Any, system: System) -> bool:
    """Whether the agent's law, clipped to this system's limits, is all that the agent does."""
    return (
        isinstance(agent, FeedbackAgent)
        and type(agent).act is FeedbackAgent.act
        and agent.system.n == system.n
        and np.array_equal(agent.system.limits, system.limits)
    )


def _episode(system: System, policy: Policy, start: Array) -> Trajectory:
    batched = getattr(policy.agent, "batched", False)

    def control(_: int, state: State) -> Sequence[float]:
        observation = np.array([state] if batched else state)
        action: list[float] = policy.actions(observation, system.m).ravel().tolist()
        return action

    policy.reset()
    return simulate(system, start, control)


def _in_lockstep(system: System, policy: Policy, starts: Array, compiled: bool) -> Outcomes:
    """One call to the agent a step. Finished rows stay in the batch, for recurrent agents."""
    states, outcomes = starts.copy(), np.zeros(len(starts), OUTCOME)
    outcomes["ending"] = NO_CRASH
    step = system.derived(CompiledStepper).step if compiled else system.derived(Stepper).step_rows
    running = np.arange(len(starts))
    policy.reset()
    for _ in range(system.steps):
        actions = policy.actions(states.copy(), system.m)[running]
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
    return outcomes


def _at_limit(system: System, inputs: Array) -> Mask:
    low, high = system.limits.T
    return np.asarray(((inputs <= low) | (inputs >= high)).any(axis=1))
