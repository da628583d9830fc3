"""The oracle's answers under noise: the exact formula, or means over episodes of the reference."""

from collections.abc import Callable

import numpy as np

from koopman_gym.optimum.exact.riccati import ExactOptimum, weight_ahead
from koopman_gym.optimum.receding_horizon import Memory
from koopman_gym.reference.answers import Answers, warn
from koopman_gym.reference.choice import RARELY, TRIALS, best_controller, is_clear
from koopman_gym.reference.controller import EXACT_LAWS, REPLANNING, RICCATI, Controller
from koopman_gym.simulation.compiled import CompiledStepper
from koopman_gym.simulation.crashes import NO_CRASH
from koopman_gym.simulation.kicks import Keys, unscored_keys
from koopman_gym.simulation.policy import Policy
from koopman_gym.simulation.stepper import Stepper
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask

# Episodes behind one answer. Both sides of an advantage get the same kicks, so it needs fewer.
_VALUE_EPISODES, _ADVANTAGE_EPISODES = 16_384, 1024
_REPLANNED_VALUE_EPISODES, _REPLANNED_ADVANTAGE_EPISODES = 32, 8
_ROWS = 1 << 18  # Episodes at a time
_PRECISE = 0.01  # A larger standard error, as a share of the value, is worth a warning.


class UnderNoise(Answers):
    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._controller = system.derived(best_controller)
        self._exact = system.derived(ExactOptimum) if self._controller.name == RICCATI else None
        self._memory = Memory()  # Of replanning, so that a walk along an episode has warm starts
        self.reference = self._controller.name

    @property
    def policy(self) -> Policy:
        return self._controller.policy()

    @property
    def is_exact(self) -> bool:
        return self._exact is not None

    def optimal_cost(self, start: Array) -> float:
        if (exact := self._exact) is None:
            return float(_sampled_values(self._controller, start[None], 0)[0])
        return exact_or_sampled(self._controller, start, lambda x: exact.costs(x[None])[0].item())

    def actions(self, states: Array, step: int) -> Array:
        if self._exact is not None:
            actions = self._exact.inputs(step, states)
        elif (law := self._controller.law) is not None:
            actions = np.array([law.function(x, step) for x in states.tolist()])
        else:
            actions = np.empty((len(states), self.system.m))
            for row, x in enumerate(states):
                memory = self._memory.at(step)
                self._memory, actions[row] = self._controller.replanning.step(memory, x)
        return np.asarray(np.clip(actions, *self.system.limits.T))

    def advantages(self, states: Array, inputs: Array, step: int) -> Array:
        advantages, holds = self._formula(states, step)
        if self._exact is not None and holds.any():
            holds &= ~self.system.derived(Stepper).step_rows(states, inputs)[2]
            advantages = self._exact.excess(states, inputs, step)

        def differences(rows: Array, keys: Keys) -> Array:
            x, u = np.hsplit(rows, [self.system.n])
            return self._costs_after(x, u, keys, step) - _costs(self._controller, x, keys, step)

        count = _REPLANNED_ADVANTAGE_EPISODES if self._replans else _ADVANTAGE_EPISODES
        advantages[~holds], _ = _means(differences, np.hstack([states, inputs])[~holds], count)
        return advantages

    def regrets(self, episode: Trajectory, steps: list[int], key: int) -> Array:
        """Where the optimum is exact, the expected regret."""
        if self._exact is None:
            return super().regrets(episode, steps, key)
        states, inputs = episode.states[:, None], episode.inputs[:, None]
        lost = [self.advantages(states[k], inputs[k], k)[0] for k in range(steps[-1])]
        return np.asarray(np.cumsum([0.0, *lost])[steps])

    @property
    def _replans(self) -> bool:
        return self._controller.name == REPLANNING

    def _values(self, states: Array, step: int) -> Array:
        values, holds = self._formula(states, step)
        values[~holds] = _sampled_values(self._controller, states[~holds], step)
        return values

    def _cost_to_go(self, x: Array, step: int, key: int) -> float:
        rest = self._controller.episode(x, key, step)
        return np.nan if rest.diverged else rest.cost

    def _formula(self, states: Array, step: int) -> tuple[Array, Mask]:
        """The exact values, and where the expected trajectory keeps clear of the limits."""
        if self._exact is None:
            return np.empty(len(states)), np.zeros(len(states), dtype=bool)
        return self._exact.costs(states, step)

    def _costs_after(self, states: Array, inputs: Array, keys: Keys, step: int) -> Array:
        """Of episodes that begin with these inputs."""
        stepper = self.system.derived(CompiledStepper)
        reached, costs, crashed = stepper.step(states, inputs, keys, step)
        if not crashed.all():
            ahead = _costs(self._controller, reached[~crashed], keys[~crashed], step + 1)
            costs[~crashed] += weight_ahead(self.system, step) * ahead
        return costs


def exact_or_sampled(
    controller: Controller, start: Array, formula: Callable[[Array], float]
) -> float:
    """An exact law's expected cost. Its `formula` is tried in episodes before it is trusted."""
    keys = unscored_keys("reference kicks", TRIALS)
    share = (~is_clear(controller.outcomes(np.tile(start, (TRIALS, 1)), keys))).mean()
    if share > RARELY:
        return float(_sampled_values(controller, start[None], 0)[0])
    if share:
        warn(
            f"The exact law meets a limit in {share:.0%} of episodes from here. This cost ignores "
            "the limits, and so is a lower bound."
        )
    return formula(start)


def _sampled_values(controller: Controller, states: Array, step: int) -> Array:
    if len(states) and controller.name in EXACT_LAWS:
        warn(
            f"The exact law meets a limit from {len(states)} of these states. Their values are "
            "its mean costs when it is clipped, so a better policy may exist."
        )
    count = _REPLANNED_VALUE_EPISODES if controller.name == REPLANNING else _VALUE_EPISODES
    values, errors = _means(lambda x, keys: _costs(controller, x, keys, step), states, count)
    if (errors > _PRECISE * values).any():
        warn(
            "The expected cost is a mean over episodes, with a standard error of up to "
            f"{(errors / values).max():.1%}."
        )
    return values


def _costs(controller: Controller, states: Array, keys: Keys, step: int) -> Array:
    if step == controller.system.steps:
        return controller.system.terminal_costs(states)
    outcomes = controller.outcomes(states, keys, step)
    if (outcomes["ending"] != NO_CRASH).any():
        warn(
            f"The reference, {controller.name}, crashes in some episodes from here, and the crash "
            "cost is in the answer."
        )
    return np.asarray(outcomes["cost"])


def _means(sample: Callable[[Array, Keys], Array], rows: Array, count: int) -> tuple[Array, Array]:
    """Each row's mean over `count` samples, and its standard error. All rows get the same kicks."""
    keys, batch = unscored_keys("expected cost", count), max(1, _ROWS // count)
    means, errors = np.empty(len(rows)), np.empty(len(rows))
    for first in range(0, len(rows), batch):
        chosen = slice(first, first + batch)
        repeated = rows[chosen].repeat(count, axis=0)
        samples = sample(repeated, np.tile(keys, len(rows[chosen]))).reshape(-1, count)
        means[chosen] = samples.mean(axis=1)
        errors[chosen] = samples.std(axis=1, ddof=1) / np.sqrt(count)
    return means, errors
