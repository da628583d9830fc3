"""How many threads or workers to start."""

import os


def usable_cores() -> int:
    """The cores that this process may use. OMP_NUM_THREADS lowers the number."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    if wanted.isdecimal():
        cores = min(cores, int(wanted))
    return max(cores, 1)
