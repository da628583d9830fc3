"""Packs the suite's jobs from finished study folders into the package, and writes their report.

    python runs/publish.py runs/output/rl runs/published/model-based

Jobs that are packed already stay, unless a folder has a newer one for their place.
"""

import json
import lzma
import sys
from pathlib import Path

from koopman_gym.cli.main import main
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
REPORT = Path(__file__).parent / "published" / "suite"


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


if __name__ == "__main__":
    jobs = dict(suite.published_jobs()) if PACK.exists() else {}
    for path in sys.argv[1:]:
        jobs.update(finished_jobs(StudyFolder(Path(path))))
    places = sorted(jobs, key=lambda at: (SUITE.index(at[0]), AGENTS.index(at[1]), at[2]))
    content = {"version": suite.VERSION, "jobs": [[*place, jobs[place]] for place in places]}
    PACK.write_bytes(lzma.compress(json.dumps(content).encode()))
    suite.published_jobs.cache_clear()
    main(["suite", "--out", str(REPORT)])
