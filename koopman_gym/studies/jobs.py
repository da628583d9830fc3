"""A job: one agent, or the optimum, on one system with one seed. Jobs and results are plain JSON,
so that they can travel to a machine that shares no files with this one."""

import base64
import hashlib
import json
import math
import tempfile
import time
import traceback
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from koopman_gym.agent.folder import RECORD, WEIGHTS
from koopman_gym.agent.registry import module_of
from koopman_gym.agent.trained import TrainedAgent
from koopman_gym.agent.user_modules import top_level
from koopman_gym.errors import DesignError, KoopmanGymError
from koopman_gym.evaluation.harness import Scorer, choose_starts, design
from koopman_gym.evaluation.policy import ScoredAgent
from koopman_gym.files.atomic import write_atomically
from koopman_gym.optimum.solve import Optimum
from koopman_gym.provenance import OUR_PACKAGES, library_versions, release
from koopman_gym.reference.scored import scored_optimum
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.studies.trainers import trained_by
from koopman_gym.systems.lookup import system_from
from koopman_gym.systems.system import System
from koopman_gym.values import Array

Result = dict[str, Any]

_POINTS, _STATES = 1000, 3  # Of the one trajectory that is kept for the report


@dataclass(frozen=True, eq=False)
class Job:
    """`system` is a system file's content. `agent` has a name and options; None is the optimum.

    `optimal_costs` spares the job a numerical optimum that is known already.
    """

    system: dict[str, Any]
    agent: dict[str, Any] | None
    seed: int
    episodes: int
    optimal_costs: list[float | None] | None = None

    @property
    def content(self) -> dict[str, Any]:
        known = {} if self.optimal_costs is None else {"optimal_costs": self.optimal_costs}
        return {
            "system": self.system,
            "agent": self.agent,
            "seed": self.seed,
            "episodes": self.episodes,
            **known,
        }

    @cached_property
    def key(self) -> str:
        """A hash of the settings, so a changed job never finds an old one's result."""
        return hashlib.sha256(json.dumps(self.content).encode()).hexdigest()[:24]

    @property
    def trains(self) -> bool:
        return self.agent is not None and "settings" in self.agent

    @cached_property
    def module(self) -> str | None:
        """The module that defines the agent, if it is a user's."""
        if self.agent is None or "files" in self.agent:
            return None
        module = module_of(self.agent["name"])
        return None if module is None or top_level(module) in OUR_PACKAGES else module


class _KnownUnderNoise(Optimum):
    is_causal = True  # So an episode that is cheaper by luck does not lower it.


def pack_agent(folder: Path) -> dict[str, str]:
    """A saved agent's folder as JSON, so that it can travel in a job or a result."""
    contents = {name: (folder / name).read_bytes() for name in (RECORD, WEIGHTS)}
    return {name: base64.b64encode(content).decode() for name, content in contents.items()}


def unpack_agent(files: dict[str, str], folder: Path) -> None:
    for name in (WEIGHTS, RECORD):  # The record comes last, as it marks the folder as an agent.
        write_atomically(folder / name, base64.b64decode(files[name]))


def release_of(result: Result) -> str:
    return str(result["libraries"]["koopman-gym"])


def is_from_another_release(result: Result) -> bool:
    return release_of(result) != release()


def execute(job: Job) -> Result:
    """The result. It has the key `error` if the job failed, and `refused` if that is by design."""
    began = time.process_time()
    try:
        system = system_from(job.system)
        starts = choose_starts(system, job.episodes, job.seed, None)
        if job.agent is None:
            result = _optimum(system, starts, job.seed)
        else:
            result = _score(system, starts, job.agent, job.seed, job.optimal_costs)
    except KoopmanGymError as error:
        result = {"error": str(error), "refused": isinstance(error, DesignError)}
    except Exception as error:
        result = {"error": f"{type(error).__name__}: {error}", "traceback": traceback.format_exc()}
    return result | {"cpu_seconds": time.process_time() - began, "libraries": library_versions()}


def _optimum(system: System, starts: Array, seed: int) -> Result:
    optimum = scored_optimum(system, starts, seed, progress=False)
    costs = [None if math.isnan(cost) else cost for cost in optimum.costs.tolist()]
    notes = optimum.notes()
    if optimum.failure:  # It has a key of its own.
        notes = [note for note in notes if optimum.failure not in note]
    episode = optimum.trajectory(system, starts, 0)
    return {
        "costs": costs,
        "kind": optimum.kind,
        "causal": optimum.is_causal,
        "failure": optimum.failure,
        "notes": notes,
        "trajectory": episode and _downsampled(episode, system),
    }


def _score(
    system: System,
    starts: Array,
    agent: dict[str, Any],
    seed: int,
    known: list[float | None] | None,
) -> Result:
    with tempfile.TemporaryDirectory() as folder:
        if given := agent.get("files"):
            unpack_agent(given, Path(folder))
        env: object = system
        if "trains_on" in agent:
            env, policy = trained_by(agent["name"], agent["trains_on"], system, seed)
        else:
            policy = design(system, folder if given else agent["name"], seed, agent["options"])
        if known is None:
            optimum = scored_optimum(system, starts, seed, progress=False)
        else:
            kind = _KnownUnderNoise if system.is_noisy else Optimum
            optimum = replace(kind.unknown(len(starts)), costs=np.array(known, dtype=float))
        scorer = Scorer(env, system, starts, optimum, seed, progress=False)
        score = scorer.score(policy, keep=1)
        result: Result = {
            "costs": score.costs.tolist(),
            "diverged": np.flatnonzero(score.diverged).tolist(),
            "better_optima": [
                [i, one.cost] for i, one in scorer.better_optima(policy, score).items()
            ],
            "notes": score.own_notes(),
            "saturation": score.saturation,
            "design_seconds": score.design_seconds,
            "action_seconds": score.action_seconds,
            "details": dict(score.details),
            "trajectory": _downsampled(score.trajectories[0], system),
            "common_start_cost": _common_start_cost(env, system, policy),
        }
        if isinstance(samples := getattr(policy.agent, "num_timesteps", None), int):
            result["details"]["samples"] = samples
        if isinstance(policy.agent, TrainedAgent):
            result["curve"] = policy.agent.training.get("curve", [])
            if not given:
                policy.agent.save(folder)
                result["files"] = pack_agent(Path(folder))
    return result


def _common_start_cost(env: object, system: System, policy: ScoredAgent) -> float | None:
    """From a start that all seeds share, which shows whether they gave the same controller."""
    start = choose_starts(system, 1, 0, None)
    scorer = Scorer(env, system, start, Optimum.unknown(1), progress=False)
    try:
        return float(scorer.score(policy).costs[0])
    except KoopmanGymError:  # This start is not part of the score, so it cannot fail the job.
        return None


def _downsampled(episode: Trajectory, system: System) -> dict[str, Any]:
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
