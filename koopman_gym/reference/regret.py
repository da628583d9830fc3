"""Where along an episode its regret is lost."""

import warnings
from collections.abc import Mapping

import numpy as np

from koopman_gym.reference.choice import best_controller
from koopman_gym.reference.oracle import Oracle
from koopman_gym.simulation.kicks import key_of, scored_seeds
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_SOLVES = 24  # Along an episode whose values are numerical. More lie early, where most is lost.
_EXACT_VALUES = 80


def first_episode_regrets(
    system: System, episodes: Mapping[str, Trajectory], seed: int
) -> dict[str, tuple[Array, Array]]:
    """`regret_so_far` of each agent's first episode in a score with this seed."""
    oracle, key = Oracle(system), key_of(scored_seeds(seed, 1)[0]) if system.is_noisy else None
    return {name: regret_so_far(oracle, episode, key) for name, episode in episodes.items()}


def regret_so_far(oracle: Oracle, episode: Trajectory, key: int | None) -> tuple[Array, Array]:
    """Steps, and the regret if the optimum took over at each. `key` is that of the kicks.

    With an exact optimum under noise it is the expected regret, and else that under these kicks.
    """
    system, is_exact = oracle.system, oracle.kind == "exact"
    last = len(episode.costs) - episode.diverged  # The crash charge would flatten the rest.
    shares = np.linspace(0, 1, _EXACT_VALUES if is_exact else _SOLVES) ** 2
    steps = np.unique(np.rint(shares * last).astype(int))
    states, spent = episode.states[steps], np.cumsum([0, *episode.costs])[steps]
    with warnings.catch_warnings(action="ignore"):  # A value that is not found leaves a gap.
        if key is not None and is_exact:
            lost = oracle.advantage(episode.states[:-1], episode.inputs, range(len(episode.costs)))
            return steps.astype(float), np.cumsum([0, *lost])[steps]
        to_go, early = np.zeros(len(steps)), steps < system.steps
        if key is None:
            to_go[early] = oracle.value(states[early], steps[early])
        else:
            controller = system.derived(best_controller)
            for row in np.flatnonzero(early):
                rest = controller.episode(states[row], key, int(steps[row]))
                to_go[row] = np.nan if rest.diverged else rest.cost
    return steps.astype(float), spent + to_go - to_go[0]
