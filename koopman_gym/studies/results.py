"""A study folder's results, arranged by environment, agent and seed."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from koopman_gym.studies.jobs import Result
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

    def libraries(self) -> dict[str, list[str]]:
        versions: dict[str, set[str]] = {}
        for env in self.envs:
            for result in (
                r for runs in (env.optimum, *env.agents.values()) for r in runs.values()
            ):
                for name, version in result["libraries"].items():
                    versions.setdefault(name, set()).add(version)
        return {name: sorted(found) for name, found in versions.items()}


def load_results(folder: StudyFolder) -> StudyResults:
    manifest = folder.manifest()
    envs = {label: EnvResults(label, system) for label, system in manifest["systems"].items()}
    for label, agent, seed, key in manifest["jobs"]:
        env, result = envs[label], folder.result(key)
        if result is None:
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
