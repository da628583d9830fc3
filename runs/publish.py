"""Publishes results: packs the suite's into the package, and draws the reports in runs/published.

    python runs/publish.py                       # Solve the optima again; no agent runs.
    python runs/publish.py --envs CartPole       # Only those of some ids
    python runs/publish.py runs/output/rl runs/output/hidden    # Take new jobs too.

Jobs that are published already stay, unless a folder has a newer one for their place. A folder may
hold another release's optimum, so the optima always come from today's solver. Each solved start is
cached, so the same command resumes.
"""

import argparse
import json
import lzma
import re
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

from koopman_gym.errors import counted
from koopman_gym.evaluation.statistics import beats_optimum
from koopman_gym.files.atomic import write_atomically
from koopman_gym.studies import suite
from koopman_gym.studies.definition import Study, read_study
from koopman_gym.studies.jobs import Job, execute
from koopman_gym.studies.report import write_report
from koopman_gym.studies.storage import StudyFolder
from koopman_gym.systems.catalogue import HIDDEN, SUITE
from koopman_gym.systems.lookup import load_system, system_from

AGENTS = [
    None,
    "lqr",
    "kooc",
    "kooc-data",
    "koopman-hjb",
    "koopman-mpc",
    "nmpc",
    "sac",
    "td3",
    "ppo",
]
PACKED = (*SUITE, *HIDDEN)
RUNS = Path(__file__).parent
PUBLISHED = RUNS / "published"
PACK = Path(suite.__file__).with_name(suite.FILE)
OTHER_IDS = PUBLISHED / "model-based" / "jobs.json.xz"  # Like the pack, for ids beyond the suite
README = RUNS.parent / "README.md"

_TABLE_OF_GAPS = re.compile(r"(?m)^\| environment \| optimum .*\n(?:\|.*\n)+")


def finished_jobs(folder):
    for env, agent, seed, key in folder.manifest()["jobs"]:
        result = folder.result(key)
        if result is None:
            continue
        if "costs" not in result and not result.get("refused"):
            sys.exit(f"{env}, {agent}, seed {seed} failed: {result['error']}")
        if seed != suite.FIRST_SEED or env not in PACKED:
            result.pop("trajectory", None)  # Only the suite's page draws one, of the first seed.
        yield (env, agent, seed), result


def take_jobs(jobs, folder):
    """A published optimum stays, as it may know a lower cost than the folder's does."""
    for (env, agent, seed), result in finished_jobs(folder):
        if agent is not None or (env, None, seed) not in jobs:
            jobs[env, agent, seed] = result


def refresh_optimum(jobs, env, seed):
    """Solves these starts again. The one result is then the optimum for every agent and report."""
    old, system = jobs[env, None, seed], load_system(env)
    runs = [run for at, run in jobs.items() if at[::2] == (env, seed) and at[1] is not None]
    if any(system_from(run["job"]["system"]) != system for run in (old, *runs)):
        sys.exit(f"{env} is no longer the plant of its published jobs. Give the new one a new id.")
    solved = execute(Job(**old["job"]))
    if "error" in solved:
        sys.exit(f"{env}, the optimum, seed {seed} failed: {solved['error']}")
    if "trajectory" not in old:
        del solved["trajectory"]
    new = {"version": old["version"], "job": old["job"], **solved}
    if not (system.is_noisy or solved["causal"]):  # Or a cheap episode is luck.
        lower_to(new, least_costs(old, runs))
    for run in runs:
        if run.get("better_optima"):
            run["better_optima"] = []
            run["notes"] = [note for note in run["notes"] if "was first found" not in note]
    jobs[env, None, seed] = new
    print(f"{env}, seed {seed}: {changes(old, new)}", flush=True)


def least_costs(optimum, runs):
    """For each start, the least cost of any episode on record. NaN if all crashed."""
    least = np.array(optimum["costs"], dtype=float)
    for run in (run for run in runs if "costs" in run):
        costs = np.array(run["costs"])
        costs[run["diverged"]] = np.nan
        least = np.fmin(least, costs)
        for index, cost in run["better_optima"]:
            least[index] = np.fmin(least[index], cost)
    return least


