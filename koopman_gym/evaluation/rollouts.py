"""Runs an agent from many starts, by the quickest path that it allows. All give the same costs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopman_gym.adapters.route import Route
from koopman_gym.agent.interface import FeedbackAgent
from koopman_gym.evaluation.policy import ScoredPolicy
from koopman_gym.evaluation.wrapped import takes_wrapped_batches, wrapped_episodes
from koopman_gym.progress import Advance
from koopman_gym.simulation.compiled import CompiledRollout
from koopman_gym.simulation.kicks import Keys, key_of, keys_of, scored_seeds
from koopman_gym.simulation.layout import OUTCOME
from koopman_gym.simulation.outcomes import COMPILE_FROM_STEPS, Outcomes, in_lockstep, outcome_of
from koopman_gym.simulation.stepper import State
from koopman_gym.simulation.trajectory import Trajectory, simulate
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_BATCH = 4096
_COMPILED_BATCH = 65_536
_WRAPPED_BATCH = 128  # Each of these episodes has its own wrappers, and keeps its trajectory.


@dataclass(frozen=True, eq=False)
class Rollouts:
    outcomes: Outcomes
    trajectories: tuple[Trajectory, ...]


def roll_out(
    route: Route, policy: ScoredPolicy, starts: Array, seed: int, keep: int, advance: Advance
) -> Rollouts:
    """Run every start, and keep the trajectories of the first `keep`."""
    system = route.stack.system
    outcomes, trajectories = np.zeros(len(starts), OUTCOME), []

    def record(index: int, episode: Trajectory) -> None:
        outcomes[index] = outcome_of(system, episode)
        if index < keep:
            trajectories.append(episode)

    def run_alone(index: int) -> None:
        record(index, one_episode(route, policy, starts[index], seed, index))

    if route.needs_environments:
        batch = _WRAPPED_BATCH if takes_wrapped_batches(route, policy, starts) else 1
        for first in range(0, len(starts), batch):
            chosen = starts[first : first + batch]
            episodes = wrapped_episodes(route, policy, chosen, seed, first)
            for index, episode in enumerate(episodes, first):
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
        chosen = starts[first : first + batch]
        keys = keys_of(scored_seeds(seed, first + len(chosen))[first:]) if system.is_noisy else None
        part = outcomes[first : first + batch] = run_many(chosen, keys)
        for row in np.flatnonzero(np.isnan(part["cost"])):
            run_alone(first + int(row))
        advance(len(part))
    return Rollouts(outcomes, tuple(trajectories))


def one_episode(
    route: Route, policy: ScoredPolicy, start: Array, seed: int, index: int
) -> Trajectory:
    """The episode that has this index in a score with this seed."""
    if route.needs_environments:
        return wrapped_episodes(route, policy, start[None], seed, index)[0]
    return _episode(route, policy, start, key_of(scored_seeds(seed, index + 1)[index]))


def _batch_runner(
    route: Route, policy: ScoredPolicy, starts: Array
) -> tuple[Callable[[Array, Keys | None], Outcomes] | None, int]:
    """A function that runs many starts at once, if the agent allows one, and how many it takes."""
    system = route.stack.system
    compiled = len(starts) * system.steps >= COMPILE_FROM_STEPS
    if compiled and not route.layers and _is_plain_law(policy.agent, system):
        return CompiledRollout(system, policy.agent.law).run, _COMPILED_BATCH
    observations = [route.observe(start.copy()) for start in starts[: system.n + system.m + 2]]
    if len(starts) > 1 and policy.takes_batches(observations, (system.m,)):
        return lambda part, keys: _in_lockstep(route, policy, part, keys, compiled), _BATCH
    return None, _BATCH


def _is_plain_law(agent: Any, system: System) -> bool:
    """Whether the agent's law, clipped to this system's limits, is all that the agent does."""
    return (
        isinstance(agent, FeedbackAgent)
        and type(agent).act is FeedbackAgent.act
        and agent.system.n == system.n
        and np.array_equal(agent.system.limits, system.limits)
    )


def _episode(route: Route, policy: ScoredPolicy, start: Array, key: int) -> Trajectory:
    system = route.stack.system

    def control(_: int, state: State) -> Sequence[float]:
        action = policy.action(route.observe(np.array(state)), (system.m,))
        inputs: list[float] = route.inputs(action).tolist()
        return inputs

    policy.reset()
    return simulate(system, start, control, key)


def _in_lockstep(
    route: Route, policy: ScoredPolicy, starts: Array, keys: Keys | None, compiled: bool
) -> Outcomes:
    system = route.stack.system

    def control(_: int, states: Array) -> Array:
        return route.inputs(policy.actions(route.observe(states), len(states), (system.m,)))

    policy.reset()
    return in_lockstep(system, starts, control, keys, compiled=compiled)
