"""Runs an agent from many starts, by the quickest path that it allows. All give the same costs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopman_gym.evaluation.agent import FeedbackAgent
from koopman_gym.evaluation.policy import Policy
from koopman_gym.evaluation.progress import Advance
from koopman_gym.evaluation.wrapped import needs_stepping, wrapped_episode
from koopman_gym.simulation.compiled import UNRESOLVED, CompiledRollout, CompiledStepper
from koopman_gym.simulation.stepper import State, Stepper
from koopman_gym.simulation.trajectory import Trajectory, simulate
from koopman_gym.systems.system import System
from koopman_gym.systems.values import Array, Mask

COMPILE_FROM_STEPS = 200_000  # Fewer steps than this are done before numba would have compiled.

_BATCH, _COMPILED_BATCH = 4096, 65_536


@dataclass(frozen=True, eq=False)
class Rollouts:
    """`totals` has a row an episode: cost, diverged, steps, and steps with an input at a limit."""

    totals: Array
    trajectories: tuple[Trajectory, ...]


def roll_out(
    env: Any, system: System, policy: Policy, starts: Array, seed: int, keep: int, advance: Advance
) -> Rollouts:
    """Run every start, and keep the trajectories of the first `keep`."""
    stepped = needs_stepping(env)
    totals, trajectories = np.empty((len(starts), 4)), []

    def run_alone(index: int) -> None:
        if stepped:
            episode = wrapped_episode(env, system, policy, starts[index], seed + index)
        else:
            episode = _episode(system, policy, starts[index])
        limited = _at_limit(system, episode.inputs).sum()
        totals[index] = episode.cost, episode.diverged, len(episode.costs), limited
        if index < keep:
            trajectories.append(episode)

    keep = min(keep, len(starts))
    compiled = (len(starts) - keep) * system.steps >= COMPILE_FROM_STEPS
    run_many: Callable[[Array], Array] | None = None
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
        part = totals[first : first + batch] = run_many(starts[first : first + batch])
        for row in np.flatnonzero((part[:, 1] == UNRESOLVED) | np.isnan(part[:, 3])):
            run_alone(first + int(row))
        advance(len(part))
    return Rollouts(totals, tuple(trajectories))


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


def _in_lockstep(system: System, policy: Policy, starts: Array, compiled: bool) -> Array:
    """One call to the agent a step. Finished rows stay in the batch, for recurrent agents."""
    states, totals = starts.copy(), np.zeros((len(starts), 4))
    step = system.derived(CompiledStepper).step if compiled else system.derived(Stepper).step_rows
    running = np.arange(len(starts))
    policy.reset()
    for _ in range(system.steps):
        actions = policy.actions(states.copy(), system.m)[running]
        reached, costs, crashed = step(states[running], actions)
        totals[running] += np.column_stack(
            [costs, crashed, np.ones(len(running)), _at_limit(system, actions)]
        )
        states[running] = reached
        running = running[~crashed]
        if not len(running):
            break
    return totals


def _at_limit(system: System, inputs: Array) -> Mask:
    low, high = system.limits.T
    return np.asarray(((inputs <= low) | (inputs >= high)).any(axis=1))
