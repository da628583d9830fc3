"""Whether a user's model carries a memory from one episode into the next.

After the score it is shown the first episode's observations again. If it answers otherwise, it
either remembers or draws random numbers, and a test for autocorrelation tells which.
"""

import copy
from typing import Any

import numpy as np

from koopman_gym.adapters.nested import arrays_in, flat
from koopman_gym.errors import AgentError
from koopman_gym.evaluation.policy import replayed
from koopman_gym.simulation.policy import Policy
from koopman_gym.values import Array

_MOST_BYTES = 20_000_000  # Of the observations that are kept
_SAME = 1e-4  # Of an input's largest value. A warm-started solver differs by less.
# Which of two observations each of many one-step episodes has. No shorter part of it repeats.
_PATTERN = (0, 0, 0, 1, 0, 1, 1, 1, 1, 0, 0, 1)
_REPEATS = 8
_RARELY = 0.25  # Of the steps. Random actions that are more common show in the repeats.
_CORRELATED = 0.6  # Six standard errors of the autocorrelation of so many random answers


class WatchedPolicy:
    """The same policy, with a record of its first episode."""

    def __init__(self, policy: Policy) -> None:
        self._policy, self._episodes, self._bytes = policy, 0, 0
        self._observations: list[Any] = []
        self._actions: list[Array] = []

    def first_memory(self) -> Any:
        self._episodes += 1
        return self._policy.first_memory()

    def step(self, memory: Any, observation: Any) -> tuple[Any, Any]:
        if self._episodes > 1 or self._bytes > _MOST_BYTES:
            return self._policy.step(memory, observation)
        self._observations.append(copy.deepcopy(observation))
        self._bytes += sum(array.nbytes for array in arrays_in(observation))
        memory, action = self._policy.step(memory, observation)
        self._actions.append(flat(action))
        return memory, action

    def keeps_memory(self) -> bool:
        if self._episodes < 2:
            return False
        try:
            return _remembers(self._policy, self._observations, np.array(self._actions))
        except AgentError:  # It answered these observations before.
            return True


def _remembers(policy: Policy, observations: list[Any], actions: Array) -> bool:
    tolerance = _SAME * np.abs(actions).max(axis=0)
    changes = np.abs([flat(action) for action in replayed(policy, observations)] - actions)
    differs = (changes > tolerance).any(axis=1)
    if not differs.any():
        return False
    most = int(np.argmax(changes.sum(axis=1)))
    residuals, is_settled = _repeated_answers(policy, (observations[most], observations[-1]))
    if is_settled and (differs[:2].all() or differs.mean() > _RARELY):
        return True  # A clock has run out, or an integral has wound up to a limit.
    lags = range(1, len(_PATTERN) + 1)
    covariance = max(abs(np.vdot(residuals[lag:], residuals[:-lag])) for lag in lags)
    varies = (np.abs(residuals) > tolerance).any()
    return bool(varies and covariance > _CORRELATED * np.vdot(residuals, residuals))


def _repeated_answers(policy: Policy, observations: tuple[Any, Any]) -> tuple[Array, bool]:
    """The first actions of many episodes, less the mean for their observation; and whether the
    later half of them repeat. Random actions would be independent of one another."""
    shown = np.tile(_PATTERN, _REPEATS)
    answers = np.array([flat(next(replayed(policy, [observations[i]]))) for i in shown])
    means = np.array([answers[shown == i].mean(axis=0) for i in (0, 1)])
    later = answers.reshape(_REPEATS, -1)[_REPEATS // 2 :]
    return answers - means[shown], bool((later == later[0]).all())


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