def lower_to(optimum, achieved):
    """Where the solver misses a cost that was achieved, that cost stands, and a note says so."""
    solved = np.array(optimum["costs"], dtype=float)
    missed = beats_optimum(achieved, np.nan_to_num(solved, nan=np.inf))
    optimum["missed_by_solver"] = starts = np.flatnonzero(missed).tolist()
    for index in starts:
        optimum["costs"][index] = float(achieved[index])
    if starts:
        excess = np.nansum(solved[missed] - achieved[missed]) / np.nansum(np.fmin(solved, achieved))
        optimum["notes"].append(
            f"From {counted(len(starts), 'start')} ({', '.join(map(str, starts))}) the optimum is "
            "a cost that an agent or an earlier solver led to. `evaluate` does not find it, and "
            f"its total optimal cost is {100 * excess:.2g} % higher."
        )


def changes(old, new):
    before, after = (np.array(result["costs"], dtype=float) for result in (old, new))
    lower, higher = beats_optimum(after, before).sum(), beats_optimum(before, after).sum()
    text = f"{lower} lower, {higher} higher, total {np.nansum(after) / np.nansum(before) - 1:+.4%}"
    missed = new.get("missed_by_solver")
    return f"{text}; the solver misses a known cost from starts {missed}" if missed else text


def write_jobs(path, jobs):
    content = {"version": suite.VERSION, "jobs": [[*place, jobs[place]] for place in jobs]}
    write_atomically(path, lzma.compress(json.dumps(content).encode()))


def draw_report(title, jobs, out, files):
    with tempfile.TemporaryDirectory() as path:
        folder = StudyFolder(Path(path))
        folder.begin(Study(title, jobs={}, folder=out, systems={}, published=jobs), {}, ())
        write_report(folder)
        for file in files:
            shutil.copyfile(folder.path / file, out / file)


def with_published_gaps(page, results):
    """The page, with each cell of its table of gaps as it is in `results`."""

    def rows(table):
        return [line[2:-2].split(" | ") for line in table.splitlines()]

    header, _, *published = rows(_TABLE_OF_GAPS.search(results)[0])
    cells = {row[0]: dict(zip(header, row, strict=True)) for row in published}

    def renewed(match):
        columns, rule, *shown = rows(match[0])
        body = [[cells[row[0]][column] for column in columns] for row in shown]
        return "".join(f"| {' | '.join(row)} |\n" for row in (columns, rule, *body))

    return _TABLE_OF_GAPS.sub(renewed, page)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", nargs="*", type=Path, help="finished studies")
    parser.add_argument("--envs", help="solve only these ids' optima again, with commas")
    given = parser.parse_args(arguments)

    study = read_study(RUNS / "studies" / "model-based.toml")
    ids = list(dict.fromkeys([*(env for env, _, _ in study.jobs), *HIDDEN]))
    chosen = given.envs.split(",") if given.envs else ids
    if unknown := set(chosen) - set(ids):
        parser.error(f"{', '.join(sorted(unknown))}: no published results. Choose from {ids}.")
    if given.envs and given.folders:
        parser.error("New jobs need all their optima solved again. Leave out --envs.")

    jobs = suite.unpacked(PACK.read_bytes()) | suite.unpacked(OTHER_IDS.read_bytes())
    for path in given.folders:
        take_jobs(jobs, StudyFolder(path))
    places = [at for at in jobs if at[0] in PACKED or at in study.jobs]
    places.sort(key=lambda at: (ids.index(at[0]), AGENTS.index(at[1]), at[2]))
    for env, agent, seed in places:
        if agent is None and env in chosen:
            refresh_optimum(jobs, env, seed)

    packed = {at: jobs[at] for at in places if at[0] in PACKED}
    write_jobs(PACK, packed)
    write_jobs(OTHER_IDS, {at: jobs[at] for at in places if at not in packed})
    draw_report("The suite", packed, PUBLISHED / "suite", ["gaps.png", "report.html", "results.md"])
    model_based = {at: jobs[at] for at in study.jobs}
    draw_report(
        study.name, model_based, OTHER_IDS.parent, ["gaps.png", "results.csv", "results.md"]
    )
    results = (PUBLISHED / "suite" / "results.md").read_text("utf-8")
    write_atomically(README, with_published_gaps(README.read_text("utf-8"), results))


if __name__ == "__main__":
    main()
