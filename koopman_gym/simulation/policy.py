"""What chooses an episode's actions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from koopman_gym.values import Array


class Policy(Protocol):
    """A function from a memory and an observation to the next memory and an action.

    A step count, a warm start, an integrator and an estimator's belief are all memory. Whoever
    drives a policy keeps one memory for each episode, so one policy serves many at once. A memory
    is a value: `step` gives a new one, and leaves the old one as it was.
    """

    def first_memory(self) -> Any: ...

    def step(self, memory: Any, observation: Any) -> tuple[Any, Any]: ...


class Estimate(NamedTuple):
    """What an estimator can tell a policy: the state's `mean` (n,), a `root` (k, n) of its
    covariance, and the input's `limits` (m, 2), which a load shifts."""

    mean: Array
    root: Array
    limits: Array


@dataclass(frozen=True)
class ByStep:
    """The Policy `control(step, observation)`, whose memory is the step count."""

    control: Callable[[int, Any], Any]
    first_step: int = 0

    def first_memory(self) -> int:
        return self.first_step

    def step(self, memory: int, observation: Any) -> tuple[int, Any]:
        return memory + 1, self.control(memory, observation)
