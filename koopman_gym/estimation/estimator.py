"""The estimator of a System's state and drawn parameters, and a policy that acts through it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from koopman_gym.compiler import traced
from koopman_gym.compiler.traced import Number
from koopman_gym.estimation.compiled import CompiledFilter, can_compile
from koopman_gym.estimation.kalman import UNSCENTED, SigmaPoints
from koopman_gym.estimation.mixture import MixtureFilter, wide_states
from koopman_gym.estimation.model import FilterModel
from koopman_gym.simulation.law import FeedbackLaw, with_memory
from koopman_gym.simulation.policy import Policy
from koopman_gym.systems.system import System
from koopman_gym.values import Array

Numbers = Sequence[Number]


class Estimator(Protocol):
    """As with a Policy, whoever drives it keeps its memory.

    Its variables are the states, and then the drawn parameters.
    """

    def first_memory(self) -> Any: ...

    def step(self, memory: Any, action: Array, readings: Array) -> Any:
        """Given the `action` since the last readings. Before the first, any will do."""

    def mean(self, memory: Any) -> Array: ...

    def root(self, memory: Any) -> Array:
        """Its rows' outer products sum to the covariance."""


def estimator_of(system: System, adapt: bool = True) -> Estimator:
    """Unless it is to `adapt`, it holds the parameters at their nominal values."""
    return system.derived(_adapting if adapt or not system.vary else _holding)


def new_estimator(system: System, points: SigmaPoints, adapt: bool) -> Estimator:
    model = FilterModel(system, points, adapt)
    is_one_gaussian = not system.derived(wide_states)
    return CompiledFilter(model) if is_one_gaussian and can_compile(model) else MixtureFilter(model)


def _adapting(system: System) -> Estimator:
    return new_estimator(system, UNSCENTED, adapt=True)


def _holding(system: System) -> Estimator:
    return new_estimator(system, UNSCENTED, adapt=False)


class EstimatingMemory(NamedTuple):
    policy: Any
    belief: Any
    action: Array  # The last


@dataclass(frozen=True, eq=False)
class EstimatingPolicy:
    """A policy of the readings: `policy`, on the first `size` variables of the estimate.

    It is given their mean; or if it `takes_root`, their mean and their root.
    """

    system: System
    estimator: Estimator
    policy: Policy
    size: int
    takes_root: bool = False

    def first_memory(self) -> EstimatingMemory:
        first = self.policy.first_memory(), self.estimator.first_memory()
        return EstimatingMemory(*first, self.system.holding_input)

    def step(self, memory: EstimatingMemory, readings: Array) -> tuple[EstimatingMemory, Array]:
        belief = self.estimator.step(memory.belief, memory.action, readings)
        estimate: Any = self.estimator.mean(belief)[: self.size].copy()
        if self.takes_root:
            estimate = (estimate, self.estimator.root(belief)[:, : self.size])
        own, action = self.policy.step(memory.policy, estimate)
        action = np.array(action, dtype=np.float64).reshape(self.system.m)
        return EstimatingMemory(own, belief, action), action.copy()


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimatingLaw(FeedbackLaw):
    """An EstimatingPolicy for the compiled rollout. In Python it is that `policy` itself.

    Its Program's action is NaN after a step that the filter does not trust, and the rollout then
    runs that episode again in Python.
    """

    policy: EstimatingPolicy

    @classmethod
    def of(cls, policy: EstimatingPolicy, law: FeedbackLaw) -> "EstimatingLaw | None":
        """`law` is all that acts behind the estimator. None if that does not compile."""
        estimator, system = policy.estimator, policy.system
        if not isinstance(estimator, CompiledFilter):
            return None
        program, first = with_memory(law.program), estimator.first_memory().tolist()
        held, own = len(first), len(first) + system.m

        def step(x: Numbers, step: Numbers, table: Numbers, memory: Numbers) -> dict[str, Numbers]:
            belief = estimator.traced_step(memory[:held], memory[held:own], x)
            given = {"x": belief, "step": step, "table": table, "memory": memory[own:]}
            results = traced.run(program, given)
            action = [value * belief[-1] for value in results["action"]]
            return {"action": action, "next_memory": [*belief, *action, *results["next_memory"]]}

        memory = (*first, *system.holding_input.tolist(), *law.memory)
        sizes = {"x": len(system.readings), "table": len(law.table), "memory": len(memory)}
        return cls(traced.trace(step, step=1, **sizes), law.table, memory, policy=policy)

    def first_memory(self, step: int = 0) -> Any:
        return self.policy.first_memory()

    def step(self, memory: Any, observation: Sequence[float]) -> tuple[Any, tuple[float, ...]]:
        memory, action = self.policy.step(memory, np.array(observation))
        return memory, tuple(action.tolist())


def estimates_along(
    system: System, readings: Array, inputs: Array, adapt: bool
) -> tuple[Array, Array]:
    """The means and deviations (k + 1, n + q) in an episode with readings (k + 1, p) and inputs."""
    estimator = estimator_of(system, adapt)
    memory = estimator.first_memory()
    means, deviations = [], []
    for action, reading in zip([system.holding_input, *inputs], readings, strict=True):
        memory = estimator.step(memory, action, reading)
        means.append(estimator.mean(memory))
        deviations.append(np.linalg.norm(estimator.root(memory), axis=0))
    return np.array(means), np.array(deviations)
