"""One agent's episodes through one stack of layers, by the quickest path that it allows."""

from functools import cached_property
from typing import Any

import numpy as np

from koopman_gym.adapters.models import blame, may_take_batches
from koopman_gym.adapters.wrappers.episodes import first_observation, wrapped_episodes
from koopman_gym.adapters.wrappers.stack import Stack
from koopman_gym.agent.interface import Agent, law_on, overrides
from koopman_gym.errors import InputError
from koopman_gym.evaluation.leftover_memory import WatchedPolicy, how_to_reset
from koopman_gym.evaluation.policy import (
    ScoredAgent,
    ScoredPolicy,
    seconds_per_action,
    takes_batches,
)
from koopman_gym.progress import Advance
from koopman_gym.simulation.kicks import keys_of, scored_seeds
from koopman_gym.simulation.layout import OUTCOME
from koopman_gym.simulation.outcomes import outcome_of
from koopman_gym.simulation.policy import Policy
from koopman_gym.simulation.rollout import Rollouts, roll_out
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.values import Array

_SAMPLES = 4  # Observations on which an agent is tried and timed


class Run:
    """The episodes of a score with these starts and this seed."""

    def __init__(
        self,
        stack: Stack,
        scored: ScoredAgent,
        starts: Array,
        seed: int,
        is_one_of_many: bool = False,
    ) -> None:
        self._is_one_of_many = is_one_of_many
        self._stack, self._scored, self._starts, self._seed = stack, scored, starts, seed
        self._system = stack.system
        self._single = ScoredPolicy(scored, stack.action_shape)
        self._watched: WatchedPolicy | None = None

    def episodes(self, keep: int, advance: Advance) -> Rollouts:
        """From every start, with the trajectories of the first `keep`."""
        batched = self._batched_policy()
        policy: Policy = batched or self._single
        if not _clears_its_memory(self._scored.agent):
            policy = self._watched = WatchedPolicy(policy)
        return self._roll_out(policy, batched is not None, range(len(self._starts)), keep, advance)

    def episode(self, index: int) -> Trajectory:
        indices = range(index, index + 1)
        return self._roll_out(self._single, False, indices, 1, lambda _: None).trajectories[0]

    def action_seconds(self) -> float:
        return seconds_per_action(self._single, [] if self._single.calls else self._samples)

    def doubts(self) -> list[str]:
        """Of the `episodes` that were run. The agent is called for about one more."""
        keeps_memory = self._watched is not None and self._watched.keeps_memory()
        return [how_to_reset(self._scored.agent)] if keeps_memory else []

    @cached_property
    def _samples(self) -> list[Any]:
        """From states on the way to the target, which differ even if all starts are the same."""
        starts = self._starts[np.arange(_SAMPLES) % len(self._starts)]
        shares = np.linspace(0, 0.5, _SAMPLES)[:, None]
        states = starts + shares * (self._system.target - starts)
        return [first_observation(self._stack, state) for state in states]

    def _batched_policy(self) -> ScoredPolicy | None:
        """If the agent says that it takes batches, or is a model that is seen to."""
        agent, stack = self._scored.agent, self._stack
        if stack.is_borrowed or len(self._starts) == 1:
            return None
        policy = ScoredPolicy(self._scored, stack.action_shape, batched=True)
        declared = getattr(agent, "batched", None)
        if declared is None and may_take_batches(agent):
            return policy if takes_batches(self._single, policy, self._samples) else None
        return policy if declared else None

    def _roll_out(
        self, policy: Policy, batched: bool, indices: range, keep: int, advance: Advance
    ) -> Rollouts:
        stack, system, name = self._stack, self._system, self._scored.name
        first, starts = indices.start, self._starts[indices.start : indices.stop]
        if stack.needs_environments:
            outcomes, kept = np.zeros(len(starts), OUTCOME), []
            episodes = wrapped_episodes(stack, policy, name, starts, self._seed, first, batched)
            for row, episode in enumerate(episodes):
                outcomes[row] = outcome_of(system, episode)
                if row < keep:
                    kept.append(episode)
                advance(1)
            return Rollouts(outcomes, tuple(kept))
        keys = keys_of(scored_seeds(self._seed, indices.stop)[first:])
        law = None if stack.layers else law_on(self._scored.agent, system)
        try:
            acting = law or _OnStates(stack, policy, batched)
            return roll_out(
                system,
                acting,
                starts,
                keys,
                keep=keep,
                batched=batched,
                advance=advance,
                is_one_of_many=self._is_one_of_many,
            )
        except InputError as error:  # An action that is not finite
            raise blame(name, error) from error


def _clears_its_memory(agent: object) -> bool:
    """Whether it is an Agent that says how: by a policy, or by a `reset` of its own."""
    return isinstance(agent, Agent) and (overrides(agent, "reset") or not agent._does_more())


class _OnStates:
    """A policy with the stack's conversions around it, so that it needs no environment."""

    def __init__(self, stack: Stack, policy: Policy, batched: bool) -> None:
        self._stack, self._policy, self._batched = stack, policy, batched

    def first_memory(self) -> Any:
        return self._policy.first_memory()

    def step(self, memory: Any, states: Any) -> tuple[Any, Any]:
        memory, actions = self._policy.step(memory, self._stack.observe(np.array(states)))
        inputs = self._stack.inputs(actions)
        return memory, inputs if self._batched else inputs.tolist()
