"""A trained neural policy. It runs on NumPy alone, and its folder holds only JSON and arrays."""

import json
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from koopman_gym.agent.folder import MEMORY_VERSION, NETWORK_VERSION, damage_reported, write_folder
from koopman_gym.agent.interface import Agent, overrides
from koopman_gym.compiler import traced
from koopman_gym.envs.lifting import Lifting
from koopman_gym.errors import DesignError
from koopman_gym.expressions.codegen import as_function
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.simulation.policy import ByStep, Policy
from koopman_gym.values import Array, finite_array, whole_number

MAX_FRAMES = 1000

# Each takes its functions from NumPy, or from `_TRACED`.
ACTIVATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "none": lambda x, _: x,
    "tanh": lambda x, functions: functions.tanh(x),
    "relu": lambda x, functions: functions.maximum(x, 0),
    "silu": lambda x, functions: x * (1 + functions.tanh(x / 2)) / 2,
}
_TRACED = SimpleNamespace(
    tanh=np.frompyfunc(traced.tanh, 1, 1),
    maximum=np.frompyfunc(traced.maximum, 2, 1),
    clip=np.frompyfunc(traced.clip, 3, 1),
)


class DenseLayer(NamedTuple):
    weights: Array  # (out, in)
    biases: Array
    activation: str


@dataclass(frozen=True, eq=False)
class TrainedNetwork:
    """Observables, less `centre` and over `scale`, pass the layers; [-1, 1] spans `limits`.

    The layers see the last `frames` of those, the oldest first.
    """

    observables: Sequence[str]
    centre: Array
    scale: Array
    layers: Sequence[DenseLayer]
    limits: Array
    frames: int = 1

    def __call__(self, observed: Array, functions: Any = np) -> Array:
        """From the observables of all frames, side by side."""
        values = (observed - np.tile(self.centre, self.frames)) / np.tile(self.scale, self.frames)
        for weights, biases, activation in self.layers:
            values = ACTIVATIONS[activation](values @ weights.T + biases, functions)
        low, high = self.limits.T
        return np.asarray(low + (functions.clip(values, -1, 1) + 1) / 2 * (high - low))


class _FrameStack(NamedTuple):
    """A Policy whose memory is the earlier frames. Before an episode they are the centre."""

    network: TrainedNetwork
    lifting: Lifting

    def first_memory(self) -> Array:
        return np.tile(self.network.centre, self.network.frames - 1)

    def step(self, memory: Array, readings: Array) -> tuple[Array, Array]:
        observed = self.lifting(readings)
        earlier = np.broadcast_to(memory, (*observed.shape[:-1], memory.shape[-1]))
        frames = np.concatenate([earlier, observed], axis=-1)
        return frames[..., observed.shape[-1] :], self.network(frames)


class TrainedAgent(Agent):
    """Attributes: `training`, a JSON-ready record of the settings and the learning curve."""

    batched = True

    def __init__(self, env: object, network: TrainedNetwork, training: dict[str, Any]) -> None:
        super().__init__(env)
        self.network, self.training = network, training
        self._lifting = Lifting(self.system, list(network.observables))
        self._batch_has_memory = network.frames > 1
        if self.system.Qf.any() and self.system.rests:
            self.caveats = (
                "It cannot tell when Qf is due, as it sees only the state. Add a clock as a state.",
            )

    def checked_state(self, observation: ArrayLike) -> Array:
        """One state, or a batch: `act` takes either."""
        states = finite_array(observation, "The observation")
        is_batch = states.ndim == 2 and states.shape[1] == len(self.system.readings)
        return states if is_batch else super().checked_state(states)

    def details(self) -> dict[str, Any]:
        facts = {"samples": self.training["samples"]}
        if self.training["fingerprint"] != self.system.fingerprint:
            facts["note"] = f"Trained on {self.training['env']}, with other equations or settings."
        return facts

    def _stated_policy(self) -> Policy:
        if self.network.frames > 1:
            return _FrameStack(self.network, self._lifting)
        return ByStep(lambda _, states: self.network(self._lifting(states)))

    def _whole_law(self) -> FeedbackLaw:
        if overrides(self, "act"):
            return super()._whole_law()
        if self.network.frames > 1:
            return self._law_with_frames()
        symbols = self.system.sensors.symbols
        lift = as_function(self._lifting.expressions, symbols, traced.FUNCTIONS)
        return FeedbackLaw.traced(
            self.system, lambda x, _: self.network(np.array(lift(x), dtype=object), _TRACED)
        )

    def _law_with_frames(self) -> FeedbackLaw:
        def law(observed: Array, earlier: Array, _: object) -> tuple[Array, Array]:
            frames = np.concatenate([earlier, observed])
            return self.network(frames, _TRACED), frames[len(observed) :]

        first = self._stated_policy().first_memory()
        return FeedbackLaw.recurrent(self.system, self._lifting.expressions, law, first)

    def save(self, folder: str | os.PathLike[str]) -> None:
        network = self.network
        arrays = {"centre": network.centre, "scale": network.scale, "limits": network.limits}
        for index, (weights, biases, _) in enumerate(network.layers):
            arrays |= {f"weights{index}": weights, f"biases{index}": biases}
        record = {
            "version": NETWORK_VERSION,
            "states": self.system.readings,
            "observables": list(network.observables),
            "activations": [layer.activation for layer in network.layers],
            "training": self.training,
        }
        if network.frames > 1:
            record |= {"version": MEMORY_VERSION, "frames": network.frames}
        write_folder(Path(folder), json.dumps(record, indent=1), arrays)


def load_trained(
    folder: Path, record: dict[str, Any], arrays: dict[str, Array]
) -> Callable[[Any], TrainedAgent]:
    """Checks what was read now, and gives a function that sets the agent to a System."""
    with damage_reported(folder):
        layers = [
            DenseLayer(arrays[f"weights{index}"], arrays[f"biases{index}"], activation)
            for index, activation in enumerate(record["activations"])
        ]
        names, states = record["observables"], tuple(record["states"])
        frames = whole_number(record.get("frames", 1), "frames", most=MAX_FRAMES)
        centre, scale, limits = (arrays[name] for name in ("centre", "scale", "limits"))
        network = TrainedNetwork(names, centre, scale, layers, limits, frames)
        network(np.zeros(frames * len(names)))  # Raises if the shapes do not fit.
        training = record["training"]
        for key in ("samples", "fingerprint", "env"):
            if key not in dict(training):
                raise KeyError(key)

    def attach(env: Any) -> TrainedAgent:
        if env.readings != states or env.m != len(network.limits):
            shown = "readings" if env.sensors.declared else "states"
            raise DesignError(
                f"{folder} was trained on {training['env']}, whose {shown} or inputs are not "
                f"those of {env.name}. Train an agent on {env.name}."
            )
        return TrainedAgent(env, network, training)

    return attach
