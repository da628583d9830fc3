"""A study folder's results, arranged by environment, agent and seed."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from koopman_gym.errors import counted
from koopman_gym.evaluation.statistics import beats_optimum
from koopman_gym.provenance import release
from koopman_gym.studies.jobs import Job, Result, is_from_another_release, release_of
from koopman_gym.studies.learning_curves import OVERRUN
from koopman_gym.studies.storage import StudyFolder
from koopman_gym.values import Array


@dataclass(frozen=True)
class UnfinishedJob:
    """A job with no result. `kind` is "refused", "failed" or "not run"."""

    agent: str
    seed: int
    kind: str
    reason: str


class Track(NamedTuple):
    """The question that a score answers. Scores are ranked only within one."""

    is_learned: bool
    is_hidden: bool


@dataclass(eq=False)
class EnvResults:
    """`optimum` and each entry of `agents` map a seed to its finished job."""

    label: str
    system: dict[str, Any]
    optimum: dict[int, Result] = field(default_factory=dict)
    agents: dict[str, dict[int, Result]] = field(default_factory=dict)
    unfinished: list[UnfinishedJob] = field(default_factory=list)

    @property
    def kind(self) -> str:
        kinds = {result["kind"] for result in self.optimum.values()}
        if not kinds:
            return "not computed"
        return kinds.pop() if len(kinds) == 1 else "numerical"

    @property
    def is_hidden(self) -> bool:
        """Whether it has sensors or drawn parameters."""
        return "sensors" in self.system or "vary" in self.system

    @property
    def seeds(self) -> list[int]:
        """Those on which any agent has finished."""
        return sorted({seed for runs in self.agents.values() for seed in runs})

    def is_learner(self, agent: str) -> bool:
        """Whether it learned from steps on the plant, and was not given the equations."""
        runs = self.agents[agent].values()
        return any("samples" in run["details"] or "trains_on" in _entry(run) for run in runs)

    def track(self, agent: str) -> Track:
        return Track(self.is_learner(agent), self.is_hidden)

    def steps(self, agent: str) -> float | None:
        """A learner's mean over seeds; None if any could not be counted."""
        counts = [run["details"].get("samples") for run in self.agents[agent].values()]
        return None if None in counts else float(np.mean(counts))

    def overrun(self, agent: str) -> tuple[int, int] | None:
        """The most steps that a seed took, and its budget, if they are too far over that."""
        taken = [
            (run["details"].get("samples"), _budget(run)) for run in self.agents[agent].values()
        ]
        return max(
            ((n, most) for n, most in taken if n and most and n > OVERRUN * most), default=None
        )

    def diverged(self, agent: str) -> int:
        return sum(len(result["diverged"]) for result in self.agents[agent].values())

    def wins(self, agent: str) -> int:
        """The episodes in which it beats the optimum. Under noise that is luck, and none counts."""
        is_noisy = any("noise" in state for state in self.system.get("states", {}).values())
        if is_noisy or any(result.get("causal") for result in self.optimum.values()):
            return 0
        costs = {seed: np.array(result["costs"]) for seed, result in self.agents[agent].items()}
        won = (
            beats_optimum(own, self.optimal_costs(seed, len(own))) for seed, own in costs.items()
        )
        return sum(int(episodes.sum()) for episodes in won)

    def planned_seeds(self, agent: str) -> set[int]:
        missing = {job.seed for job in self.unfinished if job.agent == agent}
        return missing | self.agents.get(agent, {}).keys()

    def optimal_costs(self, seed: int, episodes: int) -> Array:
        """The best that the solver or any of the study's agents led to; NaN where there is none."""
        if seed not in self.optimum:
            return np.full(episodes, np.nan)
        costs = np.array(self.optimum[seed]["costs"], dtype=float)
        for runs in self.agents.values():
            for index, cost in runs.get(seed, {}).get("better_optima", ()):
                costs[index] = np.fmin(costs[index], cost)
        return costs


@dataclass(frozen=True, eq=False)
class StudyResults:
    name: str
    envs: list[EnvResults]

    @property
    def failures(self) -> int:
        return sum(job.kind != "refused" for env in self.envs for job in env.unfinished)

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
        others = [result for result in own if is_from_another_release(result)]
        for name, count in sorted(Counter(map(release_of, others)).items()):
            notices.append(
                f"{counted(count, 'job')} came from another release, koopman-gym {name}, and not "
                f"from {release()}. To replace such jobs, run the study with --redo."
            )
        if any(Job(**result["job"]).module and "sources" not in result for result in others):
            notices.append(
                "That release did not record the files that your agents import or read, so a "
                "change to them goes unseen until you use --redo."
            )
        return notices


def _entry(run: Result) -> dict[str, Any]:
    return dict(run.get("job", {}).get("agent") or {})


def _budget(run: Result) -> int | None:
    entry = _entry(run)
    budget = entry.get("settings", entry.get("options", {})).get("budget")
    return int(budget) if isinstance(budget, int | float) else None


def load_results(folder: StudyFolder) -> StudyResults:
    manifest = folder.manifest()
    envs = {label: EnvResults(label, system) for label, system in manifest["systems"].items()}
    for label, agent, seed, key in manifest["jobs"]:
        env, name, result = envs[label], agent or "optimum", folder.result(key)
        if result is None or folder.is_outdated(key, manifest):
            env.unfinished.append(UnfinishedJob(name, seed, "not run", "Run the study again."))
        elif "error" in result:
            kind = "refused" if result.get("refused") else "failed"
            env.unfinished.append(UnfinishedJob(name, seed, kind, result["error"]))
        else:
            runs = env.optimum if agent is None else env.agents.setdefault(agent, {})
            runs[seed] = result | {"key": key}
    return StudyResults(manifest["name"], list(envs.values()))
