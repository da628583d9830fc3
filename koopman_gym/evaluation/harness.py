"""`evaluate`: an agent's costs beside the optimum, from the same starts."""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopman_gym.adapters.mismatch import mismatches
from koopman_gym.adapters.models import blame
from koopman_gym.adapters.wrappers.route import Route, hiding_wrapper, route_through
from koopman_gym.adapters.wrappers.stack import Stack, global_generator_kept, stack_of
from koopman_gym.agent.interface import USE_THE_VIEW, Agent
from koopman_gym.agent.registry import designed, find_agent, takes_seed
from koopman_gym.envs.step_count import add_scored_steps, not_counted
from koopman_gym.errors import InputError, KoopmanGymError
from koopman_gym.evaluation import statistics
from koopman_gym.evaluation.policy import ScoredAgent
from koopman_gym.evaluation.result import Evaluation
from koopman_gym.evaluation.rollouts import Run
from koopman_gym.optimum.numerical import is_small_enough
from koopman_gym.optimum.search.solution import NumericalSolution
from koopman_gym.optimum.solve import Optimum, solve_from_episode
from koopman_gym.progress import progress_bar
from koopman_gym.reference.hidden import hides_something
from koopman_gym.reference.scored import scored_optimum
from koopman_gym.simulation.compiled import drawn_parameters
from koopman_gym.simulation.crashes import NO_CRASH, crash_cause
from koopman_gym.simulation.kicks import keys_of, scored_seeds
from koopman_gym.systems.environments import is_environment
from koopman_gym.systems.informed import informed_system
from koopman_gym.systems.lookup import system_of
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask, whole_number

DEFAULT_EPISODES = 100
MAX_EPISODES = 100_000_000

