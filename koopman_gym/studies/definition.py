"""Study files, checked in full before any work starts. The format is in docs/studies.md."""

import hashlib
import json
import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from koopman_gym.agent.folder import RECORD, pack_agent
from koopman_gym.agent.registry import find_agent, module_of, registered_agents, takes_option
from koopman_gym.agent.user_modules import search_beside, source_file
from koopman_gym.envs.lifting import Lifting
from koopman_gym.errors import InputError, brief, unknown
from koopman_gym.evaluation.harness import DEFAULT_EPISODES
from koopman_gym.files import paths
from koopman_gym.files.toml import blaming, check_version, read_toml, table
from koopman_gym.studies.jobs import Job, Result
from koopman_gym.studies.trainers import is_agent_class, trainer_options, training_id
from koopman_gym.systems.catalogue import HIDDEN, SUITE
from koopman_gym.systems.lookup import load_system
from koopman_gym.systems.system import System
from koopman_gym.systems.system_file import file_content
from koopman_gym.values import whole_number

VERSION = 1
MAX_JOBS, MAX_EPISODES = 100_000, 1_000_000

_REQUIRED = {"envs": 'envs = ["UnstableManifold"]', "agents": 'agents = ["lqr", "kooc"]'}
_SETS = {"suite": SUITE, "hidden": HIDDEN}

Place = tuple[str, str | None, int]  # Environment, agent and seed; the agent None is the optimum.


@dataclass(frozen=True, eq=False)
class Study:
    """`published` has finished jobs that are only reported beside the others.

    `systems` has each environment as it was written, which is what a job runs on. A job is filed
    under the numbers that its settings come to, however they were written.
    """

    name: str
    jobs: dict[Place, Job]
    folder: Path
    systems: dict[str, dict[str, Any]]
    published: dict[Place, Result] = field(default_factory=dict)


def read_study(path: Path) -> Study:
    content = read_toml(path)
    with blaming(path):
        check_version(content.get("version", VERSION), VERSION)
        top = table(content, "", _REQUIRED, ("seeds", "episodes", "name", "version"))
        _listed(top, "agents")
        return study_from({"name": path.stem} | top, path.resolve().parent)


def study_from(top: dict[str, Any], folder: Path) -> Study:
    """From the keys of a study file, whose paths count from `folder`."""
    search_beside(folder)
    episodes = whole_number(top.get("episodes", DEFAULT_EPISODES), "episodes", most=MAX_EPISODES)
    top = {"seeds": [0]} | top | {"envs": with_sets(top["envs"])}
    count = len(_listed(top, "envs")) * len(_listed(top, "seeds")) * max(len(top["agents"]), 1)
    whole_number(count, "The number of jobs", most=MAX_JOBS)
    seeds = [whole_number(seed, "A seed", 0) for seed in top["seeds"]]
    systems = [_environment(entry, i, folder) for i, entry in enumerate(top["envs"], 1)]
    labels = [label for label, _ in systems]
    agents = [_agent(entry, i, folder, labels) for i, entry in enumerate(top["agents"], 1)]
    _check_distinct(seeds, "seed", "Leave one out.")
    _check_distinct(labels, "environment", "Give each its own label.")
    jobs: dict[Place, Job] = {}
    for env, system in systems:
        content = file_content(system.plain_definition(evaluated=True))
        chosen = [(label, agent) for label, agent, envs in agents if env in envs]
        _check_distinct([label for label, _ in chosen], "agent", "Give each its own label.")
        for name, agent in chosen:
            if lifted := agent.get("settings", {}).get("lifted"):
                with blaming(f"{name} on {env}"):
                    Lifting(system, None if lifted is True else lifted)
        for label, entry in [(None, None), *chosen]:
            if entry and "trains_on" in entry:
                entry = entry | {"trains_on": training_id(system)}
            jobs |= {(env, label, seed): Job(content, entry, seed, episodes) for seed in seeds}
    written = {env: system.file_content() for env, system in systems}
    return Study(str(top["name"]), jobs, folder, written)


def with_sets(envs: Any) -> Any:
    """The words "suite" and "hidden" stand for their ids, alone or in a list."""

    def named(entry: Any) -> tuple[str, ...] | None:
        return _SETS.get(entry.strip().lower()) if isinstance(entry, str) else None

    if isinstance(envs, list):
        return [env for entry in envs for env in named(entry) or [entry]]
    return list(named(envs) or ()) or envs


