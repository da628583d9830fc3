"""Packs the suite's jobs from finished study folders into the package, and copies reports.

    python runs/publish.py runs/output/rl runs/output/model-based

Jobs that are packed already stay, unless a folder has a newer one for their place.
"""

import json
import lzma
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from koopman_gym.studies import suite
from koopman_gym.studies.storage import StudyFolder
from koopman_gym.systems.catalogue import SUITE

AGENTS = [
    None,
    "lqr",
    "kooc",
    "kooc-data",
    "koopman-hjb",
    "koopman-mpc",
    "nmpc",
    "td3",
    "ppo",
    "sac",
]
PACK = Path(suite.__file__).with_name(suite.FILE)
PUBLISHED = Path(__file__).parent / "published"


def finished_jobs(folder):
    for env, agent, seed, key in folder.manifest()["jobs"]:
        result = folder.result(key)
        if env not in SUITE or result is None:
            continue
        if "costs" not in result and not result["refused"]:
            sys.exit(f"{env}, {agent}, seed {seed} failed: {result['error']}")
        if seed != suite.SEEDS[0]:
            result.pop("trajectory", None)  # A report draws only the first seed's.
        yield (env, agent, seed), result


def copy_report(folder, name, files):
    for file in files:
        shutil.copyfile(Path(folder) / file, PUBLISHED / name / file)


if __name__ == "__main__":
    jobs = dict(suite.published_jobs()) if PACK.exists() else {}
    for path in sys.argv[1:]:
        jobs.update(finished_jobs(StudyFolder(Path(path))))
        if Path(path).name == "model-based":  # It covers more than the suite.
            copy_report(path, "model-based", ["gaps.png", "results.csv", "results.md"])
    places = sorted(jobs, key=lambda at: (SUITE.index(at[0]), AGENTS.index(at[1]), at[2]))
    content = {"version": suite.VERSION, "jobs": [[*place, jobs[place]] for place in places]}
    PACK.write_bytes(lzma.compress(json.dumps(content).encode()))
    with tempfile.TemporaryDirectory() as report:
        subprocess.run([sys.executable, "-m", "koopman_gym", "suite", "--out", report], check=True)
        copy_report(report, "suite", ["gaps.png", "report.html", "results.md"])
