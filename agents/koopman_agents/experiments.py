"""What the agents that learn from data share: a counted budget of steps on the plant."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium
import numpy as np

from koopman_agents.arrays import Array
from koopman_agents.options import check_whole_numbers
from koopman_agents.plain_env import plain_env
from koopman_gym import Agent, DesignError, InputError, System, collect, design

_FAR_AMONG = 8
_RUNAWAY = 2.0
_MOST_MISFIT = 0.1  # Of a step's motion
_AT_REST = 1e-5  # In scales. A set point never moves, and round-off would be all of that.
_SIGNIFICANT = 4.0  # Standard errors


class Experiments:
    """All that an agent has seen of `env`, which is the plant of `system` or stands in for it.

    `states` and `inputs` are lists of episodes. With `noise`, the states are off by that share of
    their standard deviations in the first experiment.
    """

    def __init__(
        self, name: str, env: object, system: System, budget: int, noise: float, seed: int
    ) -> None:
        self.plant: Any = env if isinstance(env, gymnasium.Env) else plain_env(system)
        is_state = system.readings == system.states and system.sensors.shown == [*range(system.n)]
        if system.m == 0 or not is_state or self.plant.observation_space.shape != (system.n,):
            raise DesignError(f"{name} needs an input, and observations that are the state.")
        self.states, self.inputs = list[Array](), list[Array]()
        self.budget, self.steps, self.crashes = budget, 0, 0
        self._noise, self._deviations, self._seed = noise, np.zeros(system.n), seed
        self._system, self._rng = system, design.random_stream("experiments", seed)

    @property
    def left(self) -> int:
        return self.budget - self.steps

    def explore(self, steps: int) -> None:
        """With a random input. This comes first."""
        data = collect(self.plant, steps, seed=self._seed)
        if not data.states:
            raise DesignError("Every step crashed, so there is nothing to learn from.")
        self._deviations = self._noise * np.vstack(data.states).std(axis=0)
        self._record(data)

    def follow(
        self,
        agent: Agent | None,
        steps: int,
        length: int,
        box: Array,
        exploration: float = 1.0,
        seed: int | None = None,
    ) -> Any:
        """`collect`, in episodes that end after `length` steps or outside the `box` (n, 2).

        With a `seed`, all have that one's start and noise.
        """
        plant = _Confined(self.plant, length, box, seed)
        data = collect(plant, steps, agent, exploration, self._new_seed() if seed is None else seed)
        self._record(data)
        return data

    def far_seed(self) -> int:
        """That of the farthest among a few starts: such starts tell controllers apart."""
        seeds = [self._new_seed() for _ in range(_FAR_AMONG)]
        starts = np.array([self.plant.reset(seed=seed)[0] for seed in seeds], dtype=float)
        squares = self._system.difference(starts, self._system.target) ** 2
        return seeds[int(np.argmax((squares / (squares.mean(axis=0) + 1e-300)).sum(axis=1)))]

    def _new_seed(self) -> int:
        return int(self._rng.integers(2**31))

    def details(self) -> dict[str, Any]:
        return {"samples": self.steps, "crashes_while_exploring": self.crashes}

    def _record(self, data: Any) -> None:
        data.states = [
            x + self._deviations * self._rng.standard_normal(x.shape) for x in data.states
        ]
        self.states += data.states
        self.inputs += data.inputs
        self.steps, self.crashes = self.steps + data.steps, self.crashes + data.crashes

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"plant": None}  # A user's wrapper may not pickle.


class _Confined(gymnasium.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: Any, length: int, box: Array, seed: int | None) -> None:
        super().__init__(env)
        self._length, self._box, self._seed, self._steps = length, box, seed, 0

    def reset(self, **keywords: Any) -> Any:
        self._steps = 0
        return self.env.reset(**keywords if self._seed is None else {"seed": self._seed})

    def step(self, action: Any) -> Any:
        x, reward, crashed, truncated, info = self.env.step(action)
        self._steps += 1
        is_outside = (x != x.clip(*self._box.T)).any()
        return x, reward, crashed, truncated or is_outside or self._steps >= self._length, info


class DataAgent(design.FeedbackAgent):
    """An agent that learns from experiments, and then acts as another.

    Attributes: `steps_used`, and `warning`, what a last test on the plant found wrong, or None.
    """

    interacts = True
    warning: str | None = None
    _experiments: Experiments

    @staticmethod
    def check_options(options: Mapping[str, Any]) -> None:
        check_whole_numbers(options, budget=(50, 10_000_000))
        if design.check_number(options.get("noise", 0), "noise") < 0:
            raise InputError(f"noise must be 0 or more, got {options['noise']}.")

    @property
    def steps_used(self) -> int:
        return self._experiments.steps

    def details(self) -> dict[str, Any]:
        facts = super().details() | self._experiments.details()
        return facts | {"warning": self.warning} if self.warning else facts

    def _act_as(self, agent: Agent) -> None:
        if agent.law is None:
            self.set_policy(agent._stated_policy())
        else:
            self.law = agent.law
        self.caveats += agent.caveats

    def _warn(self, *doubts: str | None) -> None:
        self.warning = " ".join(filter(None, doubts)) or None
        if self.warning:
            warnings.warn(self.warning, RuntimeWarning, stacklevel=3)


def runaway_box(task: System, experiments: Experiments) -> Array:
    """(n, 2). Outside it, one state alone costs several times what all did at their farthest."""
    farthest = np.abs(task.difference(np.vstack(experiments.states), task.target)).max(axis=0)
    weights = design.linearise(task).without_constant().Q.diagonal()
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = _RUNAWAY * np.sqrt(weights @ farthest**2 / weights)
    reach[task.angle | ~(reach > 0)] = np.inf
    return np.asarray(task.target[:, None] + np.outer(reach, [-1, 1]))


def crash_doubt(crashes: int) -> str | None:
    return f"In its last test on the plant, {crashes} of its episodes crashed." if crashes else None


def misfit_doubt(
    system: System, fresh: Any, predict: Callable[[Array, Array], Array]
) -> str | None:
    """Whether `predict`, from states and inputs to the next states, fails on fresh episodes.

    Kicks and a sensor's noise leave errors too, but none that lasts for two steps. So the misfit is
    the root of that covariance.
    """
    episodes = [(x, u) for x, u in zip(fresh.states, fresh.inputs, strict=True) if len(u) > 2]
    if not episodes:
        return None
    with np.errstate(all="ignore"):
        errors = [system.difference(predict(x[:-1], u), x[1:]) for x, u in episodes]
        products = np.vstack([e[2:] * e[:-2] for e in errors])
        lasting = np.abs(products.mean(axis=0))
        # A test of signs, since a few large errors at the starts would swamp one of means.
        is_chance = np.abs(np.sign(products).sum(axis=0)) <= _SIGNIFICANT * np.sqrt(len(products))
        motion = np.mean(np.vstack([np.diff(x, axis=0) for x, _ in episodes]) ** 2, axis=0)
        motion += (_AT_REST * system.scales.states) ** 2
        shares = np.sqrt(np.where(is_chance, 0.0, lasting / motion))
    shares = np.nan_to_num(shares, nan=np.inf)
    if shares.max() <= _MOST_MISFIT:
        return None
    size = f"{shares.max():.0%}".replace("%", " %") if shares.max() < 1 else "all"
    return (
        "Its model does not hold on fresh steps under its own control: it misses "
        f"{size} of how {system.states[shares.argmax()]} moves. The gap may be large."
    )
