"""Where jobs run: local processes, or a Dask cluster. Each yields results as they finish."""

import queue
import threading
import uuid
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from koopman_gym.errors import InputError, needs_extra
from koopman_gym.provenance import release
from koopman_gym.studies.jobs import Job, Result
from koopman_gym.studies.worker import SAME_RELEASE, Worker

Results = Generator[tuple[Job, Result], None, None]

_CONNECT_SECONDS = 15
_POLL_SECONDS = 0.25
_OF_THREAD = threading.local()


def run_locally(jobs: Sequence[Job], count: int, folder: Path) -> Results:
    waiting, workers = deque(jobs), [Worker(folder) for _ in range(min(count, len(jobs)))]
    finished: queue.Queue[tuple[Job, Result]] = queue.Queue()

    def serve(worker: Worker) -> None:
        while True:
            try:
                job = waiting.popleft()
            except IndexError:
                return worker.close()
            try:
                finished.put((job, worker.run(job.content, job.module)))
            except OSError as error:
                finished.put((job, {"error": f"No worker could be started ({error})."}))

    try:
        for worker in workers:
            threading.Thread(target=serve, args=(worker,), daemon=True).start()
        for _ in jobs:
            yield finished.get()
    finally:
        waiting.clear()
        for worker in workers:
            worker.close()


def run_on_cluster(jobs: Sequence[Job], address: str) -> Results:
    try:
        import distributed
    except ImportError:
        raise InputError(needs_extra("--scheduler", "cluster")) from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No scheduler answers at {address} ({error}). Start one with `dask scheduler`, and "
            "give the address that it prints."
        ) from None
    shared = (uuid.uuid4().hex, release())
    with client:
        futures = {}
        for rank, job in enumerate(jobs):
            task = (_run_in_own_process, job.content, job.module, *shared)
            futures[client.submit(*task, pure=False, priority=-rank)] = job
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except TypeError:  # Its `_run_in_own_process` takes other arguments.
                result = {"error": f"The worker has another release. {SAME_RELEASE}"}
            except Exception as error:  # The scheduler gave up on it, or went away.
                result = {"error": f"The cluster lost the job ({type(error).__name__}: {error})."}
            yield futures.pop(future), result


def _run_in_own_process(job: dict[str, Any], module: str | None, run: str, wanted: str) -> Result:
    """A Dask worker's threads would share torch's random stream, and so change the results."""
    if getattr(_OF_THREAD, "run", None) != run:  # An earlier run's process holds old modules.
        if hasattr(_OF_THREAD, "worker"):
            _OF_THREAD.worker.close()
        _OF_THREAD.worker = Worker(release=wanted)
        _OF_THREAD.run = run
    worker: Worker = _OF_THREAD.worker
    with _closed_if_cancelled(worker):
        return worker.run(job, module)


@contextmanager
def _closed_if_cancelled(worker: Worker) -> Iterator[None]:
    """Dask cannot interrupt a task, and only marks it once the run that wanted it has ended."""
    import distributed

    host, is_over = distributed.get_worker(), threading.Event()
    task = host.state.tasks[host.get_current_task()]

    def watch() -> None:
        while not is_over.wait(_POLL_SECONDS):
            if task.state == "cancelled":
                worker.close()

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        is_over.set()
        watcher.join()  # Or it might close the process of this thread's next job.
