"""Independent copies of a user's object, so that ours can change while theirs stays as it was."""

import copyreg
import io
import pickle
import random
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import cloudpickle  # type: ignore[import-untyped]
import gymnasium
import numpy as np

from koopman_gym.envs.lifting import Lifting
from koopman_gym.systems.environments import is_a
from koopman_gym.systems.system import System

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)

_UNCHANGING = (type, ModuleType, System, Lifting, gymnasium.envs.registration.EnvSpec)


class Snapshot:
    """An object as it is now. Raises if it holds, say, an open file.

    Unlike `deepcopy`, this also copies what a lambda has captured.

    Attributes:
        shared: The parts that are not copied: those that never change, random generators, and
            those for which `is_shared` holds.
    """

    def __init__(self, value: object, is_shared: Callable[[object], bool]) -> None:
        shared: dict[int, tuple[int, object]] = {}

        class Packer(cloudpickle.Pickler):  # type: ignore[misc]
            def persistent_id(self, part: object) -> int | None:
                if not (isinstance(part, _UNCHANGING + GENERATORS) or is_shared(part)):
                    return None
                return shared.setdefault(id(part), (len(shared), part))[0]

            def reducer_override(self, part: object) -> Any:
                if is_a(part, "stable_baselines3", "VecEnvWrapper"):
                    return _reduced_vec_env_wrapper(part)
                return super().reducer_override(part)

        buffer = io.BytesIO()
        Packer(buffer).dump(value)
        self._packed = buffer.getvalue()
        self.shared = [part for _, part in shared.values()]

    def copy(self, shared: Sequence[object]) -> Any:
        """A new copy, with these in the places of the `shared` parts."""

        class Unpacker(pickle.Unpickler):
            def persistent_load(self, index: int) -> Any:
                return shared[index]

        return Unpacker(io.BytesIO(self._packed)).load()


def _reduced_vec_env_wrapper(wrapper: object) -> tuple[Any, ...]:
    """An empty one recurses without end when pickle asks it for `__setstate__`."""
    blank = copyreg.__newobj__  # type: ignore[attr-defined]
    attributes = dict(vars(wrapper))
    attributes["class_attributes"] = {}  # A cache that cannot be pickled
    return blank, (type(wrapper),), attributes, None, None, _fill


def _fill(blank: object, attributes: dict[str, Any]) -> None:
    vars(blank).update(attributes)
