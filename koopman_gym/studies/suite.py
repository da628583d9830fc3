"""The suite's published baselines, which travel in the package, and studies beside them."""

import functools
import json
import lzma
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import Any

from koopman_gym.files.toml import check_version
from koopman_gym.studies.definition import Place, Study, study_from
from koopman_gym.studies.jobs import Job, Result
from koopman_gym.systems.catalogue import CATALOGUE, SUITE
from koopman_gym.systems.lookup import system_from

VERSION = 1
FILE = "baselines.json.xz"  # runs/publish.py writes it.
SEEDS = (31, 32, 33)
EPISODES = 100


@functools.cache
def published_jobs() -> dict[Place, Result]:
    """Each is what a study folder stores for a job.

    An optimum's costs are the least that are known, so no agent's job holds a better one.
    """
    return unpacked(files(__package__).joinpath(FILE).read_bytes())


def unpacked(pack: bytes) -> dict[Place, Result]:
    content = json.loads(lzma.decompress(pack))
    check_version(content["version"], VERSION)
    return {(env, agent, seed): result for env, agent, seed, result in content["jobs"]}


def suite_study(agents: list[Any], envs: list[str], seed_count: int, folder: Path) -> Study:
    """From the entries of a study file. No `envs` means the whole suite."""
    known = {name.lower(): name for name in CATALOGUE}
    short = [text.rpartition("/")[2].removesuffix("-v0").lower() for text in envs]
    names = [known.get(name, text) for name, text in zip(short, envs, strict=True)]
    names.sort(key=lambda name: SUITE.index(name) if name in SUITE else len(SUITE))
    keys = {
        "name": "The suite",
        "envs": list(dict.fromkeys(names)) or "suite",
        "agents": agents,
        "seeds": list(range(SEEDS[0], SEEDS[0] + seed_count)),
        "episodes": EPISODES,
    }
    return beside_baselines(study_from(keys, folder))


def beside_baselines(study: Study) -> Study:
    """The study with the published jobs of its plants and seeds, the optimum's among them."""
    optima = {
        place: result
        for place, result in published_jobs().items()
        if place[1] is None and _is_same_job(study.jobs.get(place), result)
    }
    published = {
        (env, agent, seed): result
        for (env, agent, seed), result in published_jobs().items()
        if (env, None, seed) in optima
    }
    baselines, jobs = {agent for _, agent, _ in published_jobs()}, {}
    for (env, label, seed), job in study.jobs.items():
        optimum = optima.get((env, None, seed))
        if job.agent is not None:
            known = None if optimum is None or optimum["kind"] == "exact" else optimum["costs"]
            place = (env, f"{label} (yours)" if label in baselines else label, seed)
            jobs[place] = replace(job, optimal_costs=known)
        elif optimum is None:
            jobs[env, None, seed] = job
    return replace(study, jobs=jobs, published=published)


def _is_same_job(job: Job | None, result: Result) -> bool:
    """A user's own plant may have the name of one of ours."""
    if job is None or job.episodes != result["job"]["episodes"]:
        return False
    return system_from(job.system) == system_from(result["job"]["system"])
