"""A process that runs jobs, one JSON line in and one out, on one thread.

A job that crashes it costs only that job. It ends as soon as its input closes, so it never outlives
the process that started it.
"""

import contextlib
import json
import os
import queue
import subprocess
import sys
import threading
from dataclasses import asdict
from pathlib import Path
from typing import Any

SAME_RELEASE = "Install the same koopman-gym on every machine."

_THREAD_LIMITS = ("OMP", "OPENBLAS", "MKL", "NUMBA")


class Worker:
    """`folder` is searched for users' modules. With a `release`, any other refuses to work."""

    def __init__(self, folder: Path = Path(), release: str = "") -> None:
        self._arguments = [str(folder), release]
        self._process: subprocess.Popen[bytes] | None = None
        self._module: str | None = None

    def run(self, job: dict[str, Any], module: str | None) -> dict[str, Any]:
        """A process serves one user's `module`, so that all it has read belongs to that agent."""
        if module and self._module and module != self._module:
            self.close()
        self._module = module or self._module
        if self._process is None or self._process.poll() is not None:
            limits = {f"{name}_NUM_THREADS": "1" for name in _THREAD_LIMITS}
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, *self._arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env={**os.environ, **limits, "VECLIB_MAXIMUM_THREADS": "1"},
                start_new_session=True,  # Ctrl-C is for the parent, which then stops its workers.
            )
        process = self._process
        assert process.stdin and process.stdout
        try:
            process.stdin.write(json.dumps(job).encode() + b"\n")
            process.stdin.flush()
            result: dict[str, Any] = json.loads(process.stdout.readline())
        except (OSError, ValueError):
            self.close()
            return {
                "error": f"The worker died (status {process.returncode}); perhaps memory ran out."
            }
        return result

    def close(self) -> None:
        if (process := self._process) is not None:
            process.kill()
            process.wait()
            for pipe in (process.stdin, process.stdout):
                with contextlib.suppress(OSError):
                    pipe.close()  # type: ignore[union-attr]


def _serve(folder: str, wanted_release: str) -> None:
    jobs, results = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # Whatever an agent prints must not reach the results.
    sys.stdout = sys.stderr  # This one escapes what its encoding lacks.
    waiting: queue.Queue[bytes] = queue.Queue()

    def listen() -> None:
        for line in jobs:
            waiting.put(line)
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    from koopman_gym.agent.user_modules import search_beside
    from koopman_gym.provenance import release
    from koopman_gym.studies.jobs import Job, execute
    from koopman_gym.studies.watcher import Watcher

    search_beside(Path(folder).absolute())
    our_release = release()
    watcher = None
    while True:
        job = Job(**json.loads(waiting.get()))
        result: dict[str, Any]
        if wanted_release and wanted_release != our_release:
            problem = f"The worker has koopman-gym {our_release}, not {wanted_release}."
            result = {"error": f"{problem} {SAME_RELEASE}"}
        elif job.agent and job.module:
            watcher = watcher or Watcher(job.module)
            watcher.begin_job(job.agent["options"].values())
            result = execute(job)
            result["sources"] = [asdict(source) for source in watcher.sources()]
        else:
            result = execute(job)
        print(json.dumps(result, default=str), file=results, flush=True)


if __name__ == "__main__":
    try:
        _serve(*sys.argv[1:])
    finally:
        os._exit(1)  # An orderly exit would wait for the listening thread.
