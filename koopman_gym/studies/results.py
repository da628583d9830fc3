"""A study folder's results, arranged by environment, agent and seed."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from koopman_gym.errors import counted
from koopman_gym.provenance import release
from koopman_gym.studies.jobs import Job, Result, release_of
from koopman_gym.studies.storage import StudyFolder
from koopman_gym.values import Array


@dataclass(frozen=True)
class Problem:
    """A job with no result. `kind` is "refused", "failed" or "not run"."""

    agent: str
    seed: int
    kind: str
    reason: str


@dataclass(eq=False)
class EnvResults:
    """`optimum` and each entry of `agents` map a seed to its finished job."""

    label: str
    system: dict[str, Any]
    optimum: dict[int, Result] = field(default_factory=dict)
    agents: dict[str, dict[int, Result]] = field(default_factory=dict)
    problems: list[Problem] = field(default_factory=list)

    @property
    def kind(self) -> str:
        kinds = {result["kind"] for result in self.optimum.values()}
        return "exact" if kinds == {"exact"} else "numerical" if kinds else "not computed"

    @property
    def is_noisy(self) -> bool:
        return any("noise" in state for state in self.system.get("states", {}).values())

    def planned_seeds(self, agent: str) -> set[int]:
        unfinished = {problem.seed for problem in self.problems if problem.agent == agent}
        return unfinished | self.agents.get(agent, {}).keys()

    def optimal_costs(self, seed: int, episodes: int) -> Array:
        """The best that the solver or any of the study's agents led to; NaN where there is none."""
        costs = np.array(self.optimum.get(seed, {}).get("costs", [None] * episodes), dtype=float)
        for runs in self.agents.values() if seed in self.optimum else ():
            for index, cost in runs.get(seed, {}).get("better_optima", ()):
                costs[index] = np.fmin(costs[index], cost)
        return costs


@dataclass(frozen=True, eq=False)
class StudyResults:
    name: str
    envs: list[EnvResults]

    @property
    def failures(self) -> int:
        return sum(problem.kind != "refused" for env in self.envs for problem in env.problems)

    @property
    def finished(self) -> list[Result]:
        groups = [runs for env in self.envs for runs in (env.optimum, *env.agents.values())]
        return [result for runs in groups for result in runs.values()]

    def libraries(self) -> dict[str, list[str]]:
        versions: dict[str, set[str]] = {}
        for result in self.finished:
            for name, version in result["libraries"].items():
                versions.setdefault(name, set()).add(version)
        return {name: sorted(found) for name, found in versions.items()}

    def notices(self) -> list[str]:
        """What a reader must know before any number, in every form of the report."""
        notices = []
        if self.failures:
            jobs = counted(self.failures, "job")
            notices.append(f"Incomplete: {jobs} failed or did not run. Run again to retry.")
        own = [result for result in self.finished if "published" not in result]
        if 0 < len(own) < len(self.finished):
            notices.append(
                "The baselines and the optimum are the published ones, so their times are another "
                "machine's."
            )
        foreign = [result for result in own if release_of(result) != release()]
        for name, count in sorted(Counter(map(release_of, foreign)).items()):
            notices.append(
                f"{counted(count, 'job')} came from another release, koopman-gym {name}, and not "
                f"from {release()}. To replace such jobs, run the study with --redo."
            )
        if any(Job(**result["job"]).module and "sources" not in result for result in foreign):
            notices.append(
                "That release did not record the files that your agents import or read, so a "
                "change to them goes unseen until you use --redo."
            )
        return notices


def load_results(folder: StudyFolder) -> StudyResults:
    manifest = folder.manifest()
    envs = {label: EnvResults(label, system) for label, system in manifest["systems"].items()}
    for label, agent, seed, key in manifest["jobs"]:
        env, result = envs[label], folder.result(key)
        if result is None or folder.is_outdated(key, manifest):
            env.problems.append(
                Problem(agent or "optimum", seed, "not run", "Run the study again.")
            )
        elif "error" in result:
            kind = "refused" if result.get("refused") else "failed"
            env.problems.append(Problem(agent or "optimum", seed, kind, result["error"]))
        else:
            runs = env.optimum if agent is None else env.agents.setdefault(agent, {})
            runs[seed] = result | {"key": key}
    return StudyResults(manifest["name"], list(envs.values()))
