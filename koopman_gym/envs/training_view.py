"""What a learner sees of a plant, and what its actions mean."""

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike, NDArray

from koopman_gym.envs.reach import reading_reach, states_within_reach
from koopman_gym.errors import InputError, brief
from koopman_gym.simulation.episode import EpisodePrograms
from koopman_gym.systems import angles
from koopman_gym.systems.system import System, usual_inputs
from koopman_gym.values import Array, finite_array, last_axis, unmasked

Lifted = bool | int | Sequence[str]

# True while a view calls an agent, which then need not warn of a training id's units
CONVERTING = ContextVar("converting", default=False)

_LARGEST = 1e30  # Observations are cut off here, well inside float32.


class TrainingView:
    """An observation is `(observables - centre) / scale`. Actions of -1 to 1 span `limits`.

    `lifted` is False for the state (an angle as its cosine and sine), True for the invariant
    subspace, a degree, or a list of expressions. `limits` are the plant's, unless those are far
    wider than a controller would go. On a plant with sensors, their readings stand for the state.
    """

    def __init__(self, system: System, lifted: Lifted = False) -> None:
        self._system, self.limits = system, usual_inputs(system)
        self._middle = self.limits.mean(axis=1)
        self._half_width = np.diff(self.limits)[:, 0] / 2
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (system.m,), np.float32)

        self._lifting: Callable[[Array], Array] | None
        sensors, at_target = system.sensors, system.sensors.read(system.target)
        self._angle = np.array([i is not None and system.angle[i] for i in sensors.shown])
        if lifted is False:
            # An angle takes two places.
            self._columns = np.repeat(np.arange(len(at_target)), 1 + self._angle)
            is_angle = self._angle[self._columns]
            self._sines = np.flatnonzero(np.diff(self._columns) == 0) + 1
            self._lifting = self._with_cosines if is_angle.any() else None
            self.observables = tuple(
                text
                for name, angle in zip(system.readings, self._angle, strict=True)
                for text in ((f"cos({name})", f"sin({name})") if angle else (name,))
            )
            self.centre = np.where(is_angle, 0.0, at_target[self._columns])
            uniform_spread = system.derived(reading_reach)[self._columns] / math.sqrt(3)
            self.scale = np.where(is_angle, 1.0, uniform_spread)
            ends = self.observe(system.derived(EpisodePrograms).reading_box.T)
            low, high = np.where(is_angle, [[-1], [1]], ends).astype(np.float32)
        else:
            from koopman_gym.envs.lifting import Lifting  # Closure is slow to import.

            lifting = Lifting(system, None if lifted is True else lifted)
            self._lifting, self.observables = lifting, lifting.names
            self.centre = self._lifting(at_target)
            points = sensors.read(states_within_reach(system))
            spread = np.sqrt(np.mean((self._lifting(points) - self.centre) ** 2, axis=0))
            self.scale = np.where(spread > 0, spread, 1.0)
            high = np.full(len(self.scale), _LARGEST, np.float32)
            low = -high
        self.observation_space = gymnasium.spaces.Box(low, high, dtype=np.float32)

    def observe(self, states: Array) -> NDArray[np.float32]:
        """Observations (..., p) of states (..., n)."""
        values = states if self._lifting is None else self._lifting(states)
        scaled: Array = (values - self.centre) / self.scale
        return np.minimum(np.maximum(scaled, -_LARGEST), _LARGEST).astype(np.float32)

    def _with_cosines(self, states: Array) -> Array:
        values = np.asarray(states)[..., self._columns]
        angles = values[..., self._sines]
        values[..., self._sines - 1], values[..., self._sines] = np.cos(angles), np.sin(angles)
        return values

    def inputs(self, actions: Any) -> Array:
        """The plant's inputs (..., m) for actions (..., m), which are clipped to [-1, 1]."""
        clipped = np.minimum(np.maximum(np.asarray(unmasked(actions), dtype=np.float64), -1.0), 1.0)
        return np.asarray(self._middle + self._half_width * clipped)

    def actions(self, inputs: ArrayLike) -> NDArray[np.float32]:
        """The actions (..., m) for the plant's inputs (..., m), which are clipped to `limits`."""
        given = _rows(inputs, self._system.inputs, "The inputs")
        return np.asarray(np.clip((given - self._middle) / self._half_width, -1, 1), np.float32)

    def states(self, observations: ArrayLike) -> Array:
        """The states (..., n) behind observations (..., p), as precise as float32 leaves them."""
        values = _rows(observations, self.observables, "The observation") * self.scale + self.centre
        system = self._system
        states = np.empty((*values.shape[:-1], len(system.readings)))
        for i, name in enumerate(system.readings):
            cosine, sine = f"cos({name})", f"sin({name})"
            if name in self.observables:
                states[..., i] = values[..., self.observables.index(name)]
            elif self._angle[i] and {cosine, sine} <= set(self.observables):
                x, y = (values[..., self.observables.index(text)] for text in (cosine, sine))
                states[..., i] = np.arctan2(y, x)
            else:
                needed = f"{cosine!r} and {sine!r}" if self._angle[i] else repr(name)
                raise InputError(
                    f"The state {name} cannot be read off the observables {brief(self.observables)}"
                    f". Add {needed} to the list `lifted`, or leave `lifted` out."
                )
        return angles.wrapped(states, system.sensors.read(system.target), self._angle)

    def policy(self, agent: Any) -> "ViewPolicy":
        """An agent in the plant's units, as a policy with `predict` in the training id's."""
        self.states(np.zeros(len(self.observables)))  # A view with no inverse is refused at once.
        return ViewPolicy(self, agent)


