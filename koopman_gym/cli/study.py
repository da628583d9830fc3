"""`koopman-gym run`, `suite` and `report`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from koopman_gym.cli import arguments
from koopman_gym.cli.output import print_table
from koopman_gym.errors import InputError

if TYPE_CHECKING:
    from koopman_gym.studies.definition import Study
    from koopman_gym.studies.storage import StudyFolder

_MAX_WORKERS = 1024


Workers = Annotated[int | None, typer.Option(help="Local processes; by default one a core.")]
Scheduler = Annotated[str | None, typer.Option(help="A Dask scheduler's address.")]
Out = Annotated[Path, typer.Option(help="The study's folder. Running again resumes.")]
Redo = Annotated[
    bool, typer.Option("--redo", help="Run again the jobs that another release finished.")
]


def run_command(
    study: Annotated[Path, typer.Argument(help="The study file.")],
    out: Out,
    workers: Workers = None,
    scheduler: Scheduler = None,
    redo: Redo = False,
) -> None:
    """Train and score many agents on many environments and seeds, and write the report."""
    from koopman_gym.studies.definition import read_study

    count = _worker_count(workers, scheduler)
    _run(read_study(study), out, count, scheduler, redo)


def suite_command(
    agents: Annotated[
        list[str] | None,
        typer.Argument(help="Names or module:attribute. None shows the baselines."),
    ] = None,
    train: Annotated[
        bool,
        typer.Option(
            "--train", help="Each is a function(env_id, seed) that yields or returns models."
        ),
    ] = False,
    envs: Annotated[
        str | None, typer.Option(help="Other ids, system files or 'hidden', with commas.")
    ] = None,
    seeds: Annotated[
        int | None, typer.Option(help="How many seeds; by default the published ones.")
    ] = None,
    out: Out = Path("suite-results"),
    workers: Workers = None,
    scheduler: Scheduler = None,
    redo: Redo = False,
    budget: Annotated[int | None, typer.Option(help="Environment steps for each learner.")] = None,
    option: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="An option of every agent.")
    ] = None,
) -> None:
    """Score your agents on the suite, beside the published baselines."""
    from koopman_gym.agent.user_modules import search_beside
    from koopman_gym.studies import suite
    from koopman_gym.values import whole_number

    count = _worker_count(workers, scheduler)
    names = [name for text in agents or () for name in arguments.names(text)]
    seed_count = None if seeds is None else whole_number(seeds, "--seeds", most=10_000)
    search_beside(Path.cwd())
    entries = _entries(names, train, budget, arguments.key_values(option, "--option"))
    study = suite.suite_study(entries, arguments.names(envs), seed_count, Path.cwd())
    _run(study, out, count, scheduler, redo)


def _entries(
    names: list[str], train: bool, budget: int | None, options: dict[str, Any]
) -> list[dict[str, Any]]:
    """As a study file has them. The budget is for those agents that learn."""
    from koopman_gym.agent.registry import takes_option

    if reserved := options.keys() & {"name", "envs", "train"}:
        raise InputError(f"--option {min(reserved)} is a key of a study file. Rename the option.")
    entries = []
    for name in names:
        if train and ":" not in name:
            raise InputError(f"--train takes module:function, not {name}. Score {name} without it.")
        entry: dict[str, Any] = {"name": name, "train": True} if train else {"name": name}
        if budget is not None and (train or takes_option(name, "budget")):
            entry["budget"] = budget
        entries.append(entry | options)
    if budget is not None and not any("budget" in entry for entry in entries):
        raise InputError("No agent here takes a --budget. For a training function, add --train.")
    return entries


def report_command(folder: Annotated[Path, typer.Argument(help="A study's folder.")]) -> None:
    """Write the report again, from the jobs that have finished."""
    from koopman_gym.studies.storage import StudyFolder

    stored = StudyFolder(folder)
    stored.manifest()
    with stored.locked():
        _report(stored)


def _worker_count(workers: int | None, scheduler: str | None) -> int:
    from koopman_gym.cores import usable_cores
    from koopman_gym.values import whole_number

    if workers is None:
        return usable_cores()
    if scheduler:
        raise InputError("Give --workers or --scheduler, not both.")
    return whole_number(workers, "--workers", most=_MAX_WORKERS)


def _run(study: "Study", out: Path, workers: int, scheduler: str | None, redo: bool) -> None:
    from koopman_gym.studies.running import run_jobs
    from koopman_gym.studies.storage import StudyFolder

    folder = StudyFolder(out)
    with folder.locked():
        try:
            run_jobs(study, folder, workers, scheduler, _say, redo)
        except KeyboardInterrupt:
            print("Stopped. Finished jobs are kept; the same command resumes.", file=sys.stderr)
            raise typer.Exit(130) from None
        if _report(folder):
            raise typer.Exit(1)


def _say(line: str) -> None:
    print(line, file=sys.stderr)


def _report(folder: "StudyFolder") -> int:
    """Returns how many jobs failed or have not run."""
    from koopman_gym.studies.report import write_report

    results, gaps = write_report(folder)
    print_table(gaps.header, gaps.rows, left=(0, 1))
    print()
    for env in results.envs:
        for job in env.unfinished:
            if job.kind == "failed":
                print(f"{env.label}, {job.agent}, seed {job.seed}: {job.reason}")
    for notice in results.notices():
        print(notice)
    print(f"Report: {folder.path / 'report.html'}")
    return results.failures
