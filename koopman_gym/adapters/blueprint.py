"""Independent copies of a wrapper, so that scoring leaves the user's own as it was."""

import copyreg
import io
import pickle
import random
from types import ModuleType
from typing import Any

import cloudpickle  # type: ignore[import-untyped]
import gymnasium
import numpy as np

from koopman_gym import streams
from koopman_gym.envs.lifting import Lifting
from koopman_gym.systems.environments import is_a, nesting
from koopman_gym.systems.system import System

_SHARED = (type, ModuleType, System, Lifting, gymnasium.envs.registration.EnvSpec)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


class Blueprint:
    """A wrapper as it is now, without what it wraps. Raises if it holds, say, an open file.

    Unlike `deepcopy`, this also copies what a lambda has captured, such as a generator or `env`.
    """

    def __init__(self, wrapper: Any) -> None:
        self._shared: list[object] = []
        self._generators: list[object] = []
        buffer = io.BytesIO()
        _, *beneath = nesting(wrapper)

        class Packer(cloudpickle.Pickler):  # type: ignore[misc]
            def persistent_id(_, value: object) -> tuple[str, int] | None:
                return self._reference(value, beneath)

            def reducer_override(_, value: object) -> Any:
                if not is_a(value, "stable_baselines3", "VecEnvWrapper"):
                    return super().reducer_override(value)
                # An empty one recurses without end when pickle asks it for `__setstate__`.
                blank = copyreg.__newobj__  # type: ignore[attr-defined]
                attributes = dict(vars(value))
                attributes["class_attributes"] = {}  # A cache that cannot be pickled
                return blank, (type(value),), attributes, None, None, _fill

        Packer(buffer).dump(wrapper)
        self._packed = buffer.getvalue()

    def build(self, inner: Any, seed: int, depth: int | None = None) -> Any:
        """A copy around `inner`, with frozen statistics.

        `seed` decides its random numbers, and `depth` keeps two noisy wrappers' apart.
        """
        depth = depth or len(nesting(inner))
        seeds = streams.seed_sequence(f"wrapper {depth}", seed)
        children = seeds.spawn(len(self._generators))
        places: dict[str, list[Any]] = {
            "inner": [inner],
            "plant": [inner.unwrapped],
            "shared": self._shared,
            "generator": list(map(_reseeded, self._generators, children)),
        }

        class Unpacker(pickle.Unpickler):
            def persistent_load(self, reference: tuple[str, int]) -> Any:
                place, index = reference
                return places[place][index]

        copy = Unpacker(io.BytesIO(self._packed)).load()
        if hasattr(copy, "update_running_mean"):
            copy.update_running_mean = False
        return copy

    def _reference(self, value: object, beneath: list[object]) -> tuple[str, int] | None:
        if any(value is env for env in [beneath[0], *beneath[:-1]]):
            return "inner", 0
        if value is beneath[-1]:
            return "plant", 0
        if isinstance(value, _SHARED):
            return "shared", _index(self._shared, value)
        if isinstance(value, _GENERATORS):
            return "generator", _index(self._generators, value)
        return None


def _fill(blank: object, attributes: dict[str, Any]) -> None:
    vars(blank).update(attributes)


def _index(table: list[object], value: object) -> int:
    for index, entry in enumerate(table):
        if entry is value:
            return index
    table.append(value)
    return len(table) - 1


def _reseeded(generator: object, seeds: np.random.SeedSequence) -> object:
    """Plain copies of a generator would give every episode the same noise."""
    if isinstance(generator, np.random.Generator):
        return np.random.default_rng(seeds)
    if isinstance(generator, np.random.RandomState):
        return np.random.RandomState(np.random.MT19937(seeds))
    return random.Random(int(seeds.generate_state(1)[0]))
