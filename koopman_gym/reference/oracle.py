"""The optimal cost, and the optimal value, action and advantage at any state and step."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopman_gym.errors import InputError, brief
from koopman_gym.optimum.exact.sensed import SensedOptimum
from koopman_gym.reference.answers import Answers, warn
from koopman_gym.reference.hidden import (
    chosen_parameters,
    hides_something,
    sensed_controller,
    why_informed,
)
from koopman_gym.reference.noiseless_answers import WithoutNoise
from koopman_gym.reference.noisy_answers import UnderNoise, exact_or_sampled
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.systems.fields import listed
from koopman_gym.systems.informed import informed_states, informed_system
from koopman_gym.systems.lookup import system_of
from koopman_gym.systems.system import System
from koopman_gym.values import Array, finite_array, number, whole_number


def optimal_cost(
    env: object, x0: ArrayLike, *, parameters: Mapping[str, float] | None = None
) -> float:
    """The least cost of one episode from `x0`, at the environment's dt, horizon and limits.

    `env` is an environment, its id or a System. Under noise this is the expected cost of the best
    causal policy. With sensors it is that of the best policy that has only the readings, where that
    is known; else it is informed, and warns so. `parameters` are the episode's draws.
    Raises SolverError if no optimum is found, and warns if it is in doubt.
    """
    system = system_of(env)
    start, drawn = system.check_start(x0), chosen_parameters(system, parameters)
    if (reason := why_informed(system)) is not None:
        warn(
            "This optimum is informed: it knows the true state and parameters, so no agent may be "
            f"able to reach it. The best policy with the readings is not known, as {reason}."
        )
    elif hides_something(system):
        formula = system.derived(SensedOptimum).cost
        return exact_or_sampled(sensed_controller(system), start, formula)
    return answers_for(informed_system(system)).optimal_cost(np.append(start, drawn))


def oracle(
    env: object, gamma: float = 1.0, *, parameters: Mapping[str, float] | None = None
) -> "Oracle":
    """The optimal policy and its value, for an environment, its id or a System.

    It takes the true state, not the readings, and knows an episode's drawn `parameters`.
    With `gamma`, each step's cost weighs that much of the one before, as in a discounted return.
    """
    system = system_of(env)
    return Oracle(system, chosen_parameters(system, parameters), gamma)


def answers_for(system: System) -> Answers:
    return UnderNoise(system) if system.is_noisy else WithoutNoise(system)


class Oracle:
    """Everything is in the plant's units, and is a cost: the opposite of a reward.

    `x` is one state (n,) or a batch (k, n), and the answer has the same form. `step` counts from
    the episode's start; it is one number, or one for each state. Each thread needs its own Oracle.

    Attributes:
        informed: Whether it knows more than an agent, which has sensors or does not know the draws.
        parameters: The draws that it knows.
        gamma: The discount, which counts from the step that is asked about.
    """

    def __init__(self, system: System, drawn: Array | None = None, gamma: float = 1.0) -> None:
        self.gamma = number(gamma, "gamma")
        if not 0 < self.gamma <= 1:
            raise InputError(f"gamma must be above 0 and at most 1, such as 0.99; got {gamma}.")
        self.system, self.informed = system, hides_something(system)
        self._drawn = system.variation.nominal if drawn is None else drawn
        self.parameters = dict(zip(system.vary, self._drawn.tolist(), strict=True))
        self._answers = answers_for(informed_system(system)._discounted(self.gamma))

    @property
    def kind(self) -> str:
        """`informed` if it is; else `exact` or `numerical`, for episodes from the usual starts."""
        if self.informed:
            return "informed"
        return "exact" if self._answers.is_exact else "numerical"

    @property
    def law(self) -> FeedbackLaw | None:
        """`action` before clipping, as a law that compiles; None unless it is one everywhere,
        and the observation is the state."""
        policy = self._answers.policy
        return policy if isinstance(policy, FeedbackLaw) and not self.system.is_hidden else None

    def value(self, x: ArrayLike, step: ArrayLike = 0) -> Any:
        """The optimal cost to go, or its expectation. At the horizon that is the terminal cost."""
        return self._ask(self._answers.values, x, step, self.system.steps)

    def action(self, x: ArrayLike, step: ArrayLike = 0) -> Any:
        """The optimal input."""
        return self._ask(self._answers.actions, x, step, self.system.steps - 1)

    def advantage(self, x: ArrayLike, u: ArrayLike, step: ArrayLike = 0) -> Any:
        """What `u` costs over the best action. An episode's sum is its regret; under noise, on
        average."""
        return self._ask(self._answers.advantages, x, step, self.system.steps - 1, u)

    def q(self, x: ArrayLike, u: ArrayLike, step: ArrayLike = 0) -> Any:
        """The cost of `u` and then of the optimal policy: `value` plus `advantage`."""
        return self.advantage(x, u, step) + self.value(x, step)

    def _ask(
        self, question: Callable[..., Array], x: Any, step: Any, last: int, *inputs: Any
    ) -> Any:
        states = informed_states(self.system.check_starts(x, "x"), self._drawn)
        arguments = [states, *(self._checked_inputs(u, len(states)) for u in inputs)]
        if np.ndim(step) == 0:
            answers = question(*arguments, _checked_step(step, last))
        else:
            if np.shape(step) != (len(states),):
                raise InputError(
                    f"step must be one number or {len(states)}, one for each state; got "
                    f"{brief(step)}."
                )
            steps = np.array([_checked_step(entry, last) for entry in step])
            parts = [
                question(*(rows[steps == one] for rows in arguments), one)
                for one in np.unique(steps).tolist()
            ]
            answers = np.concatenate(parts)[np.argsort(np.argsort(steps, kind="stable"))]
        if np.ndim(x) == 2 or len(states) > 1:
            return answers
        return answers[0] if answers.ndim == 2 else float(answers[0])

    def _checked_inputs(self, u: object, count: int) -> Array:
        """(count, m), clipped as the environment clips them."""
        system, inputs = self.system, finite_array(u, "u")
        shapes: list[tuple[int, ...]] = [(count, system.m), (system.m,)]
        if system.m == 1:
            shapes += [(count,), ()]
        if inputs.shape not in shapes:
            raise InputError(
                f"u must have shape ({system.m},) or {shapes[0]}, one number for each of "
                f"({', '.join(system.inputs)}); got shape {inputs.shape}."
            )
        rows = inputs.reshape(-1, 1) if system.m == 1 else inputs
        return np.asarray(np.clip(np.broadcast_to(rows, shapes[0]), *system.limits.T))

    def __reduce__(self) -> tuple[Any, ...]:
        return Oracle, (self.system, self._drawn, self.gamma)

    def __repr__(self) -> str:
        source = f", from {reference}" if (reference := self._answers.reference) else ""
        knows = ", informed: it knows the true state" if self.informed else ""
        draws = f" and {listed(self.parameters)}" if self.parameters else ""
        discount = f" with gamma {self.gamma:g}" if self.gamma < 1 else ""
        return f"<Oracle of {self.system.name}{discount}{source}{knows}{draws}>"


def _checked_step(step: Any, last: int) -> int:
    if isinstance(step, int | np.integer) and not 0 <= step <= last:
        raise InputError(f"step {step} is outside the horizon. Give one from 0 to {last}.")
    return whole_number(step, "step", 0, last)
