"""Several agents on one environment; one that fails costs the others nothing."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from koopman_gym.agent.registry import find_agent
from koopman_gym.errors import KoopmanGymError
from koopman_gym.evaluation.harness import Scorer, design, optimum_on
from koopman_gym.evaluation.result import Evaluation
from koopman_gym.systems.lookup import system_of
from koopman_gym.values import Array


@dataclass(frozen=True, eq=False)
class Comparison:
    """`results` holds each agent's Evaluation, or the reason why it has none."""

    scorer: Scorer
    results: dict[str, Evaluation | str]

    @property
    def scored(self) -> dict[str, Evaluation]:
        return {name: r for name, r in self.results.items() if isinstance(r, Evaluation)}

    @property
    def mean_optimal_cost(self) -> float:
        optimum = self.scorer.optimum
        return (
            math.nan if optimum.unsolved == len(optimum.costs) else float(np.nanmean(optimum.costs))
        )

    def caveats(self) -> list[str]:
        """The notes that call for a warning."""
        own = [caveat for result in self.scored.values() for caveat in result.caveats()]
        return self.scorer.optimum.doubts() + own

    def notes(self) -> list[str]:
        """What a reader of the scores must know."""
        system = self.scorer.system
        notes = [system.note] if system.note else []
        notes += self.scorer.optimum.notes()
        notes += [note for result in self.scored.values() for note in result.own_notes()]
        if any(result.diverged.any() for result in self.scored.values()):
            notes.append(f"An episode that diverges is charged {system.crash_cost:.3g}.")
        return notes

    def summary(self) -> dict[str, Any]:
        scorer = self.scorer
        return {
            "version": 1,
            "env": scorer.system.name,
            "episodes": len(scorer.starts),
            "seed": scorer.seed,
            "optimum": {
                "kind": scorer.optimum.kind,
                "informed": bool(scorer.optimum.informed),
                "mean_cost": self.mean_optimal_cost,
                "unsolved": scorer.optimum.unsolved,
                "doubtful": scorer.optimum.doubtful,
            },
            **({"vary": dict(scorer.system.vary)} if scorer.system.vary else {}),
            "agents": {name: _summary(result) for name, result in self.results.items()},
            "notes": self.notes(),
        }


class Entrant(NamedTuple):
    """An agent in any form that `evaluate` takes, with its options if it is a name."""

    agent: object
    options: Mapping[str, Any]


def compare(
    env: object, entrants: Mapping[str, Entrant], starts: Array, seed: int, keep: int = 0
) -> Comparison:
    """Every agent is judged against the best optimum that the solver or any of them leads to."""
    system = system_of(env)
    for agent, options in entrants.values():  # A misspelt name should not wait for the optimum.
        if isinstance(agent, str):
            find_agent(agent, options)
    scorer = Scorer(env, system, starts, optimum_on(env, system, starts, seed), seed)
    best = scorer.optimum
    results: dict[str, Evaluation | str] = {}
    for name, (agent, options) in entrants.items():
        try:
            scored = design(system, agent, seed, options, env)
            results[name] = score = scorer.score(scored, keep)
            best = best.with_solutions(scorer.better_optima(scored, score))
        except KoopmanGymError as error:
            results[name] = str(error)
    for name, result in results.items():
        if isinstance(result, Evaluation):
            results[name] = replace(result, _optimum=best)
    return Comparison(replace(scorer, optimum=best), results)


def _summary(result: Evaluation | str) -> dict[str, Any]:
    if isinstance(result, str):
        return {"error": result}
    return {
        "mean_cost": result.mean_cost,
        "gap": result.gap,
        "gap_interval": list(result.gap_interval),
        "score": result.score,
        "success": result.success(),
        "gaps": result.gaps.tolist(),
        "diverged": int(result.diverged.sum()),
        "endings": dict(result.endings),
        "saturation": result.saturation,
        "design_seconds": result.design_seconds,
        "action_seconds": result.action_seconds,
        "beats_optimum": result.beats_optimum,
        "doubts": list(result.doubts),
        "details": dict(result.details),
    }
