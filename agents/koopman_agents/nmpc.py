"""Nonlinear model predictive control on the true equations, with LQR's terminal cost."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopman_gym.errors import DesignError
from koopman_gym.evaluation.agent import Agent
from koopman_gym.evaluation.guesses import pushed_guesses
from koopman_gym.simulation.shooting import Plan, Shooting
from koopman_gym.simulation.symbolic import SymbolicModel, local_regulator
from koopman_gym.systems.values import Array, check_whole_numbers, whole_number

MAX_SIZE = 20_000_000  # In horizon x (states + inputs)^3

_FIRST_HORIZON, _LONGEST_HORIZON, _LONG_ENOUGH = 30, 240, 0.01
_TRIALS = 8
_TRIAL_STREAM = np.random.SeedSequence(0, spawn_key=(7,))  # No integer seed gives this one.
_WARM = {
    "ipopt.warm_start_init_point": "yes",
    "ipopt.mu_init": 1e-7,
    "ipopt.warm_start_bound_push": 1e-8,
    "ipopt.warm_start_mult_bound_push": 1e-9,
}


class NMPC(Agent):
    """Options: `horizon`, in steps; `max_iterations` of a solve. Attributes: `failed_solves`.

    By default the horizon doubles until doubling it no longer changes the planned cost.
    A solve starts from the last plan, and from three fresh guesses if that fails. If both fail, the
    agent follows its last good plan, and LQR once that runs out.
    """

    def __init__(
        self, env: object, *, horizon: int | None = None, max_iterations: int = 200
    ) -> None:
        super().__init__(env)
        system = self.system
        if system.m == 0:
            raise DesignError("The system has no input, so there is nothing to plan.")
        longest = MAX_SIZE // (system.n + system.m) ** 3
        usual = min(system.steps, _FIRST_HORIZON)
        self.horizon = usual if horizon is None else whole_number(horizon, "horizon", most=10_000)
        if self.horizon > longest:
            raise DesignError(
                f"{system.n} states over {self.horizon} steps are too many to solve at every step. "
                "Use a shorter horizon, or try koopman-mpc, kooc or lqr."
            )
        model = system.derived(SymbolicModel)
        step = model.step(model.substeps())
        self._gain, terminal = system.derived(local_regulator)
        options = {
            "ipopt.tol": 1e-6,
            "ipopt.max_iter": whole_number(max_iterations, "max_iterations"),
        }

        @functools.cache
        def cold(steps: int) -> Shooting:
            return Shooting(
                system, step, steps, options | {"ipopt.mu_strategy": "adaptive"}, terminal
            )

        starts = system.sample_starts(np.random.default_rng(_TRIAL_STREAM), _TRIALS)
        while horizon is None and 2 * self.horizon <= min(system.steps, longest, _LONGEST_HORIZON):
            short, long = (
                [self._from_scratch(cold(h), x, h) for x in starts]
                for h in (self.horizon, 2 * self.horizon)
            )
            pairs = [
                (a.cost if a.solved else np.inf, b.cost)
                for a, b in zip(short, long, strict=True)
                if b.solved
            ]
            if sum(abs(a - b) for a, b in pairs) <= _LONG_ENOUGH * sum(b for _, b in pairs):
                break
            self.horizon *= 2
        self._cold, self._over_horizon = cold(self.horizon), system.with_steps(self.horizon)
        self._warm = Shooting(system, step, self.horizon, options | _WARM, terminal)
        self.failed_solves = 0
        self.reset()

    @staticmethod
    def check_options(options: Mapping[str, Any]) -> None:
        check_whole_numbers(options, horizon=(1, 10_000), max_iterations=(1, 100_000))

    def reset(self) -> None:
        self._plan: Plan | None = None
        self._age = 0

    def act(self, observation: ArrayLike) -> Array:
        system, x = self.system, self._state(observation)
        self._age += 1
        if (plan := self._solve(x)) is not None:
            self._plan, self._age = plan, 0
        else:
            self.failed_solves += 1
        if self._plan is not None and self._age < self.horizon:
            action = self._plan.inputs[self._age]
        else:
            action = system.holding_input - self._gain @ (x - system.target)
        return np.asarray(np.clip(action, *system.limits.T))

    def details(self) -> dict[str, Any]:
        return {"horizon": self.horizon, "failed_solves": self.failed_solves}

    def _solve(self, x: Array) -> Plan | None:
        last = self._plan
        if last is not None:
            shifted = np.minimum(np.arange(self.horizon) + self._age, self.horizon - 1)
            states = np.vstack([x, last.states[1:][shifted]])
            if (plan := self._warm.solve(states, last.inputs[shifted], last.multipliers)).solved:
                return plan
        plans = [self._from_scratch(self._cold, x, self.horizon)]
        plans += [self._cold.solve(*guess) for guess in pushed_guesses(self._over_horizon, x)[:2]]
        return min(
            (plan for plan in plans if plan.solved), key=lambda plan: plan.cost, default=None
        )

    def _from_scratch(self, problem: Shooting, x: Array, steps: int) -> Plan:
        line = np.linspace(x, self.system.target, steps + 1)
        return problem.solve(line, np.tile(self.system.holding_input, (steps, 1)))
