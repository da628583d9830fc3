"""KOOC from experiments alone: explore, identify, close the subspace, design the gain."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np
import sympy

from koopman_agents.exploration import Experiment, explore
from koopman_agents.linear_feedback import LinearFeedback
from koopman_gym.envs.env import KoopmanEnv
from koopman_gym.errors import DesignError, InputError
from koopman_gym.identification.identify import identify
from koopman_gym.identification.sindy_model import SindyModel
from koopman_gym.koopman.gain import optimal_gain
from koopman_gym.koopman.linear_quadratic import LinearQuadratic
from koopman_gym.systems.codegen import ArrayFunction
from koopman_gym.systems.parser import parse
from koopman_gym.systems.values import Array, check_whole_numbers, number, whole_number


@dataclass(frozen=True, eq=False)
class Task:
    """All that the agent is told besides `reset`, `step` and the spaces.

    `discrete` says whether the cost is a sum or an integral.
    """

    dt: float
    Q: Array
    R: Array
    target: Array
    discrete: bool
    states: tuple[str, ...]
    inputs: tuple[str, ...]


class DataKOOC(LinearFeedback):
    """Options: `budget`, the steps to explore for; `noise`, added to what it measures meanwhile, as
    a share of each state's standard deviation. Attributes: `model`, `steps_used`."""

    interacts = True

    def __init__(
        self, env: object, *, budget: int = 2000, noise: float = 0.0, seed: int = 0
    ) -> None:
        super().__init__(env)
        known = self.system
        task = Task(
            known.dt, known.Q, known.R, known.target, known.discrete, known.states, known.inputs
        )
        plant = env if isinstance(env, gymnasium.Env) else KoopmanEnv(known)
        if known.m == 0 or plant.observation_space.shape != (known.n,):
            raise DesignError("kooc-data needs an input, and observations that are the state.")
        self.check_options({"budget": budget, "noise": noise})
        rng = np.random.default_rng(
            np.random.SeedSequence(whole_number(seed, "seed", 0), spawn_key=(4,))
        )
        self._experiment = explore(plant, task.target, budget, 15 if task.discrete else 40, rng)
        self.steps_used = self._experiment.steps
        self.model = _identify(self._experiment, task, noise, rng)
        self._design(task)

    @staticmethod
    def check_options(options: Mapping[str, Any]) -> None:
        check_whole_numbers(options, budget=(50, 10_000_000))
        if number(options.get("noise", 0), "noise") < 0:
            raise InputError(f"noise must be 0 or more, got {options['noise']}.")

    def details(self) -> dict[str, Any]:
        facts = {"samples": self.steps_used, "crashes_while_exploring": self._experiment.crashes}
        return super().details() | facts

    def _design(self, task: Task) -> None:
        subspace = self.model.subspace
        assert subspace is not None
        if not subspace.converged:
            raise DesignError(f"{subspace} KOOC needs one that does. Try koopman-hjb, nmpc or lqr.")
        symbols = {name: sympy.Symbol(name) for name in task.states}
        expressions = [parse(name, symbols, "An observable") for name in subspace.observables]
        centre = ArrayFunction(expressions, list(symbols.values()))(task.target)
        drift = (subspace.K @ centre - task.discrete * centre)[: len(symbols)]
        hold = np.linalg.lstsq(subspace.B[: len(symbols)], -drift)[0].astype(float)
        size = len(centre) - (subspace.observables[-1] == "1")
        names = subspace.observables[:size]
        problem = LinearQuadratic.on_state(
            subspace.K[:size, :size], subspace.B[:size], task.Q, task.R, task.discrete
        )
        try:
            gain, _ = optimal_gain(problem, names, task.dt)
        except DesignError as error:
            raise DesignError(
                f"LQR on the identified model fails. {error} Try koopman-hjb."
            ) from None
        self._adopt(gain, names, expressions[:size], hold)


def _identify(
    experiment: Experiment, task: Task, noise: float, rng: np.random.Generator
) -> SindyModel:
    spread = noise * np.vstack(experiment.states).std(axis=0)
    states = [x + spread * rng.standard_normal(x.shape) for x in experiment.states]
    names: dict[str, Any] = {"state_names": task.states, "input_names": task.inputs}
    try:
        model: SindyModel = identify(
            states, experiment.inputs, task.dt, discrete=task.discrete, **names
        )
    except InputError as error:
        raise DesignError(f"The experiments give no model. {error}") from None
    return model
