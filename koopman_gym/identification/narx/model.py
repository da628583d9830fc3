"""A polynomial NARX model: each output's next value, from past outputs and inputs."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from koopman_gym.estimation.observer import ObserverFilter
from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.model import Model, described, largest_first
from koopman_gym.identification.narx.delay_map import MAX_LAG, DelayMap, restored_term
from koopman_gym.identification.sindy.subspace import Subspace
from koopman_gym.identification.terms import Lags, is_linear
from koopman_gym.systems.observer import Observer
from koopman_gym.values import Array, Mask, whole_number

_NEAR_THE_DATA = 0.75  # In widths of the data's range, from its middle
_NO_SUBSPACE = "it is only sought for equations in the measured columns alone"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class NarxModel(Model):
    """The `observer` estimates the map's past outputs, the latest first, from up to `memory`
    samples. Any hidden states are further outputs of the map, one for each input."""

    map: DelayMap
    observer: Observer
    memory: int

    @classmethod
    def of(
        cls, data: Measurements, delay_map: DelayMap, observer: Observer, history: int
    ) -> "NarxModel":
        memory = max(delay_map.lags.depth + 1, history if observer.noise.any() else 1)
        return cls(
            **described(data, "narx"),
            discrete=True,
            map=delay_map,
            observer=observer,
            memory=memory,
        )

    @property
    def all_equations(self) -> dict[str, dict[str, float]]:
        hidden = [f"{name}_lagged" for name in self.inputs[: self.map.n - len(self.states)]]
        while not set(hidden).isdisjoint(self.states + self.inputs):
            hidden = [f"{name}_" for name in hidden]
        return self.map.equations([*self.states, *hidden, *self.inputs])

    @property
    def history(self) -> int:
        return self.memory

    @property
    def lags(self) -> Lags:
        return self.map.lags

    @property
    def spectrum(self) -> Any:
        """The poles of the linearisation in the middle of the data, the largest first."""
        assert self.ranges is not None
        return largest_first(self.map.poles(self.with_hidden(self.ranges).mean(axis=1)))

    @property
    def is_linear(self) -> bool:
        return all(is_linear(term) for _, term in self.map.entries)

    @property
    def subspace(self) -> Subspace:
        return Subspace.failed(self.states, (len(self.states),), _NO_SUBSPACE)

    def forecast(self, past: Array, inputs: Array) -> Array:
        (rows, k, measured), n, lags = past.shape, self.map.n, self.lags
        # Before the record, the input is taken to have been what it first is.
        inputs = np.concatenate([inputs[:, :1].repeat(lags.depth, axis=1), inputs], axis=1)
        if k >= lags.outputs and n == measured and not self.observer.noise.any():
            return self.map.predict(past[:, k - lags.outputs :], inputs[:, k - 1 :])
        unused = max(k - self.memory, 0)

        def step(states: Array, sample: int) -> Array:
            outputs = states.reshape(-1, lags.outputs, n)[:, ::-1]
            near = inputs[:, unused + sample :][:, : lags.depth + 2]
            following = self.map.predict(outputs, near.repeat(states.shape[1], axis=0))
            return np.dstack([following.reshape(rows, -1, n), states[..., :-n]])

        latest = ObserverFilter(self.observer).estimate(past[:, unused:], step).reshape(rows, -1, n)
        return self.map.predict(latest[:, ::-1], inputs[:, k - 1 :])[..., :measured]

    def _extrapolations(self, predicted: Array) -> Mask:
        assert self.ranges is not None
        (low, high), n = self.ranges[: len(self.states)].T, len(self.states)
        terms = (term for _, term in self.map.entries if not is_linear(term))
        is_nonlinear = np.isin(range(n), [f.column for term in terms for f in term if not f.order])
        is_far = np.abs(predicted - (low + high) / 2) > _NEAR_THE_DATA * (high - low)
        return np.asarray(is_nonlinear & is_far)

    def stored(self) -> dict[str, Any]:
        delay_map = {"entries": self.map.entries, "weights": self.map.weights}
        return {"map": delay_map, "hidden": len(self.hidden), "memory": self.memory}

    @classmethod
    def restored(cls, content: dict[str, Any], shared: dict[str, Any]) -> Self:
        m, stored = len(shared["inputs"]), content["map"]
        n = len(shared["states"]) + (m if content["hidden"] else 0)
        entries = tuple(
            (range(n).index(i), restored_term(term, n, m)) for i, term in stored["entries"]
        )
        weights = np.array(stored["weights"], dtype=float).reshape(len(entries))
        delay_map = DelayMap(n, entries, weights)
        memory = whole_number(content["memory"], "memory", delay_map.lags.depth + 1, 2 * MAX_LAG)
        return cls(**shared, map=delay_map, memory=memory)


def observer_of(windows: Array, noise: Array, kicks: Array) -> Observer:
    """For past outputs like these `windows` (count, lags, n), each in order of time. `noise` and
    `kicks` are the standard deviations of each sensor, and of each equation's error."""
    (count, lags, n), latest = windows.shape, windows[:, -1]
    mean = latest.mean(axis=0)
    # Taken as independent of the level, the motion is rest until the samples say otherwise.
    levels = np.tile(latest - mean, lags)
    motions = (windows[:, ::-1] - latest[:, None]).reshape(count, -1)
    root = np.linalg.qr(np.vstack([levels, motions, np.zeros((n * lags,) * 2)]), mode="r")
    least = 1e-9 * latest.std(axis=0)  # Even an exact model is rounded.
    forcing = np.eye(n, n * lags) * np.maximum(kicks, least)[:, None]
    hidden = np.quantile(latest[:, len(noise) :], [0.002, 0.998], axis=0).T.reshape(-1, 2)
    return Observer(noise, np.tile(mean, lags), root / np.sqrt(count), forcing, hidden)


def exact_observer(data: Measurements, samples: int, kicks: Array) -> Observer:
    """For a map that was fitted to so many past outputs as they were measured."""
    firsts = data.runs(samples)
    rows = firsts[:: 1 + len(firsts) // 2000, None] + np.arange(samples)
    return observer_of(data.states[rows], np.zeros(len(kicks)), kicks)
