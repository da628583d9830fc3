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
from koopman_gym.estimation.observed import ObserverEstimator
from koopman_gym.simulation.episode import clipped
from koopman_gym.simulation.law import FeedbackLaw, with_memory
from koopman_gym.simulation.policy import Estimate, Policy
from koopman_gym.systems.system import System
from koopman_gym.values import Array

Numbers = Sequence[Number]


class Estimator(Protocol):
    """As with a Policy, whoever drives it keeps its memory.

    Its variables are the states, and then the drawn parameters or the loads.
    """

    def first_memory(self) -> Any: ...

    def step(self, memory: Any, action: Array, readings: Array) -> Any:
        """Given the `action` since the last readings. Before the first, any will do."""

    def mean(self, memory: Any) -> Array: ...

    def root(self, memory: Any) -> Array:
        """Its rows' outer products sum to the covariance."""


class TracedEstimator(Estimator, Protocol):
    """Its memory is an array that begins with the mean. It ends with a mark, which after a step is
    1, or NaN if that step cannot be trusted. `operations` is about the length of its Program."""

    operations: int

    def traced_step(self, memory: Numbers, action: Numbers, readings: Numbers) -> list[Number]: ...


def uses_observer(system: System) -> bool:
    """Whether its observer is its estimator. Under other sensors or draws, it may not fit."""
    observer = system.observer
    return observer is not None and (observer.holds_target or not system.is_hidden)


def taken_readings(system: System) -> tuple[str, ...]:
    """Those that its estimator takes."""
    if system.observer and uses_observer(system):
        return system.observer.readings(system.states)
    return system.readings


def estimated_names(system: System) -> tuple[str, ...]:
    extra = system.observer.loads if system.observer and uses_observer(system) else system.vary
    return (*system.states, *extra)


def estimator_of(system: System, adapt: bool = True) -> Estimator:
    """Unless it is to `adapt`, it holds the parameters at their nominal values."""
    has_parameters = len(estimated_names(system)) > system.n
    return system.derived(_adapting if adapt or not has_parameters else _holding)


def new_estimator(system: System, points: SigmaPoints, adapt: bool) -> Estimator:
    if uses_observer(system):
        return ObserverEstimator(system.nominal, adapt)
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

    It is given their mean; or if it `takes_estimate`, a whole Estimate.
    """

    system: System
    estimator: Estimator
    policy: Policy
    size: int
    takes_estimate: bool = False

    def first_memory(self) -> EstimatingMemory:
        first = self.policy.first_memory(), self.estimator.first_memory()
        return EstimatingMemory(*first, self.system.holding_input)

    def step(self, memory: EstimatingMemory, readings: Array) -> tuple[EstimatingMemory, Array]:
        belief = self.estimator.step(memory.belief, memory.action, np.asarray(readings, float))
        state, offset = self.framed(self.estimator.mean(belief))
        root = self._root(belief) if self.takes_estimate else None
        own, action = self.acted(memory.policy, state, root, np.asarray(offset, float))
        return EstimatingMemory(own, belief, action), action.copy()

    def acted(self, memory: Any, state: Array, root: Any, offset: Any = 0.0) -> tuple[Any, Array]:
        """A step of `policy`, with `offset` added to its action."""
        given: Any = np.array(state, dtype=float)
        limits = self.system.limits.T
        if self.takes_estimate:
            given = Estimate(given, root, (limits - offset).T)
        memory, action = self.policy.step(memory, given)
        action = np.array(action, dtype=np.float64).reshape(self.system.m) + offset
        return memory, np.minimum(np.maximum(action, limits[0]), limits[1])

    def framed(self, mean: Array) -> tuple[Array, Array]:
        """The state that `policy` is given, and what is added to its action."""
        if isinstance(self.estimator, ObserverEstimator):
            return self.estimator.framed(mean)
        return mean[: self.size], np.zeros(self.system.m)

    def _root(self, belief: Any) -> Array:
        root = self.estimator.root(belief)
        if isinstance(self.estimator, ObserverEstimator):
            return self.estimator.framed_root(root)
        return root[:, : self.size]


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimatingLaw(FeedbackLaw):
    """An EstimatingPolicy for the compiled rollout and for C. In Python it is that `policy` itself.

    Its Program's action is NaN after a step that the filter does not trust, and the rollout then
    runs that episode again in Python.
    """

    policy: EstimatingPolicy

    @classmethod
    def of(
        cls, policy: EstimatingPolicy, estimator: TracedEstimator, law: FeedbackLaw
    ) -> "EstimatingLaw":
        """`law` is all that acts behind the estimator."""
        system, program = policy.system, with_memory(law.program)
        first = estimator.first_memory().tolist()
        held, own = len(first), len(first) + system.m

        def step(x: Numbers, step: Numbers, table: Numbers, memory: Numbers) -> dict[str, Numbers]:
            belief = estimator.traced_step(memory[:held], memory[held:own], x)
            state, offset = policy.framed(np.array(estimator.mean(belief), dtype=object))
            given = {"x": list(state), "step": step, "table": table, "memory": memory[own:]}
            results = traced.run(program, given)
            action = clipped(system, list((results["action"] + offset.astype(object)) * belief[-1]))
            return {"action": action, "next_memory": [*belief, *action, *results["next_memory"]]}

        memory = (*first, *system.holding_input.tolist(), *law.memory)
        sizes = {"x": len(taken_readings(system)), "table": len(law.table), "memory": len(memory)}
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
