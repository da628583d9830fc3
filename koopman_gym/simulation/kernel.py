"""The batched step and the closed-loop rollout, as numba source.

This file is never imported; `compiled` compiles its text, once for all Systems. It calls a System's
own machine code by address, on LANES rows at a time. No row ever depends on its neighbours.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from koopman_gym.compiler.native_call import call
from koopman_gym.simulation.crashes import NO_CRASH, UNDEFINED, UNRESOLVED
from koopman_gym.simulation.layout import LANES, Rows, Scratch

if TYPE_CHECKING:
    from koopman_gym.compiler.jit import inner, outer
    from koopman_gym.simulation.splitmix import GOLDEN, scrambled, two_uniforms


@inner
def copy_row(source: Any, source_row: int, target: Any, target_row: int) -> None:
    for i in range(source.shape[1]):
        target[target_row, i] = source[source_row, i]


@inner
def resolve(code: Any, x: Any, out: Rows, work: Scratch, count: int) -> None:
    """Finish the step of the rows in `work.chosen`. Those that are too hard stay UNRESOLVED."""
    n, lanes = x.shape[1], len(work.chosen)
    for lane in range(lanes):
        row = work.chosen[min(lane, count - 1)]
        for i in range(n):
            work.x[i, lane] = work.reached[i, lane] = x[row, i]
        for j in range(len(work.u)):
            work.u[j, lane] = out.input[row, j]
        work.reached[n, lane], work.share[lane], work.left[lane] = 0.0, 1.0, 1.0
    progress = (work.reached, work.share, work.left)
    for _ in range(code.trials):
        call(code.refinement, (work.u, *progress, *progress))
        running = 0
        for lane in range(lanes):
            running += work.left[lane] > 0.0
        if not running:
            break
    call(code.conclusion, (work.x, work.reached, work.x, work.cost, work.ending))
    for lane in range(count):
        if work.left[lane] <= 0.0:
            row = work.chosen[lane]
            for i in range(n):
                out.state[row, i] = work.x[i, lane]
            out.cost[row], out.ending[row] = work.cost[lane], work.ending[lane]


@inner
def advance(code: Any, x: Any, action: Any, out: Rows, work: Scratch, count: int) -> bool:
    """Step the first `count` rows. True if any did not simply go on."""
    for row in range(0, count, LANES):
        results = (
            out.state[row:],
            out.cost[row:],
            out.ending[row:],
            out.input[row:],
            out.at_limit[row:],
        )
        call(code.step, (x[row:], action[row:], *results))
    unusual = 0
    for row in range(count):
        unusual += out.ending[row] != NO_CRASH
    if not unusual:
        return False
    waiting = 0
    for row in range(count):
        work.chosen[waiting] = row  # With no branch, which would be hard to predict
        waiting += out.ending[row] == UNRESOLVED
        if waiting == len(work.chosen) or (waiting and row == count - 1):
            resolve(code, x, out, work, waiting)
            waiting = 0
    return True


@inner
def kick(code: Any, counters: Any, out: Rows, uniforms: Any, count: int) -> bool:
    """Kick the first `count` rows, if there are counters. True if any of them has ended."""
    if not len(counters):
        return False
    for row in range(0, count, LANES):
        for pair in range(uniforms.shape[1] // 2):
            offset = np.uint64(pair) * np.uint64(GOLDEN)
            for lane in range(min(LANES, count - row)):
                size, turn = two_uniforms(scrambled(counters[row + lane] + offset))
                uniforms[lane, 2 * pair], uniforms[lane, 2 * pair + 1] = size, turn
        results = (out.state[row:], out.cost[row:], out.ending[row:])
        call(code.kick, (*results, uniforms, *results))
    ended = 0
    for row in range(count):
        ended += out.ending[row] != NO_CRASH
    return ended > 0


@outer
def step_rows(
    codes: Any, x: Any, action: Any, counters: Any, out: Rows, work: Scratch, count: int
) -> bool:
    is_unusual = advance(codes[0], x, action, out, work, count)
    return kick(codes[0], counters, out, work.uniforms, count) | is_unusual


@inner
def record(out: Rows, step: int, first: int, running: Any, recording: Any) -> None:
    for row in range(min(len(running), len(recording.costs) - first)):
        if running[row]:
            recording.costs[first + row, step] = out.cost[row]
            copy_row(out.state, row, recording.states[first + row], step + 1)
            copy_row(out.input, row, recording.inputs[first + row], step)


@outer
def roll_out(
    codes: Any,
    law: int,
    table: Any,
    starts: Any,
    counters: Any,
    first_step: int,
    steps: int,
    outcomes: Any,
    recording: Any,
    block: Any,
    out: Rows,
    work: Scratch,
) -> None:
    """Run an episode from each start, a block at a time, and put its last state in its place.

    The first episodes go into `recording`. Without `counters` there are no kicks.
    """
    code, x, running = codes[0], block.x, block.running
    flat_x, flat_state = x.reshape(-1), out.state.reshape(-1)
    stride = np.uint64(work.uniforms.shape[1] // 2) * np.uint64(GOLDEN)
    for first in range(0, len(starts), len(x)):
        count = left = min(len(x), len(starts) - first)
        for row in range(len(x)):
            copy_row(starts, first + min(row, count - 1), x, row)
            running[row], block.costs[row], block.at_limit[row] = row < count, 0.0, 0.0
        for row in range(count):
            outcomes[first + row].ending, outcomes[first + row].steps = NO_CRASH, steps
        kicked = counters[first : first + count]
        for step in range(first_step, steps):
            block.step[0] = step
            for row in range(0, count, LANES):
                call(law, (x[row:], block.step, table, block.action[row:]))
            is_unusual = advance(code, x, block.action, out, work, count)
            is_unusual |= kick(code, kicked, out, work.uniforms, count)
            for row in range(len(kicked)):
                kicked[row] += stride
            for row in range(count):
                block.costs[row] += out.cost[row] if running[row] else 0.0
                block.at_limit[row] += out.at_limit[row] if running[row] else 0.0
            for i in range(count * x.shape[1]):
                flat_x[i] = flat_state[i]
            record(out, step, first, running, recording)
            for row in range(count if is_unusual else 0):
                if out.ending[row] != NO_CRASH:
                    copy_row(block.target, 0, x, row)  # It waits there, where a step is cheap.
                    if running[row]:
                        outcome = outcomes[first + row]
                        outcome.ending, outcome.steps = out.ending[row], step + 1
                        running[row], left = 0.0, left - 1
            if not left:
                break
        for row in range(count):
            outcome = outcomes[first + row]
            outcome.cost = np.nan if outcome.ending <= UNDEFINED else block.costs[row]
            outcome.steps_at_limit = block.at_limit[row]
            copy_row(x, row, starts, first + row)
