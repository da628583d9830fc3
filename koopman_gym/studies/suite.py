"""The suite's published baselines, which travel in the package, and studies beside them."""

import functools
import json
import lzma
from collections.abc import Collection
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import Any

from koopman_gym.files.toml import check_version
from koopman_gym.studies.definition import Place, Study, study_from, with_sets
from koopman_gym.studies.jobs import Job, Result
from koopman_gym.systems.catalogue import CATALOGUE, SUITE
from koopman_gym.systems.lookup import system_from

VERSION = 1
FILE = "baselines.json.xz"  # runs/publish.py writes it.
FIRST_SEED = 31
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


def published_seeds(envs: Collection[str]) -> list[int]:
    """Those that all the published ones among `envs` have; for no such env, the suite's."""
    optima = [(env, seed) for env, agent, seed in published_jobs() if agent is None]
    chosen = {env for env, _ in optima if env in envs} or SUITE
    return sorted({seed for _, seed in optima if all((env, seed) in optima for env in chosen)})


def suite_study(agents: list[Any], envs: list[str], seed_count: int | None, folder: Path) -> Study:
    """From the entries of a study file. No `envs` means the whole suite."""
    known = {name.lower(): name for name in CATALOGUE}
    short = [text.rpartition("/")[2].removesuffix("-v0").lower() for text in envs]
    names = [known.get(name, text) for name, text in zip(short, envs, strict=True)]
    names.sort(key=lambda name: SUITE.index(name) if name in SUITE else len(SUITE))
    names = list(dict.fromkeys(with_sets(names))) or list(SUITE)
    count = seed_count or len(published_seeds(names))
    keys = {
        "name": "The suite",
        "envs": names,
        "agents": agents,
        "seeds": list(range(FIRST_SEED, FIRST_SEED + count)),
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