class ViewPolicy:
    """Converts to and from the plant's units. The agent's own `predict` keeps rows apart."""

    def __init__(self, view: TrainingView, agent: Any) -> None:
        if isinstance(agent, type) or not (hasattr(agent, "predict") or callable(agent)):
            raise InputError(
                "view.policy takes an agent, a function of the state or an object with a predict "
                f"method; got {brief(agent)}. For a name, use make_agent(name, env) first."
            )
        self.view, self.agent = view, agent
        self.__name__ = getattr(agent, "__name__", type(agent).__name__)
        self.observation_space, self.action_space = view.observation_space, view.action_space
        # A function may hide a memory, so `evaluate` gives it one episode at a time.
        self.batched = getattr(agent, "batched", None if hasattr(agent, "predict") else False)
        self._memory: Any = None  # Of the episode that is run by calls

    def reset(self) -> None:
        self._memory = None
        if callable(reset := getattr(self.agent, "reset", None)):
            reset()

    def __call__(self, observation: ArrayLike) -> NDArray[np.float32]:
        action, self._memory = self.predict(observation, self._memory)
        return action

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[np.float32], Any]:
        """stable-baselines3's interface, for one observation or a batch."""
        token = CONVERTING.set(True)
        try:
            return self._predict(observation, state, episode_start, deterministic)
        finally:
            CONVERTING.reset(token)

    def _predict(
        self, observation: ArrayLike, state: Any, episode_start: Any, deterministic: bool
    ) -> tuple[NDArray[np.float32], Any]:
        states = self.view.states(observation)
        if not hasattr(self.agent, "predict"):
            inputs = self._from_function(np.atleast_2d(states), episode_start)
        elif state is None and episode_start is None:  # Not every predict takes these.
            inputs, state = self.agent.predict(states, deterministic=deterministic)
        else:
            inputs, state = self.agent.predict(
                states, state, episode_start, deterministic=deterministic
            )
        shape = (*states.shape[:-1], len(self.view.limits))
        if np.squeeze(inputs).shape != np.empty(shape).squeeze().shape:
            raise InputError(f"The agent's inputs must have shape {shape}, got {np.shape(inputs)}.")
        return self.view.actions(np.reshape(inputs, shape)), state

    def _from_function(self, states: Array, episode_start: Any) -> Any:
        if hasattr(self.agent, "reset") and len(states) > 1 and not self.batched:
            raise InputError(
                f"{self.__name__} has one memory, which cannot serve {len(states)} episodes at "
                "once. Use one environment, or give it a predict method that returns its state."
            )
        if np.all(episode_start):
            self.reset()
        return self.agent(states) if self.batched else [self.agent(x) for x in states]


def _rows(given: ArrayLike, names: tuple[str, ...], label: str) -> Array:
    return last_axis(finite_array(given, label), len(names), label)
