"""`evaluate`: an agent's costs beside the optimum, from the same starts."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopman_gym.envs.common import system_of
from koopman_gym.errors import InputError, KoopmanGymError
from koopman_gym.evaluation import statistics
from koopman_gym.evaluation.agent import Agent
from koopman_gym.evaluation.optimum import Optimum, solve_optimum
from koopman_gym.evaluation.policy import Policy, blame
from koopman_gym.evaluation.progress import progress_bar
from koopman_gym.evaluation.registry import find_agent, plant_for, takes_seed
from koopman_gym.evaluation.rollouts import roll_out
from koopman_gym.evaluation.units import percent
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.systems.system import System
from koopman_gym.systems.values import Array, Mask, whole_number

DEFAULT_EPISODES = 100
MAX_EPISODES = 100_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """One agent's score. Arrays have an entry an episode.

    Attributes:
        costs: The plant's true cost, with the crash charge where `diverged`.
        saturation: The share of all steps in which an input was at its limit.
        details: What the agent reports about itself, such as its law.
    """

    agent: str
    starts: Array
    costs: Array
    diverged: Mask
    saturation: float
    design_seconds: float
    action_seconds: float
    trajectories: tuple[Trajectory, ...]
    details: Mapping[str, Any]
    _optimum: Optimum = field(repr=False)

    @property
    def optimal_costs(self) -> Array:
        """NaN where no optimum was found, or none was asked for."""
        return self._optimum.costs

    @property
    def optimum_kind(self) -> str:
        """`exact` if every start's optimum is, else `numerical`."""
        return self._optimum.kind

    @property
    def mean_cost(self) -> float:
        return float(self.costs.mean())

    @property
    def gap(self) -> float:
        """Total cost / total optimal cost - 1. Negative if the agent beats a numerical optimum."""
        return statistics.gap(self.costs, self.optimal_costs)

    @cached_property
    def gap_interval(self) -> tuple[float, float]:
        """A 95 % bootstrap interval of the gap, over starts."""
        return statistics.gap_interval(self.costs, self.optimal_costs)

    @property
    def beats_optimum(self) -> int:
        """In how many episodes the agent did better than the numerical optimum."""
        return int(statistics.beats_optimum(self.costs, self.optimal_costs).sum())

    def __repr__(self) -> str:
        return (
            f"<Evaluation of {self.agent}: mean cost {self.mean_cost:.6g}, "
            f"gap {percent(self.gap)} to the {self.optimum_kind} optimum, "
            f"{self.diverged.sum()} of {len(self.costs)} diverged>"
        )


def evaluate(
    env: object,
    agent: object,
    episodes: int | None = None,
    seed: int = 0,
    x0: ArrayLike | None = None,
    *,
    options: Mapping[str, Any] | None = None,
    trajectories: bool | int = False,
    optimum: bool = True,
    progress: bool | None = None,
) -> Evaluation:
    """Score an agent against the optimum.

    Args:
        env: An environment, its id, or a System. Wrappers shape what the agent sees and does; the
            score is the plant's true cost.
        agent: A name, a function from an observation to an action, or an object with
            stable-baselines3's `predict`.
        episodes: How many random starts; 100 by default.
        seed: Decides the starts, and the design of a named agent that draws random numbers.
        x0: One start or a list of starts, in place of random ones.
        options: Keywords for a named agent.
        trajectories: Keep every episode's trajectory (True), or that many.
        optimum: False skips the optimum, which is slow for many starts if it is numerical.
        progress: Show a progress bar for long work; by default, on a terminal.
    """
    system = system_of(env)
    starts = choose_starts(system, episodes, seed, x0)
    policy = design(system, agent, seed, options, env)
    if optimum:
        best = solve_optimum(system, starts, progress)
    else:
        best = Optimum(np.full(len(starts), np.nan), np.zeros(len(starts), dtype=bool))
    if best.failure:
        warnings.warn(unsolved_note(best), RuntimeWarning, stacklevel=2)
    keep = len(starts) if trajectories is True else whole_number(+trajectories, "trajectories", 0)
    return Trial(env, system, starts, best, seed, progress).score(policy, keep)


def choose_starts(system: System, episodes: int | None, seed: int, x0: object) -> Array:
    rng = np.random.default_rng(whole_number(seed, "seed", 0))
    count = None if episodes is None else whole_number(episodes, "episodes", most=MAX_EPISODES)
    if x0 is None:
        return system.sample_starts(rng, count or DEFAULT_EPISODES)
    starts = system.check_starts(x0)
    if count not in (None, len(starts)) and len(starts) > 1:
        raise InputError(f"x0 has {len(starts)} starts but episodes is {count}. Give only one.")
    return starts if count in (None, len(starts)) else starts.repeat(count or 1, axis=0)


def design(
    system: System,
    agent: object,
    seed: int,
    options: Mapping[str, Any] | None = None,
    env: object = None,
) -> Policy:
    """The agent ready to act; designed now if it is a name."""
    if not isinstance(agent, str):
        if options:
            raise InputError("options are for an agent given by name. Leave them out.")
        return Policy(agent)
    factory = find_agent(agent, options)
    keywords = {**({"seed": seed} if takes_seed(factory) else {}), **(options or {})}
    began = time.perf_counter()
    try:
        designed = factory(plant_for(factory, env, system), **keywords)
    except KoopmanGymError:
        raise
    except Exception as error:
        raise blame(agent, error) from error
    return Policy(designed, agent, time.perf_counter() - began)


@dataclass(frozen=True, eq=False)
class Trial:
    """What every agent in a comparison shares: the plant, the starts and their optimum."""

    env: object
    system: System
    starts: Array
    optimum: Optimum
    seed: int = 0
    progress: bool | None = None

    def score(self, policy: Policy, keep: int = 0) -> Evaluation:
        """Run the agent from every start, keeping the first `keep` trajectories."""
        system, starts = self.system, self.starts
        with progress_bar(policy.name, len(starts), self.progress) as advance:
            rollouts = roll_out(self.env, system, policy, starts, self.seed, keep, advance)
        costs, diverged, steps, limited = rollouts.totals.T
        return Evaluation(
            agent=policy.name,
            starts=starts,
            costs=costs.copy(),
            diverged=diverged != 0,
            saturation=float(limited.sum() / steps.sum()),
            details=policy.agent.details() if isinstance(policy.agent, Agent) else {},
            design_seconds=policy.design_seconds,
            action_seconds=policy.seconds_per_action(system, starts),
            trajectories=rollouts.trajectories,
            _optimum=self.optimum,
        )


def unsolved_note(optimum: Optimum) -> str:
    return (
        f"{optimum.unsolved} of {len(optimum.costs)} starts have no optimum, and are left out of "
        f"the gap (not of the costs or divergences). {optimum.failure}"
    )
