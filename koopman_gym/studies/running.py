"""Runs whatever jobs of a study have no result that is still valid."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

from koopman_gym.errors import counted
from koopman_gym.progress import progress_bar
from koopman_gym.studies import sources
from koopman_gym.studies.definition import Study
from koopman_gym.studies.jobs import Job, Result
from koopman_gym.studies.pools import run_locally, run_on_cluster
from koopman_gym.studies.reuse import find_backlog
from koopman_gym.studies.storage import StudyFolder


def run_jobs(
    study: Study,
    folder: StudyFolder,
    workers: int,
    scheduler: str | None,
    say: Callable[[str], None],
    redo: bool = False,
) -> None:
    """The caller holds the folder's lock. `redo` runs other releases' jobs again."""
    jobs = {job.key: job for job in study.jobs.values()}
    backlog = find_backlog(jobs, folder, redo)
    folder.begin(study, backlog.reused_keys, backlog.outdated)
    if backlog.changed:
        say(f"Changed since the last run: {sources.listed(backlog.changed)}.")
    # Long jobs first, so that workers end together. Then by module, as each needs a new process.
    pending = sorted(backlog.pending, key=lambda job: (not job.trains, job.module or ""))
    done = len(jobs) - len(pending)
    say(f"{counted(len(jobs), 'job')}: {done:,} already done, {len(pending):,} to run.")
    if not pending:
        return
    names = {
        job.key: f"{env}, {agent or 'optimum'}, seed {seed}"
        for (env, agent, seed), job in study.jobs.items()
    }
    systems = {job.key: study.systems[env] for (env, _, _), job in study.jobs.items()}
    sent = {replace(job, system=systems[job.key]): job for job in pending}
    if scheduler:
        results = run_on_cluster(list(sent), scheduler)
    else:
        results = run_locally(list(sent), workers, study.folder)
    with contextlib.closing(results), progress_bar("jobs", len(pending), None) as advance:
        for count, (finished, result) in enumerate(results, 1):
            job = sent[finished]
            checked = _checked(job, result, remote=bool(scheduler))
            folder.store(job, checked)
            say(f"[{count}/{len(pending)}] {names[job.key]}: {_outcome(checked)}")
            advance(1)


def _checked(job: Job, result: Result, remote: bool) -> Result:
    """The result, unless it is another agent's than the one that this machine holds."""
    if job.module is None or "costs" not in result:
        return result
    files = sources.listed(sources.conflicting(job.module, result["sources"]))
    if not files:
        return result
    if remote:
        return {"error": f"The worker has another copy of {files}. Give every machine the same."}
    note = f"{job.module} was scored before a change to {files}. Run the study again."
    return result | {"notes": [*result["notes"], note]}


def _outcome(result: Result) -> str:
    if result.get("refused"):
        return "refused"
    return "failed" if "error" in result else "done"
