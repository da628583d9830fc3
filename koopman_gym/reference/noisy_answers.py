"""The oracle's answers under noise: the exact formula, or means over episodes of the reference."""

from collections.abc import Callable

import numpy as np

from koopman_gym.optimum.exact.riccati import ExactOptimum
from koopman_gym.reference.answers import Answers, warn
from koopman_gym.reference.choice import RARELY, TRIALS, best_controller, is_clear
from koopman_gym.reference.controller import RICCATI
from koopman_gym.simulation.compiled import CompiledStepper
from koopman_gym.simulation.crashes import NO_CRASH
from koopman_gym.simulation.kicks import Keys, counter_at, unscored_keys
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.simulation.stepper import Stepper
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask

# Episodes behind one answer, for a law and for replanning
_FOR_A_VALUE = (16_384, 32)
_FOR_AN_ADVANTAGE = (1024, 8)  # Both sides get the same kicks, so few are needed.
_ROWS = 1 << 18  # Episodes at a time
_PRECISE = 0.01  # A larger standard error, as a share of the value, is worth a warning.


class UnderNoise(Answers):
    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._controller = system.derived(best_controller)
        self._exact = system.derived(ExactOptimum) if self._controller.name == RICCATI else None

    @property
    def law(self) -> FeedbackLaw | None:
        return self._controller.law

    @property
    def reference(self) -> str:
        return self._controller.name

    @property
    def is_exact(self) -> bool:
        return self._exact is not None

    def values(self, states: Array, step: int) -> Array:
        if step == self.system.steps:
            return self.system.terminal_costs(states)
        values, holds = self._formula(states, step)
        values[~holds] = self._sampled_values(states[~holds], step)
        return values

    def expected_cost(self, start: Array) -> float:
        """`values` of one start, which is tried in episodes before the formula is trusted."""
        if self._exact is not None:
            keys = unscored_keys("reference kicks", TRIALS)
            share = (~is_clear(self._controller.outcomes(np.tile(start, (TRIALS, 1)), keys))).mean()
            if share > RARELY:
                return float(self._sampled_values(start[None], 0)[0])
            if share:
                warn(
                    f"The exact law meets a limit in {share:.0%} of episodes from here. This cost "
                    "ignores the limits, and so is a lower bound."
                )
            return float(self._exact.costs(start[None])[0][0])
        return float(self.values(start[None], 0)[0])

    def actions(self, states: Array, step: int) -> Array:
        if self._exact is not None:
            actions = self._exact.inputs(step, states)
        else:
            actions = np.array([self._controller.action(step, x) for x in states.tolist()])
        return np.asarray(np.clip(actions, *self.system.limits.T))

    def advantages(self, states: Array, inputs: Array, step: int) -> Array:
        advantages, holds = self._formula(states, step)
        if self._exact is not None and holds.any():
            holds &= ~self.system.derived(Stepper).step_rows(states, inputs)[2]
            advantages = self._exact.excess(states, inputs, step)

        def differences(rows: Array, keys: Keys) -> Array:
            x, u = np.hsplit(rows, [self.system.n])
            return self._costs_after(x, u, keys, step) - self._costs(x, keys, step)

        rest = np.hstack([states, inputs])[~holds]
        advantages[~holds] = self._means(differences, rest, _FOR_AN_ADVANTAGE)[0]
        return advantages

    def _formula(self, states: Array, step: int) -> tuple[Array, Mask]:
        """The exact values, and where the expected trajectory keeps clear of the limits."""
        if self._exact is None:
            return np.empty(len(states)), np.zeros(len(states), dtype=bool)
        return self._exact.costs(states, step)

    def _sampled_values(self, states: Array, step: int) -> Array:
        if len(states) and self._exact is not None:
            warn(
                f"The exact law meets a limit from {len(states)} of these states. Their values are "
                "its mean costs when it is clipped, so a better policy may exist."
            )
        values, errors = self._means(
            lambda x, keys: self._costs(x, keys, step), states, _FOR_A_VALUE
        )
        if (errors > _PRECISE * values).any():
            warn(
                "The expected cost is a mean over episodes, with a standard error of up to "
                f"{(errors / values).max():.1%}."
            )
        return values

    def _costs(self, states: Array, keys: Keys, step: int) -> Array:
        if step == self.system.steps:
            return self.system.terminal_costs(states)
        outcomes = self._controller.outcomes(states, keys, step)
        if (outcomes["ending"] != NO_CRASH).any():
            warn(
                f"The reference, {self._controller.name}, crashes in some episodes from here, and "
                "the charge for that is in the answer."
            )
        return np.asarray(outcomes["cost"])

    def _costs_after(self, states: Array, inputs: Array, keys: Keys, step: int) -> Array:
        """Of episodes that begin with these inputs."""
        system = self.system
        counters = counter_at(system, keys, step)
        reached, costs, crashed = system.derived(CompiledStepper).step(states, inputs, counters)
        if not crashed.all():
            costs[~crashed] += self._costs(reached[~crashed], keys[~crashed], step + 1)
        return costs

    def _means(
        self, sample: Callable[[Array, Keys], Array], rows: Array, counts: tuple[int, int]
    ) -> tuple[Array, Array]:
        """Each row's mean of `sample`, and its standard error. Every row gets the same kicks."""
        count = counts[self.law is None]
        keys, batch = unscored_keys("expected cost", count), max(1, _ROWS // count)
        means, errors = np.empty(len(rows)), np.empty(len(rows))
        for first in range(0, len(rows), batch):
            chosen = slice(first, first + batch)
            repeated = rows[chosen].repeat(count, axis=0)
            samples = sample(repeated, np.tile(keys, len(rows[chosen]))).reshape(-1, count)
            means[chosen] = samples.mean(axis=1)
            errors[chosen] = samples.std(axis=1, ddof=1) / np.sqrt(count)
        return means, errors
