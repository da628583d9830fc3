"""Wrappers that show an agent observables of the state, in place of the state."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector.utils import batch_space

from koopman_gym.envs.common import fixed
from koopman_gym.errors import InputError
from koopman_gym.expressions.codegen import ArrayFunction
from koopman_gym.expressions.formatting import format_expression
from koopman_gym.koopman import observables as functions
from koopman_gym.koopman.closure import find_closure
from koopman_gym.systems.lookup import system_of
from koopman_gym.systems.system import System
from koopman_gym.values import Array, whole_number

MAX_OBSERVABLES = 5000

Choice = int | Sequence[str] | None


class Lifting:
    """Maps states (..., n), or sensors' readings, to observables (..., p) that are always finite.

    `observables` is None for the invariant subspace, a degree for all monomials up to it, or a
    list of expressions.
    """

    def __init__(self, system: System, observables: Choice = None) -> None:
        symbols = system.sensors.symbols
        if observables is None:
            closure = system.nominal.derived(find_closure)
            if closure.model is None:
                raise InputError(
                    f"{system.name} has no invariant subspace up to size {closure.size}. Choose "
                    "the observables: a degree such as 3, or a list such as ['x1', 'sin(x1)']."
                )
            expressions = list(closure.model.expressions)
        elif isinstance(observables, list | tuple) and 0 < len(observables) <= MAX_OBSERVABLES:
            expressions = [
                functions.parse_in_readings(system, y, "observables") for y in observables
            ]
        else:
            degree = whole_number(
                observables, "observables, if not a list of expressions,", most=20
            )
            powers = functions.monomial_powers(len(symbols), degree, MAX_OBSERVABLES)[1:]
            expressions = functions.monomial_expressions(symbols, powers)
        system.sensors.check_covers(expressions, "The lifting")
        self.expressions = expressions
        self.names = tuple(map(format_expression, expressions))
        self.space = gymnasium.spaces.Box(-np.inf, np.inf, (len(expressions),), np.float64)
        self._arguments = (system, observables)
        self._evaluate = ArrayFunction(expressions, symbols)

    def __call__(self, states: Array) -> Array:
        values = self._evaluate(states)
        return values if np.isfinite(values).all() else np.nan_to_num(values)

    def __reduce__(self) -> tuple[Any, ...]:
        return Lifting, self._arguments


class LiftObservation(
    gymnasium.ObservationWrapper[Array, Any, Array], gymnasium.utils.RecordConstructorArgs
):
    """Observes the invariant subspace, all monomials up to a degree, or a list of expressions."""

    observables: tuple[str, ...] = fixed("observables=...")

    def __init__(self, env: gymnasium.Env[Array, Any], observables: Choice = None) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, observables=observables)
        gymnasium.ObservationWrapper.__init__(self, env)
        self._lifting = _lifting_for(env.unwrapped, env.observation_space, observables)
        self.observables, self.observation_space = self._lifting.names, self._lifting.space

    def observation(self, observation: Array) -> Array:
        return self._lifting(observation)


class VectorLiftObservation(gymnasium.vector.VectorWrapper):
    """`LiftObservation` for a vector environment, in any autoreset mode."""

    observables: tuple[str, ...] = fixed("observables=...")

    def __init__(self, env: Any, observables: Choice = None) -> None:
        super().__init__(env)
        base = env.unwrapped
        plant = base.get_attr("unwrapped")[0] if hasattr(base, "get_attr") else base
        self._lifting = _lifting_for(plant, env.single_observation_space, observables)
        self.observables = self._lifting.names
        self.single_observation_space = self._lifting.space
        self.observation_space = batch_space(self._lifting.space, self.num_envs)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        states: Any
        states, info = self.env.reset(seed=seed, options=options)
        return self._lifting(states), info

    def step(self, actions: Any) -> Any:
        states: Any
        states, rewards, terminated, truncated, info = self.env.step(actions)
        if "final_obs" in info:
            final = info["final_obs"].copy()
            for index in np.flatnonzero(info["_final_obs"]):
                final[index] = self._lifting(final[index])
            info = {**info, "final_obs": final}
        return self._lifting(states), rewards, terminated, truncated, info


def _lifting_for(plant: object, space: gymnasium.Space[Any], observables: Choice) -> Lifting:
    system = system_of(plant)
    if hasattr(plant, "view"):
        raise InputError("A training id's observation is not the state. Give gym.make `lifted`.")
    if space.shape != (len(system.readings),):
        raise InputError("The observation is no longer the state. Lift it before other wrappers.")
    return Lifting(system, observables)
