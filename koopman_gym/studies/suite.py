"""The suite's published baselines, which travel in the package, and studies beside them."""

import functools
import json
import lzma
from dataclasses import replace
from importlib.resources import files
from typing import Any

from koopman_gym.errors import InputError, unknown
from koopman_gym.files.toml import check_version
from koopman_gym.studies.definition import Place, Study
from koopman_gym.studies.jobs import Result
from koopman_gym.systems.catalogue import SUITE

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


def suite_names(wanted: list[str]) -> list[str]:
    """In the suite's own spelling and order; all of it if none are wanted."""
    names = {name.lower(): name for name in SUITE}
    short = [text.rpartition("/")[2].removesuffix("-v0").lower() for text in wanted]
    for text, name in zip(wanted, short, strict=True):
        if name not in names:
            raise InputError(f"--envs: {unknown('environment of the suite', text, SUITE)}")
    return [name for lower, name in names.items() if lower in short or not wanted]


def beside_baselines(study: Study, trains: bool = False) -> Study:
    """A study of the suite's ids, with the published jobs in place of its optimum's.

    With `trains`, each agent is a function that is given the training id and the seed.
    """
    published = {
        (env, agent, seed): result
        for (env, agent, seed), result in published_jobs().items()
        if (env, None, seed) in study.jobs
    }
    baselines, jobs = {agent for _, agent, _ in published_jobs()}, {}
    for (env, label, seed), job in study.jobs.items():
        if job.agent is not None:
            optimum = published[env, None, seed]
            training: dict[str, Any] = {"trains_on": f"KoopmanGymRL/{env}-v0"} if trains else {}
            known = None if optimum["kind"] == "exact" else optimum["costs"]
            place = (env, f"{label} (yours)" if label in baselines else label, seed)
            jobs[place] = replace(job, agent=job.agent | training, optimal_costs=known)
    return replace(study, jobs=jobs, published=published)
