"""Runs whatever jobs of a study have not yet succeeded."""

import contextlib
from collections.abc import Callable
from pathlib import Path

from koopman_gym.errors import counted
from koopman_gym.progress import progress_bar
from koopman_gym.studies.definition import Study
from koopman_gym.studies.pools import run_locally, run_on_cluster
from koopman_gym.studies.storage import StudyFolder


def run_jobs(
    study: Study,
    folder: StudyFolder,
    workers: int,
    scheduler: str | None,
    say: Callable[[str], None],
) -> None:
    """The caller holds the folder's lock."""
    folder.begin(study)
    jobs = {job.key: job for job in study.jobs.values()}
    names = {
        job.key: f"{env}, {agent or 'optimum'}, seed {seed}"
        for (env, agent, seed), job in study.jobs.items()
    }
    pending = [job for key, job in jobs.items() if "costs" not in (folder.result(key) or {})]
    pending.sort(key=lambda job: not job.trains)  # Long jobs first, so that workers end together.
    say(
        f"{counted(len(jobs), 'job')}: {len(jobs) - len(pending):,} already done, {len(pending):,} "
        "to run."
    )
    if not pending:
        return
    paths = [str(study.folder), str(Path.cwd())]
    results = (
        run_on_cluster(pending, scheduler) if scheduler else run_locally(pending, workers, paths)
    )
    with contextlib.closing(results), progress_bar("jobs", len(pending), None) as advance:
        for count, (job, result) in enumerate(results, 1):
            folder.store(job, result)
            outcome = (
                "refused" if result.get("refused") else "failed" if "error" in result else "done"
            )
            say(f"[{count}/{len(pending)}] {names[job.key]}: {outcome}")
            advance(1)