_ENOUGH_TO_JUDGE = 20  # Episodes. The bootstrap's interval is too narrow on fewer.
_ROUND_OFF = 1e-20  # Of a typical step's cost. An episode from the target costs this, and not zero.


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
        env: An environment, vector environment or VecEnv, an id, or a System. Wrappers shape what
            the agent sees and does; the score is the plant's true cost.
        agent: A name or an Agent, which works in the plant's units. Or a function from an
            observation to an action, a torch module, or an object with stable-baselines3's
            `predict`. If it has a `reset`, that is called before each episode.
        episodes: How many random starts; 100 by default.
        seed: Decides the starts, all noise and draws, and the design of a named agent.
        x0: One start or a list of starts, in place of random ones.
        options: Keywords for a named agent.
        trajectories: Keep every episode's trajectory (True), or that many.
        optimum: False skips the optimum, which takes milliseconds a start if it is numerical.
        progress: Show a progress bar for long work; by default, on a terminal.
    """
    system = system_of(env)
    starts = choose_starts(system, episodes, seed, x0)
    scored = design(system, agent, seed, options, env)
    keep = len(starts) if trajectories is True else whole_number(+trajectories, "trajectories", 0)
    best = Optimum.unknown(len(starts))
    if optimum:
        best = optimum_on(env, system, starts, seed, progress)
    scorer = Scorer(env, system, starts, best, seed, progress)
    with global_generator_kept(env):
        result = scorer.score(scored, keep)
        if optimum:
            best = best.with_solutions(scorer.better_optima(scored, result))
    caveats = [*(best.doubts() if optimum else ()), *result.caveats()]
    for caveat in caveats:
        warnings.warn(caveat, RuntimeWarning, stacklevel=2)
    return replace(result, _optimum=best)


def optimum_on(
    env: object, system: System, starts: Array, seed: int, progress: bool | None = None
) -> Optimum:
    """It is informed if a wrapper of `env` hides the state."""
    return scored_optimum(system, starts, seed, progress, hiding_wrapper(stack_of(env, system)))


def choose_starts(system: System, episodes: int | None, seed: int, x0: object) -> Array:
    rng = np.random.default_rng(whole_number(seed, "seed", 0))
    count = None if episodes is None else whole_number(episodes, "episodes", most=MAX_EPISODES)
    if x0 is None:
        return system.sample_starts(rng, count or DEFAULT_EPISODES)
    starts = system.check_starts(x0)
    if count is None or count == len(starts):
        return starts
    if len(starts) > 1:
        raise InputError(f"x0 has {len(starts)} starts but episodes is {count}. Give only one.")
    return starts.repeat(count, axis=0)


def design(
    system: System,
    agent: object,
    seed: int,
    options: Mapping[str, Any] | None = None,
    env: object = None,
) -> ScoredAgent:
    """The agent ready to act; designed now if it is a name."""
    if not isinstance(agent, str):
        if options:
            raise InputError("options are for an agent given by name. Leave them out.")
        return ScoredAgent(agent)
    factory = find_agent(agent, options)
    keywords = dict(options or {})
    if takes_seed(factory):
        keywords.setdefault("seed", seed)
    began = time.perf_counter()
    with ExitStack() as exits:
        plant: object = system
        if getattr(factory, "interacts", False) and is_environment(env):
            stack = route_through(stack_of(env, system), plant_units=True).stack
            plant = exits.enter_context(stack.around(stack.episode_plant(), seed))
        try:
            made = designed(factory, plant, keywords)
        except KoopmanGymError:
            raise
        except Exception as error:
            raise blame(agent, error) from error
    return ScoredAgent(made, agent, time.perf_counter() - began)


@dataclass(frozen=True, eq=False)
class Scorer:
    """What every agent in a comparison shares: the plant, the starts and their optimum."""

    env: object
    system: System
    starts: Array
    optimum: Optimum
    seed: int = 0
    progress: bool | None = None
    is_in_use: bool = False  # If so, `env` is in mid-episode, and only copies of its wrappers run.
    is_one_of_many: bool = False  # If so, compiling pays, however few the episodes.

    def score(self, scored: ScoredAgent, keep: int = 0) -> Evaluation:
        """Run the agent from every start, keeping the first `keep` trajectories."""
        system, starts, route = self.system, self.starts, self._route(scored)
        doubts = (*route.doubts, *self._agent_doubts(scored))
        run = Run(route.stack, scored, starts, self.seed, self.is_one_of_many)
        with progress_bar(scored.name, len(starts), self.progress) as advance, not_counted():
            rollouts = run.episodes(keep, advance)
        outcomes = rollouts.outcomes
        add_scored_steps(int(outcomes["steps"].sum()))
        costs = np.where(outcomes["cost"] > _ROUND_OFF * system.scales.cost, outcomes["cost"], 0.0)
        diverged = outcomes["ending"] != NO_CRASH
        sides, counts = np.unique(outcomes["ending"][diverged], return_counts=True)
        return Evaluation(
            agent=scored.name,
            starts=starts,
            costs=costs,
            diverged=diverged,
            saturation=float(outcomes["steps_at_limit"].sum() / outcomes["steps"].sum()),
            details=scored.agent.details() if isinstance(scored.agent, Agent) else {},
            design_seconds=scored.design_seconds,
            action_seconds=run.action_seconds(),
            trajectories=rollouts.trajectories,
            _optimum=self.optimum,
            endings={
                crash_cause(system, side): count
                for side, count in zip(sides.tolist(), counts.tolist(), strict=True)
            },
            beats_optimum=int(self._beaten(costs).sum()),
            doubts=(*doubts, *run.doubts(), *self._beaten_on_average(costs)),
            parameters=dict(zip(system.vary, self._drawn.T.copy(), strict=True)),
        )

    def better_optima(
        self, scored: ScoredAgent, result: Evaluation
    ) -> dict[int, NumericalSolution]:
        """Better optima, solved from the episodes in which the agent beat the optimum or finished
        where none was found. Under noise there are none: a lucky episode is not a policy."""
        system, found = informed_system(self.system), dict[int, NumericalSolution]()
        if self.optimum.is_causal:
            return found
        unsolved = np.isnan(self.optimum.costs) & ~result.diverged & is_small_enough(system)
        indices = np.flatnonzero(self._beaten(result.costs) | unsolved).tolist()
        run = Run(self._route(scored).stack, scored, self.starts, self.seed)
        with progress_bar("better optimum", len(indices), self.progress) as advance, not_counted():
            for index in indices:
                episode = run.episode(index)._informed(self._drawn[index])
                found[index] = solve_from_episode(system, episode)
                if not found[index].cost <= result.costs[index] * (1 + statistics.BEATEN):
                    # A random agent does not repeat its episode, but its cost was achieved.
                    found[index] = NumericalSolution(
                        result.costs[index], doubt="is an agent's own episode"
                    )
                advance(1)
        return found

    @cached_property
    def _stack(self) -> Stack:
        return stack_of(self.env, self.system, self.is_in_use)

    @cached_property
    def _drawn(self) -> Array:
        count, system = len(self.starts), self.system
        keys = keys_of(scored_seeds(self.seed, count)) if system.vary else None
        return drawn_parameters(system, keys, count)

    @cached_property
    def _routes(self) -> Callable[[bool, tuple[int, ...]], Route]:
        return cache(partial(route_through, self._stack))

    def _route(self, scored: ScoredAgent) -> Route:
        if not isinstance(scored.agent, Agent):
            return self._routes(False, ())
        others = {len(names) for names in scored.agent._takes()} - {len(self.system.readings)}
        return self._routes(True, tuple(sorted(others)))

    def _agent_doubts(self, scored: ScoredAgent) -> Iterator[str]:
        agent, owner = scored.agent, scored.owner
        if not isinstance(agent, Agent):
            if self._stack.view is not None and owner is not None and not owner._does_more():
                yield f"This is a method of an Agent. {USE_THE_VIEW} Or score the agent itself."
            yield from mismatches(agent, self.env, self._stack)
            return
        if self._route(scored).undoes_units and not scored.is_named:
            if getattr(agent, "interacts", False):
                yield (
                    "It was scored in the plant's units, but if it experimented through these "
                    "wrappers it learned theirs. Give it by name, and it experiments in the "
                    "plant's units."
                )
            elif type(agent).__module__.partition(".")[0] not in ("koopman_agents", "koopman_gym"):
                yield (
                    "As an Agent it was scored in the plant's units, with these wrappers' undone. "
                    "If it was written for theirs, pass its `act` instead."
                )
        yield from agent._doubts_on(self.system)
        yield from _misread(agent, self.system)
        yield from agent.caveats

    def _beaten(self, costs: Array) -> Mask:
        is_lower = statistics.beats_optimum(costs, self.optimum.costs) & (costs > 0)
        return is_lower & ~self.optimum.exact & (not self.optimum.is_causal)

    def _beaten_on_average(self, costs: Array) -> list[str]:
        optimum = self.optimum
        is_blind = hides_something(self.system) and not optimum.informed
        is_beatable = optimum.is_causal and (is_blind or not optimum.exact.all())
        if not is_beatable or len(costs) < _ENOUGH_TO_JUDGE:
            return []
        if not statistics.gap_interval(costs, optimum.costs)[1] < -statistics.BEATEN:
            return []
        if is_blind:
            return [
                "It costs less than the best policy with the readings, by more than chance. That "
                "policy is best over the plant's own starts, so this agent suits the given ones, "
                "or sees more than the readings."
            ]
        return [
            "It costs less than the reference on average, by more than chance. The true optimum "
            "is lower still, so every gap here is too small."
        ]


def _misread(agent: Agent, plant: System) -> Iterator[str]:
    """Names that the plant does not have say nothing: a model's may be anything."""
    if not (plant.sensors.declared or agent.system.sensors.declared):
        return
    fitting = [names for names in agent._takes() if len(names) == len(plant.readings)]
    if (
        fitting
        and plant.readings not in fitting
        and {*fitting[0]} <= {*plant.states, *plant.readings}
    ):
        yield (
            f"It was made for the observation ({', '.join(fitting[0])}), and was given "
            f"({', '.join(plant.readings)}). Give both the same sensors, in the same order."
        )
