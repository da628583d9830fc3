"""A job: one agent, or the optimum, on one system with one seed. Jobs and results are plain JSON,
so that they can travel to a machine that shares no files with this one."""

import hashlib
import json
import math
import time
import traceback
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from koopman_gym.agent.registry import module_of
from koopman_gym.agent.user_modules import top_level
from koopman_gym.errors import DesignError, KoopmanGymError
from koopman_gym.evaluation.harness import choose_starts
from koopman_gym.provenance import OUR_PACKAGES, library_versions, release
from koopman_gym.reference.scored import scored_optimum
from koopman_gym.studies.scoring import AgentJob, downsampled
from koopman_gym.systems.lookup import system_from
from koopman_gym.systems.system import System
from koopman_gym.values import Array

Result = dict[str, Any]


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
        return self.agent is not None and ("settings" in self.agent or "trains_on" in self.agent)

    @cached_property
    def module(self) -> str | None:
        """The module that defines the agent, if it is a user's."""
        if self.agent is None or "files" in self.agent:
            return None
        module = module_of(self.agent["name"])
        return None if module is None or top_level(module) in OUR_PACKAGES else module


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
            result = AgentJob(system, starts, job.seed, job.optimal_costs).run(job.agent)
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
        "trajectory": episode and downsampled(episode, system),
    }
