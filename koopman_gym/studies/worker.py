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
from collections.abc import Sequence
from typing import Any

_THREAD_LIMITS = ("OMP", "OPENBLAS", "MKL", "NUMBA")


class Worker:
    """`paths` are searched for users' own agents, after the installed packages."""

    def __init__(self, paths: Sequence[str] = ()) -> None:
        self._paths = paths
        self._process: subprocess.Popen[bytes] | None = None

    def run(self, job: dict[str, Any]) -> dict[str, Any]:
        if self._process is None or self._process.poll() is not None:
            limits = {f"{name}_NUM_THREADS": "1" for name in _THREAD_LIMITS}
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, *self._paths],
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


def _serve() -> None:
    questions, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # Whatever an agent prints must not reach the answers.
    sys.path += sys.argv[1:]
    waiting: queue.Queue[bytes] = queue.Queue()

    def listen() -> None:
        for line in questions:
            waiting.put(line)
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    from koopman_gym.studies.jobs import Job, execute

    while True:
        result = execute(Job(**json.loads(waiting.get())))
        print(json.dumps(result, default=str), file=answers, flush=True)


if __name__ == "__main__":
    try:
        _serve()
    finally:
        os._exit(1)  # An orderly exit would wait for the listening thread.