def _listed(top: dict[str, Any], key: str) -> list[Any]:
    if not isinstance(top[key], list) or not top[key]:
        raise InputError(
            f"{key} must be a list in square brackets, not empty; got {brief(top[key])}."
        )
    return list(top[key])


def _check_distinct(entries: Iterable[object], kind: str, remedy: str) -> None:
    for entry, count in Counter(entries).items():
        if count > 1:
            raise InputError(f"The {kind} {entry!r} is listed twice. {remedy}")


def _parts(entry: Any, key: str) -> tuple[str, str | None, dict[str, Any]]:
    """The name, the label if there is one, and the other keys, from a name or a table."""
    given = entry if isinstance(entry, dict) else {key: entry}
    rest = {k.lower() if k.lower() in (key, "label", "envs") else k: v for k, v in given.items()}
    name, label = rest.pop(key, None), rest.pop("label", None)
    if not isinstance(name, str) or not isinstance(label, str | None):
        raise InputError(
            f'Give a name in quotes, or a table such as {{{key} = "...", label = "..."}}.'
        )
    try:
        json.dumps(rest, allow_nan=False)
    except (TypeError, ValueError):
        raise InputError(
            f"{brief(rest)} holds a date, NaN or infinity. Use numbers and text."
        ) from None
    return name.strip(), label, rest


def _label(name: str, settings: dict[str, Any]) -> str:
    listed = ", ".join(f"{key}={value}" for key, value in settings.items())
    return f"{name} ({listed})" if settings else name


def _environment(entry: Any, position: int, folder: Path) -> tuple[str, System]:
    with blaming(f"envs, entry {position}"):
        name, label, keywords = _parts(entry, "id")
        if isinstance(keywords.get("system"), str):
            name = keywords.pop("system")
        name = paths.as_typed(name, folder)
        system = load_system(folder / name if name.lower().endswith(".toml") else name, **keywords)
        return label or _label(system.name, keywords), system


def _agent(
    entry: Any, position: int, folder: Path, labels: list[str]
) -> tuple[str, dict[str, Any], list[str]]:
    with blaming(f"agents, entry {position}"):
        name, label, options = _parts(entry, "name")
        envs = _listed(options, "envs") if "envs" in options else labels
        options.pop("envs", None)
        name, options = paths.as_typed(name, folder), _with_paths(options, folder)
        for env in envs:
            if env not in labels:
                raise InputError(unknown("environment", env, labels))
        trains = "train" in options and _trains(name, options)
        label = label or _label(name, options)
        agent: dict[str, Any] = {"name": name, "options": options}
        if trains:
            agent["options"] = trainer_options(name, options)
            return label, agent | _source(name) | {"trains_on": None}, envs
        if trained := _trained_folder(name, folder):
            find_agent(str(trained), options)
            agent["files"] = pack_agent(trained)
            return label, agent, envs
        factory = find_agent(name, options)
        if hasattr(factory, "check_options") and (settings := factory.check_options(options)):
            agent["settings"] = settings  # With the defaults, which a new release may change.
        return label, agent | _source(name), envs


def _trains(name: str, options: dict[str, Any]) -> bool:
    """Takes `train` out of the options, unless it is the agent's own."""
    if is_agent_class(name) and takes_option(name, "train"):
        return False
    trains = options.pop("train")
    if not isinstance(trains, bool):
        raise InputError(f"train must be true or false, with no quotes; got {brief(trains)}.")
    return trains


def _source(name: str) -> dict[str, str]:
    """An edited agent is another agent."""
    module = module_of(name) if ":" in name else None
    source = module and source_file(module)
    return {"source": hashlib.sha256(source.read_bytes()).hexdigest()} if source else {}


def _with_paths(option: Any, folder: Path) -> Any:
    """An option may be any text, so it is taken for a Windows path only if that leads to a file."""
    if isinstance(option, dict):
        return {key: _with_paths(entry, folder) for key, entry in option.items()}
    if isinstance(option, list):
        return [_with_paths(entry, folder) for entry in option]
    if isinstance(option, str) and any(map(str.isalnum, option)):
        path = paths.as_typed(option, folder)
        return path if paths.exists(path, folder) else option
    return option


def _trained_folder(name: str, beside: Path) -> Path | None:
    """Its files travel in the job, and so are part of the key, wherever it was found."""
    if name in registered_agents():
        return None
    for place in (beside / name, Path(name)):
        if os.path.isfile(place / RECORD):  # noqa: PTH113  Never raises, whatever the name.
            return place
    return None
