"""Which of a study's jobs have a result in its folder that still stands."""

import json
from dataclasses import dataclass, field
from typing import Any

from koopman_gym.provenance import release
from koopman_gym.studies import sources
from koopman_gym.studies.jobs import Job, Result, release_of
from koopman_gym.studies.storage import StudyFolder


@dataclass
class Plan:
    """What a run has to do.

    Attributes:
        pending: The jobs to run.
        stand_ins: From a job's key to that of another release's result, which is kept for it.
        outdated: The keys of results whose sources have changed.
        changed: The names of those sources.
    """

    pending: list[Job] = field(default_factory=list)
    stand_ins: dict[str, str] = field(default_factory=dict)
    outdated: set[str] = field(default_factory=set)
    changed: set[str] = field(default_factory=set)


def plan_jobs(jobs: dict[str, Job], folder: StudyFolder, redo: bool) -> Plan:
    """`redo` gives up the results of other releases."""
    plan = Plan()
    for key, job in jobs.items():
        result = folder.result(key) or {}
        changed = _changed_sources(job, result)
        if "costs" not in result:
            plan.pending.append(job)
        elif changed:
            plan.pending.append(job)
            plan.outdated.add(key)
            plan.changed.update(changed)
        elif redo and release_of(result) != release():
            plan.pending.append(job)
    if not redo:
        plan.stand_ins = _stand_ins(plan.pending, folder)
        plan.pending = [job for job in plan.pending if job.key not in plan.stand_ins]
    return plan


def _stand_ins(pending: list[Job], folder: StudyFolder) -> dict[str, str]:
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
        if "costs" in result and "published" not in result and release_of(result) != release():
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
