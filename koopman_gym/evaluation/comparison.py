"""Several agents on one environment; one that fails costs the others nothing."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopman_gym.errors import KoopmanGymError
from koopman_gym.evaluation.harness import Evaluation, Trial, design, unsolved_note
from koopman_gym.evaluation.optimum import solve_optimum
from koopman_gym.evaluation.registry import find_agent
from koopman_gym.systems.system import System
from koopman_gym.systems.values import Array


@dataclass(frozen=True, eq=False)
class Comparison:
    """`results` holds each agent's Evaluation, or the reason why it has none."""

    trial: Trial
    results: dict[str, Evaluation | str]

    @property
    def scored(self) -> dict[str, Evaluation]:
        return {name: r for name, r in self.results.items() if isinstance(r, Evaluation)}

    @property
    def mean_optimal_cost(self) -> float:
        optimum = self.trial.optimum
        return (
            math.nan if optimum.unsolved == len(optimum.costs) else float(np.nanmean(optimum.costs))
        )

    def notes(self) -> list[str]:
        """What a reader of the scores must know."""
        optimum, count = self.trial.optimum, len(self.trial.starts)
        notes = [self.trial.system.note] if self.trial.system.note else []
        notes += [unsolved_note(optimum)] if optimum.failure else []
        if 0 < optimum.exact.sum() < count:
            bound = count - optimum.exact.sum()
            notes.append(
                f"A limit binds from {bound} of {count} starts; their optimum is numerical."
            )
        for name, result in self.scored.items():
            if result.beats_optimum:
                notes.append(
                    f"{name} beats the numerical optimum, which is only an upper bound, in "
                    f"{result.beats_optimum} of {count} episodes."
                )
        if any(result.diverged.any() for result in self.scored.values()):
            notes.append(f"An episode that diverges is charged {self.trial.system.crash_cost:.3g}.")
        return notes

    def summary(self) -> dict[str, Any]:
        trial = self.trial
        return {
            "version": 1,
            "env": trial.system.name,
            "episodes": len(trial.starts),
            "seed": trial.seed,
            "optimum": {
                "kind": trial.optimum.kind,
                "mean_cost": self.mean_optimal_cost,
                "unsolved": trial.optimum.unsolved,
            },
            "agents": {name: _summary(result) for name, result in self.results.items()},
            "notes": self.notes(),
        }


def compare(
    system: System, agents: Mapping[str, Mapping[str, Any]], starts: Array, seed: int, keep: int
) -> Comparison:
    """`agents` maps each name to its options."""
    for name, options in agents.items():  # A misspelt name should not wait for the optimum.
        find_agent(name, options)
    trial = Trial(system, system, starts, solve_optimum(system, starts), seed)
    results: dict[str, Evaluation | str] = {}
    for name, options in agents.items():
        try:
            results[name] = trial.score(design(system, name, seed, options), keep)
        except KoopmanGymError as error:
            results[name] = str(error)
    return Comparison(trial, results)


def _summary(result: Evaluation | str) -> dict[str, Any]:
    if isinstance(result, str):
        return {"error": result}
    return {
        "mean_cost": result.mean_cost,
        "gap": result.gap,
        "gap_interval": list(result.gap_interval),
        "diverged": int(result.diverged.sum()),
        "saturation": result.saturation,
        "design_seconds": result.design_seconds,
        "action_seconds": result.action_seconds,
        "beats_optimum": result.beats_optimum,
        "details": dict(result.details),
    }
