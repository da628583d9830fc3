"""Adaptive substeps for many rows, as numba source. It is never imported; see `adaptive_lanes`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from koopman_gym.compiler.native_call import call

if TYPE_CHECKING:
    from koopman_gym.compiler.jit import inner

IDLE = -1  # The job of a lane that has no row


@inner
def integrate_rows(solver: Any, x: Any, u: Any, rows: Any, reached: Any) -> None:
    """Step these `rows` of x and u. `reached[j]` gets the state and then the cost of `rows[j]`.

    The cost is NaN where the solution ends or the step is too hard. A lane takes the next row as
    soon as it is free, so no row waits for a harder one.
    """
    n, jobs, y, left = x.shape[1], solver.jobs, solver.reached, solver.left
    progress = (y, solver.share, left, solver.trials)
    begun, finished = 0, 0
    for lane in range(len(jobs)):
        jobs[lane], left[lane] = IDLE, 0.0
    while True:
        for lane in range(len(jobs)):
            if left[lane] > 0.0:
                continue
            job = jobs[lane]
            if job != IDLE:
                for i in range(n):
                    reached[job, i] = y[i, lane]
                reached[job, n] = y[n, lane] if left[lane] <= 0.0 else np.nan
                jobs[lane], finished = IDLE, finished + 1
            if begun < len(rows):
                row = rows[begun]
                for i in range(n):
                    y[i, lane] = x[row, i]
                for j in range(u.shape[1]):
                    solver.u[j, lane] = u[row, j]
                y[n, lane], solver.share[lane], left[lane], solver.trials[lane] = 0.0, 1.0, 1.0, 0.0
                jobs[lane], begun = begun, begun + 1
        if finished == len(rows):
            return
        call(solver.trial, (solver.u, *progress, *progress))
