"""An agent's job: its design or training, and its score on the job's starts."""

import math
import tempfile
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from koopman_gym.agent.folder import pack_agent, unpack_agent
from koopman_gym.agent.registry import find_agent
from koopman_gym.agent.trained import TrainedAgent
from koopman_gym.envs.step_count import StepCounter, not_counted
from koopman_gym.errors import KoopmanGymError
from koopman_gym.evaluation.floor import discount_floor
from koopman_gym.evaluation.harness import Scorer, choose_starts, design
from koopman_gym.evaluation.policy import ScoredAgent
from koopman_gym.evaluation.result import Evaluation
from koopman_gym.learning.agent import LearningAgent
from koopman_gym.optimum.solve import Optimum
from koopman_gym.reference.hidden import hides_something, why_informed
from koopman_gym.reference.scored import scored_optimum
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.studies.learning_curves import checkpoint, count_notes, steps_taken
from koopman_gym.studies.trainers import checkpoints_of, declared_gamma
from koopman_gym.systems.system import System
from koopman_gym.values import Array

Result = dict[str, Any]

_POINTS, _STATES = 1000, 3  # Of the one trajectory that is kept for the report


class _KnownUnderNoise(Optimum):
    is_causal = True  # So an episode that is cheaper by luck does not lower it.


class AgentJob:
    """`known` are the optimal costs, if they need not be solved for."""

    def __init__(
        self, system: System, starts: Array, seed: int, known: list[float | None] | None
    ) -> None:
        self._system, self._starts, self._seed, self._known = system, starts, seed, known

    def run(self, agent: dict[str, Any]) -> Result:
        if "trains_on" in agent:
            return self._of_function(agent)
        with tempfile.TemporaryDirectory() as folder:
            if given := agent.get("files"):
                unpack_agent(given, Path(folder))
            return self._of_name(folder if given else agent["name"], agent)

    def _of_function(self, agent: dict[str, Any]) -> Result:
        """Any checkpoint may be the last, and the model changes once training goes on."""
        points = []
        with StepCounter() as counter:
            for env, policy, is_in_use in checkpoints_of(agent, self._system, self._seed):
                count = counter.read()
                steps = steps_taken(count, policy.agent)
                with not_counted():
                    result, score = self._scored(self._scorer(env, is_in_use), policy)
                points.append(checkpoint(steps, score))
        result["details"]["samples"] = steps
        result["notes"] += count_notes(agent["name"], count, steps)
        gamma = declared_gamma(agent, policy.agent)
        return result | {"checkpoints": points} | self._floor(gamma) | _files(policy.agent)

    def _of_name(self, name: str, agent: dict[str, Any]) -> Result:
        with StepCounter() as counter:
            policy = design(self._system, name, self._seed, agent["options"])
            count = counter.read()
        scorer, made = self._scorer(self._system), policy.agent
        result, score = self._scored(scorer, policy)
        details = result["details"]
        if isinstance(claimed := getattr(made, "num_timesteps", None), int):
            details["samples"] = claimed  # It was trained before the job.
        if "samples" not in details and not getattr(find_agent(name), "interacts", False):
            return result
        if count.taken or count.uncountable or "samples" not in details:
            details["samples"] = steps = steps_taken(count, made)
            result["notes"] += count_notes(agent["name"], count._replace(scored=0), steps)
        earlier = made._checkpoints[:-1] if isinstance(made, LearningAgent) else []
        many = replace(scorer, is_one_of_many=True)
        points = [checkpoint(steps, many.score(ScoredAgent(one))) for steps, one in earlier]
        points.append(checkpoint(details["samples"], score))
        files = {} if "files" in agent else _files(made)
        return result | {"checkpoints": points} | self._floor(declared_gamma(agent, made)) | files

    def _scored(self, scorer: Scorer, policy: ScoredAgent) -> tuple[Result, Evaluation]:
        score = scorer.score(policy, keep=1)
        better = scorer.better_optima(policy, score)
        result: Result = {
            "costs": score.costs.tolist(),
            "diverged": np.flatnonzero(score.diverged).tolist(),
            "better_optima": [[index, one.cost] for index, one in better.items()],
            "notes": score.own_notes(),
            "saturation": score.saturation,
            "design_seconds": score.design_seconds,
            "action_seconds": score.action_seconds,
            "details": dict(score.details),
            "trajectory": downsampled(score.trajectories[0], self._system),
            "common_start_cost": self._common_start_cost(scorer, policy),
        }
        return result, score

    def _scorer(self, env: object, is_in_use: bool = False) -> Scorer:
        episodes = (self._system, self._starts, self._optimum, self._seed)
        return Scorer(env, *episodes, progress=False, is_in_use=is_in_use, is_one_of_many=is_in_use)

    @cached_property
    def _optimum(self) -> Optimum:
        system, starts = self._system, self._starts
        if self._known is None:
            return scored_optimum(system, starts, self._seed, progress=False)
        is_causal = system.is_noisy or (hides_something(system) and why_informed(system) is None)
        kind = _KnownUnderNoise if is_causal else Optimum
        return replace(kind.unknown(len(starts)), costs=np.array(self._known, dtype=float))

    def _common_start_cost(self, scorer: Scorer, policy: ScoredAgent) -> float | None:
        """From a start that all seeds share, which shows whether they gave the same controller."""
        start = choose_starts(self._system, 1, 0, None)
        scorer = replace(scorer, starts=start, optimum=Optimum.unknown(1), seed=0)
        try:
            return float(scorer.score(policy).costs[0])
        except KoopmanGymError:  # This start is not part of the score, so it cannot fail the job.
            return None

    def _floor(self, gamma: float | None) -> Result:
        if gamma is None:
            return {}
        floor = discount_floor(self._system, gamma, self._starts, self._optimum.costs)
        return {"gamma": gamma, "floor": floor}


def _files(agent: object) -> Result:
    if not isinstance(agent, TrainedAgent):
        return {}
    with tempfile.TemporaryDirectory() as folder:
        agent.save(folder)
        return {"files": pack_agent(Path(folder))}


def downsampled(episode: Trajectory, system: System) -> dict[str, Any]:
    stride = math.ceil(system.steps / _POINTS)
    firsts = np.arange(0, len(episode.costs), stride)
    return {
        "stride": stride,
        "states": _rounded(episode.states[[*firsts, -1], :_STATES]),
        "inputs": _rounded(episode.inputs[firsts, :1]),
        "costs": np.add.reduceat(episode.costs, firsts).tolist(),
        "diverged": bool(episode.diverged),
    }


def _rounded(rows: Array) -> list[list[float]]:
    return [[float(f"{value:.5g}") for value in row] for row in rows.tolist()]
