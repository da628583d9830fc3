"""Compiles an exported law with the system's compiler, and runs it beside the agent in Python."""

import ctypes
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from koopman_gym import streams
from koopman_gym.agent.c_function import CLaw
from koopman_gym.agent.interface import Agent, policy_of
from koopman_gym.compiler.c_code import Precision
from koopman_gym.errors import brief
from koopman_gym.simulation.kicks import key_of
from koopman_gym.simulation.policy import Policy
from koopman_gym.simulation.trajectory import Trajectory, simulate
from koopman_gym.systems.system import usual_inputs
from koopman_gym.values import Array

EPISODES = 10

_MOST_STEPS = 2000  # Of each episode
_COMPILERS = ("cc", "gcc", "clang")
_NAME = "law"


class NotCheckedError(Exception):
    """Its message says why."""


class Difference(NamedTuple):
    """The largest of any action, with its `input`, and as a `share` of that input's range."""

    input: str
    size: float
    share: float


def largest_difference(agent: Agent, precision: Precision) -> Difference:
    """A law with a memory runs the plant itself, with the same noise. Readings that answered other
    actions than its own would lead it astray. Any other law is given Python's readings."""
    exported = agent._c_law()
    system = agent.system.with_steps(min(agent.system.steps, _MOST_STEPS))
    starts = system.sample_starts(streams.generator("C export"), EPISODES)
    shown = [system.readings.index(name) for name in exported.readings]
    in_python, errors = _Shown(policy_of(agent), shown), np.zeros(system.m)
    with compiled_policy(agent, precision) as policy:
        in_c = _Shown(policy, shown)
        for seed, start in enumerate(starts):
            episode = simulate(system, start, in_python, key_of(seed))
            if exported.law.memory:
                inputs = simulate(system, start, in_c, key_of(seed)).inputs
            else:
                inputs = _replayed(in_c, episode)
            steps = min(len(inputs), len(episode.inputs))
            errors = np.maximum(errors, np.abs(inputs[:steps] - episode.inputs[:steps]).max(axis=0))
    shares = errors / np.diff(usual_inputs(system))[:, 0]
    worst = int(np.argmax(shares))
    return Difference(system.inputs[worst], errors.item(worst), shares.item(worst))


def _replayed(policy: Policy, episode: Trajectory) -> Array:
    memory, actions = policy.first_memory(), []
    for readings in episode.states if episode.readings is None else episode.readings:
        memory, action = policy.step(memory, readings)
        actions.append(action)
    return np.array(actions)


class _Shown(NamedTuple):
    """The policy, on these entries of the observation."""

    policy: Policy
    entries: list[int]

    def first_memory(self) -> Any:
        return self.policy.first_memory()

    def step(self, memory: Any, observation: Sequence[float]) -> tuple[Any, list[float]]:
        memory, action = self.policy.step(memory, np.array(observation)[self.entries])
        if not np.isfinite(action).all():
            raise NotCheckedError(f"an action was {brief(action)}")
        return memory, np.asarray(action, dtype=float).tolist()


class _CPolicy(NamedTuple):
    """Unlike other policies, it changes its memory in place."""

    library: Any
    exported: CLaw
    precision: Precision

    def first_memory(self) -> Any:
        if not (size := len(self.exported.law.memory)):
            return 0
        memory = np.zeros(size + 2)  # Room for the struct, in either precision
        self.library[f"{_NAME}_reset"](memory.ctypes)
        return memory

    def step(self, memory: Any, readings: Array) -> tuple[Any, Array]:
        y = np.array(readings, dtype=self.precision.dtype)
        u = np.zeros(self.exported.system.m, dtype=self.precision.dtype)
        if self.exported.law.memory:
            self.library[_NAME](memory.ctypes, y.ctypes, u.ctypes)
            return memory, u
        self.library[_NAME](y.ctypes, ctypes.c_long(memory), u.ctypes)
        return memory + 1, u


@contextmanager
def compiled_policy(agent: Agent, precision: Precision) -> Iterator[Policy]:
    if (compiler := next(filter(None, map(shutil.which, _COMPILERS)), None)) is None:
        raise NotCheckedError(f"no C compiler ({', '.join(_COMPILERS)}) was found")
    exported = agent._c_law()
    source = exported.source(_NAME, precision)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        (Path(folder) / "law.c").write_text(source, encoding="ascii")
        command = [compiler, "-std=c99", "-shared", "-fPIC", "law.c", "-o", "law.so", "-lm"]
        try:
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
            library = ctypes.CDLL(str(Path(folder) / "law.so"))
        except (OSError, subprocess.CalledProcessError) as error:
            cause = getattr(error, "stderr", None) or error
            raise NotCheckedError(f"{compiler} failed: {brief(cause)}") from None
        yield _CPolicy(library, exported, precision)
