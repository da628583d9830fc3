"""Whether a user's model carries a memory from one episode into the next.

After the score it is shown the first episode's observations again. If it answers otherwise, it
either remembers or draws random numbers, and a test for autocorrelation tells which.
"""

from typing import Any

import numpy as np

from koopman_gym.adapters.nested import arrays_in, copied, flat
from koopman_gym.errors import AgentError
from koopman_gym.evaluation.policy import replayed
from koopman_gym.simulation.policy import Policy
from koopman_gym.values import Array

_MOST_BYTES = 20_000_000  # Of the observations that are kept
_SAME = 1e-4  # Of an input's largest value. A warm-started solver differs by less.
# Which of two observations each of many one-step episodes has. No shorter part of it repeats.
_PATTERN = (0, 0, 0, 1, 0, 1, 1, 1, 1, 0, 0, 1)
_REPEATS = (8, 64)  # A short test clears most random policies, and a long one the unlucky rest.
_RARELY = 0.25  # Of the steps. Random actions that are more common show in the repeats.
_CORRELATED = 0.6  # Six standard errors of the autocorrelation of the short test's random answers


class WatchedPolicy:
    """The same policy, with a record of its first episode."""

    def __init__(self, policy: Policy) -> None:
        self._policy, self._episodes = policy, 0
        self._room = 1  # Steps to keep, which the size of the first observation decides
        self._observations: list[Any] = []
        self._actions: list[Any] = []

    def first_memory(self) -> Any:
        self._episodes += 1
        return self._policy.first_memory()

    def step(self, memory: Any, observation: Any) -> tuple[Any, Any]:
        if self._episodes > 1 or len(self._actions) >= self._room:
            return self._policy.step(memory, observation)
        if not self._actions:
            self._room = _MOST_BYTES // sum(array.nbytes for array in arrays_in(observation))
        self._observations.append(copied(observation))
        memory, action = self._policy.step(memory, observation)
        self._actions.append(copied(action))
        return memory, action

    def keeps_memory(self) -> bool:
        if self._episodes < 2:
            return False
        try:
            return _remembers(self._policy, self._observations, self._actions)
        except AgentError:  # It answered these observations before.
            return True


def _remembers(policy: Policy, observations: list[Any], first_actions: list[Any]) -> bool:
    actions = np.array([flat(action) for action in first_actions])
    tolerance = _SAME * np.abs(actions).max(axis=0)
    changes = np.abs([flat(action) for action in replayed(policy, observations)] - actions)
    differs = (changes > tolerance).any(axis=1)
    if not differs.any():
        return False
    is_changed_for_good = differs[:2].all() or differs.mean() > _RARELY
    pair = observations[int(np.argmax(changes.sum(axis=1)))], observations[-1]
    for repeats in _REPEATS:
        shown = np.tile(_PATTERN, repeats)
        answers = np.array([flat(next(replayed(policy, [pair[i]]))) for i in shown])
        later = answers.reshape(repeats, -1)[repeats // 2 :]
        # As when a clock has run out, or an integral has wound up to a limit
        is_settled = is_changed_for_good and (later == later[0]).all()
        if not (is_settled or _are_correlated(answers, shown, tolerance)):
            return False
    return True


def _are_correlated(answers: Array, shown: Any, tolerance: Array) -> bool:
    """Less the mean for their observation, random actions would be independent of one another."""
    means = np.array([answers[shown == i].mean(axis=0) for i in (0, 1)])
    residuals = answers - means[shown]
    lags = range(1, len(_PATTERN) + 1)
    covariance = max(abs(np.vdot(residuals[lag:], residuals[:-lag])) for lag in lags)
    varies = (np.abs(residuals) > tolerance).any()
    return bool(varies and covariance > _CORRELATED * np.vdot(residuals, residuals))


def how_to_reset(agent: object) -> str:
    if callable(getattr(type(agent), "predict", None)):
        remedy = "Clear it in a `reset` method, or in `predict` where `episode_start` is True."
    else:
        remedy = (
            "Clear it in `reset`, which is called before each episode: a method, or for a "
            "function an attribute, as in `policy.reset = lambda: memory.fill(0)`."
        )
    return (
        "It keeps a memory from one episode to the next, so each cost depends on the episodes "
        f"before it. {remedy}"
    )
