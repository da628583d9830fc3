"""From a start to its optimum: search, polish, replay, and IPOPT for what has not converged."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from koopman_gym.optimum.ddp.optimiser import TrajectoryOptimiser
from koopman_gym.optimum.ddp.plan import Guess, Plan
from koopman_gym.optimum.ddp.regulator import finite_horizon_regulator
from koopman_gym.optimum.ddp.roots import ContinuedRoots
from koopman_gym.optimum.exact.riccati import ExactOptimum, has_exact_optimum
from koopman_gym.optimum.search.collocation import Collocation
from koopman_gym.optimum.search.guesses import along
from koopman_gym.optimum.search.multistart import CONVERGED, FINE, Search
from koopman_gym.optimum.search.replay import Replayer
from koopman_gym.optimum.search.solution import NumericalSolution
from koopman_gym.optimum.search.survey import Survey
from koopman_gym.simulation.crashes import crash_cause, crossed_sides
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.systems.system import System
from koopman_gym.values import Array

# If the environment does not bear a plan out, it is made again with finer steps and wider margins.
_ATTEMPTS = (
    FINE,
    replace(FINE, step_tolerance=1e-9, negligible_tail=1e-9, margin=2e-6),
    replace(FINE, step_tolerance=1e-9, negligible_tail=1e-9, margin=1e-4),
)
_REPLAY_TOLERANCE = 1e-5  # A replay may cost this much more than its plan.
_AGREED = 1e-3  # With IPOPT, whose steps are coarser
_SHAPING = 1e-4  # A bound shapes a plan if moving it by its size would save this share of the cost.


class _Shared:
    """What the solvers of all threads and starts have in common."""

    def __init__(self, system: System) -> None:
        self.regulator = finite_horizon_regulator(system, system.steps, system.Qf)
        self.survey = Survey(TrajectoryOptimiser(system, self.regulator))
        self.replayer = Replayer(system, self.regulator)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A plan, its replay and what that costs. `doubt` is that of the search behind it."""

    plan: Plan | None
    episode: Trajectory
    cost: float
    doubt: str | None = None

    @property
    def matches_replay(self) -> bool:
        return self.plan is not None and self.cost <= self.plan.cost * (1 + _REPLAY_TOLERANCE)

    @property
    def converged(self) -> bool:
        return self.plan is not None and self.matches_replay and self.plan.remaining <= CONVERGED


