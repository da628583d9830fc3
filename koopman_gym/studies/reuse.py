"""Which of a study's jobs have a result in its folder that is still valid."""

import json
from dataclasses import dataclass, field
from typing import Any

from koopman_gym.studies import sources
from koopman_gym.studies.jobs import Job, Result, is_from_another_release
from koopman_gym.studies.storage import StudyFolder


@dataclass
class Backlog:
    """What a run has to do.

    Attributes:
        pending: The jobs to run.
        reused_keys: From a job's key to that of another release's result, which is kept for it.
        outdated: The keys of results whose sources have changed.
        changed: The names of those sources.
    """

    pending: list[Job] = field(default_factory=list)
    reused_keys: dict[str, str] = field(default_factory=dict)
    outdated: set[str] = field(default_factory=set)
    changed: set[str] = field(default_factory=set)


def find_backlog(jobs: dict[str, Job], folder: StudyFolder, redo: bool) -> Backlog:
    """`redo` gives up the results of other releases."""
    backlog = Backlog()
    for key, job in jobs.items():
        result = folder.result(key) or {}
        changed = _changed_sources(job, result)
        if "costs" not in result:
            backlog.pending.append(job)
        elif changed:
            backlog.pending.append(job)
            backlog.outdated.add(key)
            backlog.changed.update(changed)
        elif redo and is_from_another_release(result):
            backlog.pending.append(job)
    if not redo:
        backlog.reused_keys = _reused_keys(backlog.pending, folder)
        backlog.pending = [job for job in backlog.pending if job.key not in backlog.reused_keys]
    return backlog


def _reused_keys(pending: list[Job], folder: StudyFolder) -> dict[str, str]:
    """Our learners' defaults and the suite's optima are part of a key, so another release filed the
    same job elsewhere."""
    wanted = {
        _as_asked(job.content): job
        for job in pending
        if (job.trains and job.module is None) or job.optimal_costs is not None
    }
    found = {}
    for key in folder.keys_oldest_first() if wanted else ():
        result: Result = folder.result(key) or {}
        if "costs" in result and "published" not in result and is_from_another_release(result):
            job = wanted.get(_as_asked(result["job"]))
            if job is not None and not _changed_sources(job, result):
                found[job.key] = key
    return found


def _changed_sources(job: Job, result: Result) -> list[str]:
    return sources.changed(job.module, result.get("sources", ())) if job.module else []


def _as_asked(content: dict[str, Any]) -> str:
    """What the user says of a job, without what a release fills in."""
    agent = {key: value for key, value in (content["agent"] or {}).items() if key != "settings"}
    return json.dumps(content | {"agent": agent, "optimal_costs": None})
