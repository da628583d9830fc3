"""Where along an episode its regret is lost."""

import warnings
from collections.abc import Mapping

import numpy as np

from koopman_gym.reference.answers import Answers
from koopman_gym.reference.oracle import answers_for
from koopman_gym.simulation.kicks import key_of, scored_seeds
from koopman_gym.simulation.stepper import Stepper
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.systems.informed import informed_system
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_SOLVES = 24  # Along an episode whose values are numerical. More lie early, where most is lost.
_EXACT_VALUES = 80


def first_episode_regrets(
    system: System, episodes: Mapping[str, Trajectory], seed: int
) -> dict[str, tuple[Array, Array]]:
    """For each agent's first episode in a score: steps, and the regret if the optimum took over.

    With an exact optimum under noise it is the expected regret, and else that under these kicks.
    The optimum that takes over knows the true state and parameters.
    """
    answers, key = answers_for(informed_system(system)), key_of(scored_seeds(seed, 1)[0])
    drawn = np.array(system.derived(Stepper).drawn(key))
    return {
        name: _regret_so_far(answers, episode._informed(drawn), key)
        for name, episode in episodes.items()
    }


def _regret_so_far(answers: Answers, episode: Trajectory, key: int) -> tuple[Array, Array]:
    last = len(episode.costs) - episode.diverged  # The crash cost would flatten the rest.
    shares = np.linspace(0, 1, _EXACT_VALUES if answers.is_exact else _SOLVES) ** 2
    steps = np.unique(np.rint(shares * last))
    with warnings.catch_warnings(action="ignore"):  # A value that is not found leaves a gap.
        return steps, answers.regrets(episode, steps.astype(int).tolist(), key)
