"""Any of our environments as pure JAX functions, with the interface of gymnax 1."""

import copy
import dataclasses
from functools import partial
from typing import Any, NamedTuple, Self

import gymnasium
import numpy as np

from koopman_gym.compiler import traced
from koopman_gym.envs.env import KoopmanEnv
from koopman_gym.envs.lifting import Lifting
from koopman_gym.envs.step_count import add_uncountable_steps
from koopman_gym.errors import InputError, needs_extra
from koopman_gym.expressions.codegen import as_function
from koopman_gym.simulation.episode import EpisodePrograms
from koopman_gym.systems.environments import is_environment
from koopman_gym.systems.lookup import system_of

try:
    import jax
    import jax.numpy as jnp
except ImportError:
    raise ImportError(needs_extra("jax_env", "jax")) from None

from koopman_gym.adapters.jax_step import check_plant, jax_function, step_function


class _Replaceable:
    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EnvState(_Replaceable):
    """The plant's true `state`, the episode's drawn `parameters`, and the steps taken."""

    state: Any
    parameters: Any
    time: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EnvParams(_Replaceable):
    max_steps_in_episode: Any


class _Box(NamedTuple):
    """Stands in for gymnax's, where that is not installed."""

    low: Any
    high: Any
    shape: tuple[int, ...]
    dtype: Any

    def sample(self, key: Any) -> Any:
        return jax.random.uniform(key, self.shape, self.dtype, self.low, self.high)

    def contains(self, x: Any) -> Any:
        return ((x >= self.low) & (x <= self.high)).all()


def jax_env(env_id: object, **keywords: Any) -> "JaxEnv":
    """An id, a training id, a system file or a System, for `jit`, `vmap` and `grad`.

    Keywords are those of `gym.make`. It has the precision that JAX is set to when it is made.
    """
    if is_environment(env_id):
        raise InputError("jax_env cannot apply an environment's wrappers. Give its id or System.")
    if isinstance(env_id, str) and env_id.removeprefix("koopman_gym:") in gymnasium.registry:
        env = gymnasium.make(env_id, **keywords)
    else:
        env = gymnasium.make("KoopmanGym/Custom-v0", system=env_id, **keywords)
    return JaxEnv(env)