class Solver:
    """Each thread needs its own. Only `finish` and `from_episode` may call IPOPT."""

    def __init__(self, system: System, stop: Any = None) -> None:
        self._system, self._shared = system, system.derived(_Shared)
        self._optimiser = TrajectoryOptimiser(system, self._shared.regulator, stop)

    @cached_property
    def _stiff_optimiser(self) -> TrajectoryOptimiser:
        regulator, stop = self._shared.regulator, self._optimiser.stop
        return TrajectoryOptimiser(self._system, regulator, stop, implicit=True)

    def search(self, start: Array) -> Candidate:
        survey, first = self._shared.survey, self._riccati_guess(start)
        best = self._best_of(survey.search(Search(self._optimiser, start), first))
        if best.matches_replay or self._optimiser.stop[0]:
            return best
        # Defects too small to notice may have lowered the cost, or the plant may be stiff.
        screened = survey.guesses.screened(self._system.steps)
        without_defects = (guess for guess in screened if not guess.defect_penalty)
        guesses = itertools.chain([survey.guesses.regulator()], without_defects)
        again = Search(self._stiff_optimiser, start, stiff=True).run(guesses)
        return _cheapest(best, self._best_of(again))

    def finish(self, candidate: Candidate) -> NumericalSolution:
        """Let IPOPT try, if the candidate is not a converged optimum."""
        converged = candidate.converged
        if not converged:
            candidate, converged = self._with_ipopt(candidate)
        if candidate.episode.diverged:
            return NumericalSolution(failure=self._failure(candidate.episode))
        doubt = candidate.doubt if converged else "did not converge"
        return NumericalSolution(
            candidate.cost, self._shaping(candidate), doubt, None, candidate.episode
        )

    def from_episode(self, episode: Trajectory) -> NumericalSolution:
        """The optimum near an episode, which is never worse than the episode itself."""
        polished = self._from_path(episode.states, episode.inputs)
        return self.finish(_cheapest(*polished, self._candidate(None, episode)))

    def _candidate(self, plan: Plan | None, episode: Trajectory) -> Candidate:
        cost = math.inf if episode.diverged else self._system._total(episode.costs)
        return Candidate(plan, episode, cost)

    def _riccati_guess(self, start: Array) -> list[Guess]:
        """KOOC's trajectory, which ignores the limits."""
        system = self._system
        if not has_exact_optimum(system):
            return []
        with np.errstate(all="ignore"):
            states, inputs = system.derived(ExactOptimum).path(start)
        if not np.isfinite(states).all():
            return []
        return [Guess(states, inputs, self._shared.regulator.gains)]

    def _best_of(self, search: Search) -> Candidate:
        candidates = [self._replayed(search, plan) for plan in search.contenders]
        if not candidates:
            nearest = search.nearest or self._shared.survey.guesses.regulator()
            return self._candidate(None, self._shared.replayer.replay(search.start, nearest))
        best = _cheapest(*candidates)
        if best.plan is not None and best.converged:
            retimed = search.retimed(best.plan, FINE)
            if retimed is not best.plan:
                best = _cheapest(best, self._replayed(search, retimed))
        return replace(best, doubt=search.doubt)

    def _replayed(self, search: Search, plan: Plan) -> Candidate:
        attempts = []
        for accuracy in _ATTEMPTS:
            polished = search.polish(plan, accuracy)
            episode = self._shared.replayer.replay(search.start, polished or plan)
            attempts.append(self._candidate(polished, episode))
            if polished is None or attempts[-1].matches_replay:
                break
            plan = polished
        return _cheapest(*reversed(attempts))

    def _from_path(self, states: Array, inputs: Array) -> list[Candidate]:
        search = Search(self._optimiser, states[0], stiff=True)
        search.attempt([along(states, inputs)])
        return [self._replayed(search, plan) for plan in search.contenders]

    def _with_ipopt(self, candidate: Candidate) -> tuple[Candidate, bool]:
        """The better candidate, and whether it is a converged optimum by either method."""
        system, episode = self._system, candidate.episode
        states, inputs = episode.states, episode.inputs
        if episode.diverged:
            line = self._shared.survey.guesses.to_target(states[0], system.steps)
            rest = ((0, system.steps - len(line.inputs)), (0, 0))
            states, inputs = np.pad(line.states, rest, "edge"), np.pad(line.inputs, rest, "edge")
        answer = system.derived(Collocation).solve(states, inputs)
        if answer is None:
            return candidate, False
        states, inputs, cost = answer
        tracked = self._shared.replayer.replay(
            states[0], Guess(states, inputs, self._shared.regulator.gains)
        )
        others = [*self._from_path(states, inputs), self._candidate(None, tracked)]
        best = replace(_cheapest(candidate, *others), doubt=candidate.doubt)
        return best, best.converged or best.cost <= cost * (1 + _AGREED)

    def _shaping(self, candidate: Candidate) -> tuple[str, ...]:
        system, plan = self._system, candidate.plan
        roots = system.derived(ContinuedRoots)
        if plan is None:
            distances = np.abs(candidate.episode.states[1:, :, None] - roots.bounds).min(axis=0)
            binds = distances < _SHAPING * roots.bound_sizes
        else:
            forces = np.maximum(plan.multipliers[:, :, None] * [-1, 1], 0).sum(axis=0)
            binds = forces * roots.bound_sizes > _SHAPING * plan.cost
        return tuple(roots.side_name(side) for side in np.flatnonzero(binds).tolist())

    def _failure(self, episode: Trajectory) -> str:
        system = self._system
        cause = crash_cause(system, int(crossed_sides(system, episode.states[-1:])[0]))
        saturated = (
            (episode.inputs <= system.limits[:, 0]) | (episode.inputs >= system.limits[:, 1])
        ).any(axis=1)
        remedy = "Check the equations there, or start nearer the target."
        if saturated.mean() > 0.5:
            remedy = (
                "The input is at its limit, so it may be too weak for this start: widen the limits "
                "or the bounds, or start nearer the target."
            )
        start = ", ".join(f"{value:g}" for value in episode.states[0])
        return (
            f"No optimum was found from [{start}]: every plan that was tried ends early, the best "
            f"of them in step {len(episode.costs)}, {cause}. {remedy}"
        )


def _cheapest(*candidates: Candidate) -> Candidate:
    """The first among the cheapest, where a converged plan may cost a round-off more."""
    return min(
        candidates, key=lambda one: one.cost * (1.0 if one.converged else 1 + _REPLAY_TOLERANCE)
    )
