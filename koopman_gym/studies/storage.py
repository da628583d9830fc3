"""A study's folder.

    study.json      which jobs make up the study
    jobs/KEY.json   a job's settings and its result or error, written whole or not at all
    agents/KEY/     the agent that a job trained

Jobs are filed by the hash of their settings. A changed study therefore reuses the jobs that it
still has, and never sees the others.

Version 2 adds `outdated` to study.json, and `sources` and `common_start_cost` to a job. A job
marked `published` is a copy of one of the suite's baselines.

Version 3 adds a learner's `checkpoints`, `gamma` and `floor`, and its `samples` may be null. The
checkpoints replace `curve`, which was on the validation starts.
"""

import json
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from koopman_gym.agent.folder import unpack_agent
from koopman_gym.errors import InputError
from koopman_gym.files.atomic import write_atomically
from koopman_gym.files.cache import content_key
from koopman_gym.files.toml import blaming, check_version
from koopman_gym.studies.definition import Study
from koopman_gym.studies.jobs import Job, Result

VERSION = 3
REPORTS = ("results.csv", "results.md", "report.html", "gaps.png", "curves.csv")

_DAMAGED = (ValueError, KeyError, TypeError, RecursionError)


class StudyFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._manifest = path / "study.json"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The system drops the lock when its holder dies, so there is never a stale one."""
        self.path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.path / ".lock", blocking=False)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"Another run is writing {self.path}. Wait, or use another folder."
            ) from None
        try:
            yield
        finally:
            lock.release()

    def begin(
        self, study: Study, reused_keys: Mapping[str, str], outdated: Collection[str]
    ) -> None:
        """`reused_keys` maps a job's key to the one that its result is under. The results under
        the keys `outdated` stay on disk, in case the change is undone, but are not reported."""
        systems = dict(study.systems)
        keys = {place: reused_keys.get(job.key, job.key) for place, job in study.jobs.items()}
        for place, result in study.published.items():
            systems.setdefault(place[0], result["job"]["system"])
            keys[place] = f"published_{content_key(result)[:24]}"
        content = {
            "version": VERSION,
            "name": study.name,
            "systems": systems,
            "jobs": [[*place, key] for place, key in keys.items()],
            "outdated": {key: self._id_of(key) for key in sorted(outdated)},
        }
        reports = [self.path / name for name in REPORTS if (self.path / name).exists()]
        if reports and not self._manifest.exists():
            raise InputError(
                f"{reports[0]} is not from a study in this folder. Move it, or use another --out."
            )
        for place, result in study.published.items():
            if self.result(keys[place]) is None:
                record = json.dumps(result | {"published": True})
                write_atomically(self._job_file(keys[place]), record)
        if self._read(self._manifest) != content:
            for stale in reports:
                stale.unlink()
            write_atomically(self._manifest, json.dumps(content, indent=1))

    def manifest(self) -> dict[str, Any]:
        content = self._read(self._manifest)
        if content is None or not {"name", "systems", "jobs"} <= content.keys():
            raise InputError(
                f"{self.path} has no readable study.json. Make it with `koopman-gym run`."
            )
        return content

    def result(self, key: str) -> Result | None:
        """None if the job has not run, or its file is damaged."""
        if not re.fullmatch(r"\w+", key):  # A key from study.json must not lead out of the folder.
            return None
        stored = self._read(self._job_file(key)) or {}
        return stored if "costs" in stored or "error" in stored else None

    def is_outdated(self, key: str, manifest: dict[str, Any]) -> bool:
        """True until the job has run again, and so replaced its file."""
        outdated = manifest.get("outdated", {})
        return key in outdated and outdated[key] == self._id_of(key)

    def keys_oldest_first(self) -> list[str]:
        files = sorted(self.path.glob("jobs/*.json"), key=lambda file: file.stat().st_mtime)
        return [file.stem for file in files]

    def store(self, job: Job, result: Result) -> None:
        if files := result.pop("files", None):
            unpack_agent(files, self.path / "agents" / job.key)
        agent = job.agent and {key: value for key, value in job.agent.items() if key != "files"}
        record = {"version": VERSION, "job": job.content | {"agent": agent}, **result}
        write_atomically(self._job_file(job.key), json.dumps(record))

    def _job_file(self, key: str) -> Path:
        return self.path / "jobs" / f"{key}.json"

    def _id_of(self, key: str) -> str:
        return content_key(self.result(key))

    @staticmethod
    def _read(path: Path) -> dict[str, Any] | None:
        try:
            content: dict[str, Any] = json.loads(path.read_bytes())
            version = content["version"]
        except (FileNotFoundError, NotADirectoryError, *_DAMAGED):
            return None
        with blaming(path):
            check_version(version, VERSION)
        return content
