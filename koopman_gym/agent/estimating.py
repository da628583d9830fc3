"""A model-based agent on a plant that does not show its state: it acts on an estimate."""

import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from koopman_gym.agent.c_function import CLaw
from koopman_gym.agent.folder import write_law
from koopman_gym.agent.interface import Agent, law_on, policy_of
from koopman_gym.errors import DesignError
from koopman_gym.estimation.compiled import MOST_OPERATIONS, CompiledFilter
from koopman_gym.estimation.detectability import blind_spot
from koopman_gym.estimation.estimator import (
    EstimatingLaw,
    EstimatingPolicy,
    Estimator,
    estimated_names,
    estimator_of,
    taken_readings,
    uses_observer,
)
from koopman_gym.estimation.kalman import UNSCENTED
from koopman_gym.estimation.mixture import MixtureFilter, wide_states
from koopman_gym.estimation.model import FilterModel
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.simulation.policy import Policy
from koopman_gym.systems.informed import informed_system, with_parameters_as_loads
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_MOST_IN_C = 500_000  # Operations, and so lines


class EstimatingAgent(Agent):
    """`act` takes the readings. `agent` acts on the mean of a Kalman filter, and its attributes
    show through.

    Attributes:
        estimated: The names of the entries of `estimate`: the states, then the drawn parameters or
            the loads.
    """

    def __init__(self, system: System, agent: Agent, adapt: bool = True) -> None:
        super().__init__(system)
        self.agent, self.adapt, self.estimated = agent, adapt, estimated_names(system)
        self._readings, self._estimator = taken_readings(system), self._new_estimator()
        self.caveats = agent.caveats
        if not uses_observer(system):
            self.caveats += tuple(filter(None, [blind_spot(system)]))
        self._kept_policy = self._new_policy()
        at_target = dict(zip(system.readings, system.sensors.read(system.target), strict=True))
        memory, readings = self._belief, np.array([at_target[name] for name in self._readings])
        for _ in range(2):  # It compiles now, and not in its first actions.
            memory = self._estimator.step(memory, system.holding_input, readings)

    @property
    def estimate(self) -> Array:
        """The filter's mean after the last `act`; before any, what it expects of a start."""
        return np.array(self._estimator.mean(self._belief))

    @property
    def deviation(self) -> Array:
        """The standard deviation of each entry of `estimate`."""
        return np.asarray(np.linalg.norm(self._estimator.root(self._belief), axis=0))

    def details(self) -> dict[str, Any]:
        facts = self.agent.details() | {
            "estimator": "It acts on an unscented Kalman filter's mean."
        }
        return facts | {"adapt": self.adapt} if self.system.vary else facts

    def save(self, folder: str | os.PathLike[str]) -> None:
        agent = self.agent
        estimator = {"adapt": self.adapt, "system": self.system.file_content()}
        law, details = agent._whole_law(), agent.details()
        later = {"estimator": estimator}
        write_law(Path(folder), agent.system, law, details, agent.caveats, later)

    @property
    def _policy(self) -> EstimatingPolicy:
        """An agent with a memory in its attributes is copied for each row of a batch."""
        return self._new_policy() if self.agent._does_more() else self._kept_policy

    def _new_policy(self) -> EstimatingPolicy:
        agent = self.agent
        cautious = None if agent._does_more() else agent._cautious_policy()
        policy = cautious or _unclipped(agent)
        return EstimatingPolicy(
            self.system, self._estimator, policy, agent.system.n, bool(cautious)
        )

    def _new_estimator(self) -> Estimator:
        return estimator_of(self.system, self.adapt)

    def _c_law(self) -> CLaw:
        law, system, doubts = self.agent._whole_law(), self.system, list[str]()
        estimator: Any = self._estimator
        if not uses_observer(system):
            estimator = CompiledFilter(FilterModel(system, UNSCENTED, self.adapt), is_alone=True)
            doubts = _one_gaussian(system)
        if estimator.operations > _MOST_IN_C:
            raise DesignError(
                f"The estimator would take about {estimator.operations:,} lines of C; the limit is "
                f"{_MOST_IN_C:,}. Use a model with fewer states, delays or drawn parameters."
            )
        whole = EstimatingLaw.of(self._policy, estimator, law)
        return CLaw(system, whole, self._readings, self._c_notes(), doubts)

    @property
    def _belief(self) -> Any:
        (memory,) = self._agent_memory or (None,)
        return self._estimator.first_memory() if memory is None else memory.belief

    def _stated_policy(self) -> Policy:
        return self._policy

    def _scored_law(self) -> FeedbackLaw | None:
        return self._law_with_filter

    @cached_property
    def _law_with_filter(self) -> FeedbackLaw | None:
        law = law_on(self.agent, self.agent.system)
        estimator: Any = self._estimator
        if (
            not law
            or isinstance(estimator, MixtureFilter)
            or estimator.operations > MOST_OPERATIONS
        ):
            return None
        return EstimatingLaw.of(self._policy, estimator, law)

    def __getattr__(self, name: str) -> Any:
        if name == "agent":  # It is being unpickled.
            raise AttributeError(name)
        return getattr(self.agent, name)

    def __str__(self) -> str:
        return str(self.agent)

    def __reduce__(self) -> tuple[Any, ...]:
        """Machine code cannot be pickled, so the estimator is made again."""
        kept = {"_agent_memory", "_agent_state", "_agent_from_training_id", "caveats"}
        state = {name: value for name, value in vars(self).items() if name in kept}
        return type(self), (self.system, self.agent, self.adapt), state


class _BareLaw(NamedTuple):
    agent: Any

    def first_memory(self) -> Any:
        return self.agent.law.first_memory()

    def step(self, memory: Any, state: Array) -> Any:
        return self.agent.law.step(memory, state.tolist())


def _unclipped(agent: Agent) -> Policy:
    """A load shifts the limits, so a law is clipped only once that is added."""
    return _BareLaw(agent) if law_on(agent, agent.system) else policy_of(agent)


def _one_gaussian(system: System) -> list[str]:
    if not (wide := [system.states[i] for i in system.derived(wide_states)]):
        return []
    return [
        f"The C filter is one Gaussian, where Python's cuts the wide start of {', '.join(wide)} "
        "into cells, so it may lock on to a wrong state. Narrow that start, or add a sensor."
    ]


def through_estimator(
    design: Callable[[System], Agent], system: System, takes_parameters: bool, adapt: bool
) -> EstimatingAgent:
    """The agent is designed as if it saw the state and, if it `takes_parameters`, the draws."""
    if uses_observer(system):
        if system.readings != (taken := taken_readings(system)):
            raise DesignError(
                f"The observer of {system.name} takes the readings ({', '.join(taken)}), but its "
                f"sensors give ({', '.join(system.readings)}). Give it those, in that order."
            )
        return EstimatingAgent(system, design(system.nominal), adapt)
    adapts = bool(system.vary) and adapt
    if adapts and takes_parameters:
        return EstimatingAgent(system, _on_parameters(design, system), adapt)
    agent = design(system.nominal)
    if adapts:
        agent.caveats += (
            f"It acts on the estimated state, but is designed for the nominal "
            f"{', '.join(system.vary)}. nmpc plans with their estimates.",
        )
    return EstimatingAgent(system, agent, adapt)


def _on_parameters(design: Callable[[System], Agent], system: System) -> Agent:
    """A product of a parameter and a state may rule out a design that the nominal plant has."""
    try:
        return design(informed_system(system))
    except DesignError:
        return design(with_parameters_as_loads(system))