class JaxEnv:
    """`step` starts a new episode when one ends; `step_env` does not.

    Attributes:
        system: The true plant.
        view: A training id's, or None.
    """

    supports_transition_gradients = transition_gradients_enabled = True

    def __init__(self, env: Any) -> None:
        self.system, core = system_of(env), env.unwrapped
        self._task = None if isinstance(core, KoopmanEnv) else core._task
        self.view = self._task and self._task.view
        self.name, self.num_actions = self.system.name, self.system.m
        self._spaces = (env.observation_space, env.action_space)
        self._steps = env.spec.max_episode_steps or np.iinfo(np.int32).max
        plant = self._task.walled if self._task else self.system
        check_plant(plant)
        self._programs, self._step = plant.derived(EpisodePrograms), step_function(plant)
        self._reset, self._read = map(jax_function, (self._programs.reset, self._programs.observe))
        if self.view:
            lifting = Lifting(self.system, list(self.view.observables))
            lift = as_function(lifting.expressions, plant.sensors.symbols, traced.FUNCTIONS)
            program = traced.trace(lambda y: {"lifted": lift(y)}, y=len(plant.readings))
            self._lift = jax_function(program)
        add_uncountable_steps()

    @property
    def default_params(self) -> EnvParams:
        return EnvParams(self._steps)

    @partial(jax.jit, static_argnums=0)
    def reset(self, key: Any, params: EnvParams | None = None) -> tuple[Any, EnvState]:
        """The first observation and state."""
        of_start, of_draws, of_readings = jax.random.split(key, 3)
        sizes = self._programs.reset.arguments
        uniforms = _uniforms(of_start, sizes["uniforms"]), _uniforms(of_draws, sizes["random"])
        start, drawn = self._reset(*uniforms)
        state = EnvState(start, drawn, jnp.int32(0))
        return self.observe(of_readings, state), state

    reset_env = reset

    @partial(jax.jit, static_argnums=0)
    def step(
        self, key: Any, state: EnvState, action: Any, params: EnvParams | None = None
    ) -> tuple[Any, EnvState, Any, Any, Any, dict[str, Any]]:
        """observation, state, reward, terminated, truncated, info.

        After an episode's last step the first two are the next episode's, and the last observation
        is `info["final_observation"]`.
        """
        of_step, of_reset = jax.random.split(key)
        observation, state, reward, terminated, info = self.step_env(of_step, state, action, params)
        truncated = self.is_truncated(state, params)
        info |= {"terminated": terminated, "truncated": truncated, "final_observation": observation}
        choose = partial(jnp.where, terminated | truncated)
        observation, state = jax.tree.map(choose, self.reset_env(of_reset), (observation, state))
        return observation, state, reward, terminated, truncated, info

    @partial(jax.jit, static_argnums=0)
    def step_env(
        self, key: Any, state: EnvState, action: Any, params: EnvParams | None = None
    ) -> tuple[Any, EnvState, Any, Any, dict[str, Any]]:
        """observation, state, reward, terminated, info."""
        add_uncountable_steps()
        of_kick, of_readings = jax.random.split(key)
        horizon = (params or self.default_params).max_steps_in_episode
        reached, cost, crashed = self._step(
            self._checked(state.state, self.system.states, "The state"),
            self._inputs(self._checked(action, self.system.inputs, "The action")),
            self._checked(state.parameters, tuple(self.system.vary), "The parameters"),
            jnp.array([state.time, horizon], dtype=float),
            _uniforms(of_kick, self._programs.step.arguments["random"]),
        )
        reward = -cost
        if self._task:
            is_penalised = crashed & ~jnp.isnan(cost)
            scaled = reward * self._task.reward_factor
            reward = jnp.where(is_penalised, -self._task.crash_penalty, scaled)
        state = state.replace(state=reached, time=state.time + 1)
        info = {"discount": jnp.where(crashed, 0.0, 1.0)}
        return self.observe(of_readings, state), state, reward, crashed, info

    def observe(self, key: Any, state: EnvState, action: Any = None, params: Any = None) -> Any:
        random = _uniforms(key, self._programs.observe.arguments["random"])
        (readings,) = self._read(state.state, state.parameters, random)
        if not self.view:
            return readings
        return (self._lift(readings)[0] - self.view.centre) / self.view.scale

    def is_truncated(self, state: EnvState, params: EnvParams | None = None) -> Any:
        return state.time >= (params or self.default_params).max_steps_in_episode

    def observation_space(self, params: EnvParams | None = None) -> Any:
        return _box(self._spaces[0])

    def action_space(self, params: EnvParams | None = None) -> Any:
        return _box(self._spaces[1])

    def with_transition_gradients(self) -> Self:
        """They are never stopped."""
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return copy.copy(self)  # It has no state, but gymnax replaces the methods of its copy.

    def _inputs(self, action: Any) -> Any:
        if not self.view:
            return action
        low, high = self.view.limits.T
        clipped = jnp.where(jnp.abs(action) > 1, jnp.sign(action), action)
        return (low + high) / 2 + (high - low) / 2 * clipped

    @staticmethod
    def _checked(given: Any, names: tuple[str, ...], label: str) -> Any:
        """JAX would read past the end of a shorter array, with no error."""
        array = jnp.atleast_1d(jnp.asarray(given, dtype=float))
        if array.shape != (len(names),):
            raise InputError(
                f"{label} must have shape ({len(names)},), for ({', '.join(names)}); got "
                f"{array.shape}. For a batch, use jax.vmap."
            )
        return array


def _uniforms(key: Any, count: int) -> Any:
    """Above 0, as their logarithm is taken."""
    return jax.random.uniform(key, (count,), minval=float(np.finfo(np.float32).tiny))


def _box(space: Any) -> Any:
    try:
        from gymnax.environments.spaces import Box  # Its wrappers check for this very class.
    except ImportError:
        Box = _Box
    low, high = (jnp.asarray(side, dtype=float) for side in (space.low, space.high))
    return Box(low, high, space.shape, low.dtype)
