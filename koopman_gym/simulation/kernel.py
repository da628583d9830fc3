"""The batched step and the closed-loop rollout, as numba source.

This file is never imported. `compiled` joins its text to functions generated from a System, so that
numba caches one self-contained module.

Environments are worked on LANES at a time. A block is a flat array with a row for each variable and
the environment index innermost, which lets LLVM vectorise every loop. A state block has one more
row, for the step's cost. The method is described in `tableau`.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

Block = Any

if TYPE_CHECKING:
    from collections.abc import Callable

    from koopman_gym.simulation.compiled import CRASHED, LANES, MAX_SUBSTEPS, UNRESOLVED
    from koopman_gym.simulation.tableau import ERROR, STAGES, TOLERANCE

    def inner(function: Callable[..., Any]) -> Callable[..., Any]: ...
    def outer(function: Callable[..., Any]) -> Callable[..., Any]: ...
    def rates(x: Block, u: Block, out: Block, p: Block) -> None: ...
    def effort(x: Block, u: Block, out: Block, p: Block) -> None: ...
    def attempt(x: Block, u: Block, out: Block, p: Block) -> None: ...
    def law(x: Block, u: Block, out: Block, p: Block) -> None: ...

    N, M, REFINES = 1, 1, False

COST = N * LANES
SIZE = COST + LANES
STATUS, STEPS, SATURATED, LIMITED = (row * LANES for row in range(1, 5))  # Rows of `sums`
A2, A3, A4, A5, A6, B = STAGES


@inner
def dormand_prince(x: Block, u: Block, h: float, y: Block, work: Block, p: Block) -> None:
    """y = x advanced by h. The slopes stay in the first six rows of `work`."""
    k1, k2, k3, k4, k5, k6 = work[0], work[1], work[2], work[3], work[4], work[5]
    rates(x, u, k1, p)
    for i in range(COST):
        y[i] = x[i] + h * A2[0] * k1[i]
    rates(y, u, k2, p)
    for i in range(COST):
        y[i] = x[i] + h * (A3[0] * k1[i] + A3[1] * k2[i])
    rates(y, u, k3, p)
    for i in range(COST):
        y[i] = x[i] + h * (A4[0] * k1[i] + A4[1] * k2[i] + A4[2] * k3[i])
    rates(y, u, k4, p)
    for i in range(COST):
        y[i] = x[i] + h * (A5[0] * k1[i] + A5[1] * k2[i] + A5[2] * k3[i] + A5[3] * k4[i])
    rates(y, u, k5, p)
    for i in range(COST):
        slope = A6[0] * k1[i] + A6[1] * k2[i] + A6[2] * k3[i] + A6[3] * k4[i] + A6[4] * k5[i]
        y[i] = x[i] + h * slope
    rates(y, u, k6, p)
    for i in range(SIZE):
        slope = B[0] * k1[i] + B[2] * k3[i] + B[3] * k4[i] + B[4] * k5[i] + B[5] * k6[i]
        y[i] = x[i] + h * slope


@inner
def size(value: float, row: int, p: Block) -> Any:
    """What an error is relative to. The table opens with the floors, then the targets."""
    return p[row] + abs(value - p[N + 1 + row])


@inner
def refine(x: Block, u: Block, dt: float, y: Block, flags: Block, work: Block, p: Block) -> None:
    """Settle the lanes flagged UNRESOLVED. Each keeps its first accepted result, so no lane ever
    depends on its neighbours."""
    k1, k3, k4, k5, k6, k7 = work[0], work[2], work[3], work[4], work[5], work[1]
    doubts, fine, before = work[6], work[7], work[8]
    substeps, pending = 1, 1
    while pending and substeps <= MAX_SUBSTEPS:
        h = dt / substeps
        for i in range(SIZE):
            fine[i], doubts[i] = x[i], 1.0 if substeps == 1 else 0.0
        for _ in range(substeps):
            for i in range(SIZE):
                before[i] = fine[i]
            dormand_prince(before, u, h, fine, work, p)
            rates(fine, u, k7, p)
            for i in range(SIZE):
                error = ERROR[0] * k1[i] + ERROR[2] * k3[i] + ERROR[3] * k4[i]
                error += ERROR[4] * k5[i] + ERROR[5] * k6[i] + ERROR[6] * k7[i]
                doubts[i] += (
                    0.0 if abs(h * error) < TOLERANCE * size(fine[i], i // LANES, p) else 1.0
                )
        for row in range(N + 1):
            for i in range(LANES):
                old, new = y[row * LANES + i], fine[row * LANES + i]
                agrees = abs(new - old) < TOLERANCE * size(new, row, p)
                doubts[i] += doubts[row * LANES + i] + (0.0 if agrees else 1.0)
                y[row * LANES + i] = new if flags[i] else old
        pending = 0
        for i in range(LANES):
            flags[i] = flags[i] if doubts[i] else 0.0
            pending += flags[i] != 0.0
        substeps *= 2


@inner
def advance(x: Block, u: Block, y: Block, work: Block, dt: float, boxes: Block, p: Block) -> None:
    """Clip u and step x into y, whose extra row is the status. `boxes`: bounds, then limits."""
    for row in range(M):
        low, high = boxes[N + row, 0], boxes[N + row, 1]
        for i in range(LANES):
            value = u[row * LANES + i]
            u[row * LANES + i] = low if value < low else high if value > high else value
    attempt(x, u, y, p)
    flags = y[SIZE:]
    if REFINES:
        pending = 0
        for i in range(LANES):
            pending += flags[i] != 0.0
        if pending:
            effort(x, u, x[COST:], p)
            refine(x, u, dt, y, flags, work, p)
    for row in range(N):
        low, high = boxes[row, 0], boxes[row, 1]
        for i in range(LANES):
            value, flag = y[row * LANES + i], flags[i]
            crash = CRASHED + 2 * row + (value > high) if value == value else UNRESOLVED
            flags[i] = flag if ((value >= low) & (value <= high)) | (flag != 0.0) else crash


@inner
def gather(rows: Block, width: int, count: int, block: Block) -> None:
    """Transpose `count` rows into a block; spare lanes repeat the first."""
    for column in range(width):
        lane = block[column * LANES :]
        for i in range(count):
            lane[i] = rows[i * width + column]
        for i in range(count, LANES):
            lane[i] = lane[0]


@outer
def step_batch(
    states: Block,
    actions: Block,
    results: Block,
    costs: Block,
    crashed: Block,
    dt: float,
    crash_cost: float,
    boxes: Block,
    p: Block,
) -> int:
    """Step flat rows of states. Returns how many were unresolved: their cost is NaN."""
    work, y, u = np.empty((10, SIZE)), np.empty(SIZE + LANES), np.empty(M * LANES)
    x, flags = work[9], y[SIZE:]
    unresolved = 0
    for first in range(0, len(costs), LANES):
        count = min(LANES, len(costs) - first)
        gather(states[first * N :], N, count, x)
        gather(actions[first * M :], M, count, u)
        advance(x, u, y, work, dt, boxes, p)
        result, cost, crash = results[first * N :], costs[first:], crashed[first:]
        trouble = 0
        for i in range(count):
            for row in range(N):
                result[i * N + row] = y[row * LANES + i]
        for i in range(count):
            cost[i] = y[COST + i]
            crash[i] = flags[i] != 0
            trouble += flags[i] != 0
        for i in range(count if trouble else 0):
            if flags[i]:
                cost[i] = crash_cost if flags[i] >= CRASHED else np.nan
                for row in range(N):
                    value = y[row * LANES + i]
                    result[i * N + row] = min(max(value, boxes[row, 0]), boxes[row, 1])
                    if value != value:
                        cost[i] = np.nan
                unresolved += cost[i] != cost[i]
    return unresolved


@inner
def note_limits(u: Block, sums: Block, boxes: Block) -> None:
    for row in range(M):
        low, high = boxes[N + row, 0], boxes[N + row, 1]
        for i in range(LANES):
            value, so_far = u[row * LANES + i], sums[LIMITED + i]
            # 0 * value carries a NaN or infinite action through to the total.
            at_limit = 1.0 if (value <= low) | (value >= high) else 0.0
            sums[LIMITED + i] = so_far + at_limit + 0.0 * value


@inner
def tally(y: Block, sums: Block, crash_cost: float) -> int:
    """Add a step to the running episodes, and count those that go on."""
    running = 0
    for i in range(LANES):
        cost, flag, status, limited = y[COST + i], y[SIZE + i], sums[STATUS + i], sums[LIMITED + i]
        alive = status == 0.0
        charge = crash_cost if flag != 0.0 else cost
        share = 1.0 if limited > 1.0 else limited
        sums[i] += charge if alive else 0.0
        sums[STATUS + i] = flag if alive else status
        sums[STEPS + i] += 1.0 if alive else 0.0
        sums[SATURATED + i] += share if alive else 0.0
        sums[LIMITED + i] = 0.0
        running += alive & (flag == 0.0)
    return running


@inner
def carry_on(y: Block, sums: Block, target: Block, x: Block) -> None:
    """x = y, but finished lanes wait at the target, where a step is cheap."""
    for row in range(N):
        rest = target[row]
        for i in range(LANES):
            value = y[row * LANES + i]
            x[row * LANES + i] = value if sums[STATUS + i] == 0.0 else rest


@outer
def rollout(
    starts: Block,
    totals: Block,
    steps: int,
    target: Block,
    dt: float,
    crash_cost: float,
    boxes: Block,
    p: Block,
    law_table: Block,
) -> None:
    """Run an episode from each start. A row of `totals` is (cost, status, steps, at a limit)."""
    work, y, u = np.empty((10, SIZE)), np.empty(SIZE + LANES), np.empty(M * LANES)
    x = work[9]
    sums = np.empty(5 * LANES)
    for first in range(0, len(totals), LANES):
        count = min(LANES, len(totals) - first)
        gather(starts[first * N :], N, count, x)
        for i in range(len(sums)):
            sums[i] = 0.0
        for _ in range(steps):
            law(x, u, u, law_table)
            note_limits(u, sums, boxes)
            advance(x, u, y, work, dt, boxes, p)
            if not tally(y, sums, crash_cost):
                break
            carry_on(y, sums, target, x)
        for i in range(count):
            for column in range(4):
                totals[first + i, column] = sums[column * LANES + i]
