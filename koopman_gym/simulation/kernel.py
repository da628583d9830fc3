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
    from koopman_gym.simulation.tableau import ERROR, FIRST_TOLERANCE, REFINED_TOLERANCE, STAGES

    def inner(function: Callable[..., Any]) -> Callable[..., Any]: ...
    def outer(function: Callable[..., Any]) -> Callable[..., Any]: ...
    def rates(x: Block, u: Block, out: Block, p: Block) -> None: ...
    def effort(x: Block, u: Block, out: Block, p: Block) -> None: ...
    def law(x: Block, u: Block, out: Block, p: Block) -> None: ...

    N, M, DISCRETE = 1, 1, False

COST = N * LANES
SIZE = COST + LANES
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
def copy(source: Block, target: Block) -> None:
    for i in range(SIZE):
        target[i] = source[i]


@inner
def flag_lanes(excess: Block, flags: Block) -> int:
    """Flag the lanes in which any row is not negative (so NaN too), and count them."""
    for i in range(LANES):
        flags[i] = 0
    for row in range(N + 1):
        for i in range(LANES):
            flags[i] = flags[i] if excess[row * LANES + i] < 0.0 else UNRESOLVED
    count = 0
    for i in range(LANES):
        count += flags[i]
    return count


@inner
def integrate(
    x: Block, u: Block, dt: float, y: Block, status: Block, work: Block, p: Block
) -> None:
    dormand_prince(x, u, dt, y, work, p)
    k1, k3, k4, k5, k6, k7 = work[0], work[2], work[3], work[4], work[5], work[1]
    excess, fine, coarse = work[6], work[7], work[8]
    rates(y, u, k7, p)
    for i in range(SIZE):
        error = ERROR[0] * k1[i] + ERROR[2] * k3[i] + ERROR[3] * k4[i]
        error += ERROR[4] * k5[i] + ERROR[5] * k6[i] + ERROR[6] * k7[i]
        excess[i] = abs(dt * error) - FIRST_TOLERANCE * (1.0 + abs(y[i]))
    pending = flag_lanes(excess, status[0])

    # A lane keeps its first accepted result, so it never depends on its neighbours.
    substeps = 2
    while pending and substeps <= MAX_SUBSTEPS:
        copy(x, fine)
        for _ in range(substeps):
            copy(fine, coarse)
            dormand_prince(coarse, u, dt / substeps, fine, work, p)
        for row in range(N + 1):
            for i in range(LANES):
                j = row * LANES + i
                old, new, waiting = y[j], fine[j], status[0, i] != 0
                miss = abs(new - old) - REFINED_TOLERANCE * (1.0 + abs(new))
                excess[j] = miss if waiting else -1.0
                y[j] = new if waiting else old
        pending = flag_lanes(excess, status[0])
        substeps *= 2


@inner
def advance(
    x: Block, u: Block, y: Block, status: Block, work: Block, dt: float, boxes: Block, p: Block
) -> None:
    """Clip u, step x into y, and set status[0]. `boxes` holds the bounds, then the limits."""
    for row in range(M):
        low, high = boxes[N + row, 0], boxes[N + row, 1]
        for i in range(LANES):
            value = u[row * LANES + i]
            u[row * LANES + i] = low if value < low else high if value > high else value
    effort(x, u, x[COST:], p)
    flags = status[0]
    if DISCRETE:
        rates(x, u, y, p)
        for i in range(LANES):
            y[COST + i] += x[COST + i]
            flags[i] = 0
    else:
        integrate(x, u, dt, y, status, work, p)
    for row in range(N):
        low, high = boxes[row, 0], boxes[row, 1]
        for i in range(LANES):
            value = y[row * LANES + i]
            flags[i] = max(flags[i], 0 if (value >= low) & (value <= high) else CRASHED)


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
    work, status = np.empty((11, SIZE)), np.empty((1, LANES), np.int64)
    x, y, u, flags = work[9], work[10], np.empty(M * LANES), status[0]
    unresolved = 0
    for first in range(0, len(costs), LANES):
        count = min(LANES, len(costs) - first)
        gather(states[first * N :], N, count, x)
        gather(actions[first * M :], M, count, u)
        advance(x, u, y, status, work, dt, boxes, p)
        result, cost, crash = results[first * N :], costs[first:], crashed[first:]
        trouble = 0
        for i in range(count):
            for row in range(N):
                result[i * N + row] = y[row * LANES + i]
        for i in range(count):
            cost[i] = y[COST + i]
            crash[i] = flags[i] != 0
            trouble += flags[i]
        for i in range(count if trouble else 0):
            if flags[i]:
                cost[i] = crash_cost if flags[i] == CRASHED else np.nan
                for row in range(N):
                    value = y[row * LANES + i]
                    result[i * N + row] = min(max(value, boxes[row, 0]), boxes[row, 1])
                    if value != value:
                        cost[i] = np.nan
                unresolved += cost[i] != cost[i]
    return unresolved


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
    work, status = np.empty((11, SIZE)), np.empty((1, LANES), np.int64)
    x, y, u, flags = work[9], work[10], np.empty(M * LANES), status[0]
    sums, limited = np.empty((4, LANES)), np.empty(LANES)
    cost, outcome, taken, saturated = sums[0], sums[1], sums[2], sums[3]
    for first in range(0, len(totals), LANES):
        count = min(LANES, len(totals) - first)
        gather(starts[first * N :], N, count, x)
        for i in range(LANES):
            cost[i] = outcome[i] = taken[i] = saturated[i] = 0.0
        for _ in range(steps):
            law(x, u, u, law_table)
            for i in range(LANES):
                limited[i] = 0.0
            for row in range(M):
                low, high = boxes[N + row, 0], boxes[N + row, 1]
                for i in range(LANES):
                    value = u[row * LANES + i]
                    at_limit = 1.0 if (value <= low) | (value >= high) else 0.0
                    # 0 * value carries a NaN or infinite action through to the total.
                    limited[i] = (1.0 if limited[i] > 0.0 else limited[i] + at_limit) + 0.0 * value
            advance(x, u, y, status, work, dt, boxes, p)
            running = 0
            for i in range(LANES):
                alive, charge = outcome[i] == 0.0, y[COST + i]
                cost[i] += (crash_cost if flags[i] else charge) if alive else 0.0
                outcome[i] = float(flags[i]) if alive else outcome[i]
                running += outcome[i] == 0.0
                taken[i] += 1.0 if alive else 0.0
                saturated[i] += limited[i] if alive else 0.0
            if running == 0:
                break
            # Finished lanes wait at the target, where a step is cheap.
            for row in range(N):
                rest = target[row]
                for i in range(LANES):
                    value = y[row * LANES + i]
                    x[row * LANES + i] = value if outcome[i] == 0.0 else rest
        for i in range(count):
            for column in range(4):
                totals[first + i, column] = sums[column, i]
