"""`koopman-gym run` and `koopman-gym report`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from koopman_gym.cli.output import print_table
from koopman_gym.errors import InputError

if TYPE_CHECKING:
    from koopman_gym.studies.storage import StudyFolder

_MAX_WORKERS = 1024


def run_command(
    study: Annotated[Path, typer.Argument(help="The study file.")],
    out: Annotated[Path, typer.Option(help="The study's folder. Running again resumes.")],
    workers: Annotated[
        int | None, typer.Option(help="Local processes; by default one a core.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(help="A Dask scheduler's address.")] = None,
    redo: Annotated[
        bool, typer.Option("--redo", help="Run again the jobs that another release finished.")
    ] = False,
) -> None:
    """Train and score many agents on many environments and seeds, and write the report."""
    from koopman_gym.cores import usable_cores
    from koopman_gym.studies.definition import read_study
    from koopman_gym.studies.running import run_jobs
    from koopman_gym.studies.storage import StudyFolder
    from koopman_gym.values import whole_number

    if workers is not None and scheduler:
        raise InputError("Give --workers or --scheduler, not both.")
    count = (
        usable_cores() if workers is None else whole_number(workers, "--workers", most=_MAX_WORKERS)
    )
    checked, folder = read_study(study), StudyFolder(out)
    with folder.locked():
        try:
            run_jobs(checked, folder, count, scheduler, _say, redo)
        except KeyboardInterrupt:
            print("Stopped. Finished jobs are kept; the same command resumes.", file=sys.stderr)
            raise typer.Exit(130) from None
        if _report(folder):
            raise typer.Exit(1)


def report_command(folder: Annotated[Path, typer.Argument(help="A study's folder.")]) -> None:
    """Write the report again, from the jobs that have finished."""
    from koopman_gym.studies.storage import StudyFolder

    stored = StudyFolder(folder)
    stored.manifest()
    with stored.locked():
        _report(stored)


def _say(line: str) -> None:
    print(line, file=sys.stderr)


def _report(folder: "StudyFolder") -> int:
    """Returns how many jobs failed or have not run."""
    from koopman_gym.studies.report import write_report

    results, gaps = write_report(folder)
    print_table(gaps.header, gaps.rows, left=(0, 1))
    print()
    for env in results.envs:
        for problem in env.problems:
            if problem.kind == "failed":
                print(f"{env.label}, {problem.agent}, seed {problem.seed}: {problem.reason}")
    for notice in results.notices():
        print(notice)
    print(f"Report: {folder.path / 'report.html'}")
    return results.failures
