"""The episode's Programs for a Batch, and the closed-loop rollout, as numba source.

This file is never imported; `compiled` compiles its text, once for all Systems. It calls a System's
own machine code by address, on LANES rows at a time. No row ever depends on its neighbours.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from koopman_gym.compiler.native_call import call
from koopman_gym.simulation.crashes import NO_CRASH, UNDEFINED, UNRESOLVED
from koopman_gym.simulation.layout import (
    LANES,
    Batch,
    Beginnings,
    Histories,
    LaneSolver,
    LawCode,
    StepCode,
    Totals,
)

if TYPE_CHECKING:
    from koopman_gym.compiler.jit import inner, outer
    from koopman_gym.simulation.splitmix import FOR_OBSERVE, FOR_STEP, two_uniforms

IDLE = -1  # The job of a lane that has no row


@inner
def copy_row(source: Any, source_row: int, target: Any, target_row: int) -> None:
    for i in range(target.shape[1]):
        target[target_row, i] = source[source_row, i]


@inner
def draw(keys: Any, clock: Any, first: int, random: Any) -> None:
    """Each row's `kicks.uniforms`. Without keys, `random` stays ones."""
    pairs = random.shape[1] // 2
    for block in range(0, len(keys) if pairs else 0, LANES):
        for pair in range(pairs):
            for row in range(np.uint64(block), np.uint64(block + LANES)):
                index = np.uint64(first + np.int64(clock[row, 0]) * pairs + pair)
                random[row, 2 * pair], random[row, 2 * pair + 1] = two_uniforms(keys[row], index)


@inner
def integrate_rows(solver: LaneSolver, batch: Batch, rows: Any) -> None:
    """Step these `rows`. `batch.reached[j]` gets the state and then the cost of `rows[j]`.

    The cost is NaN where the solution ends or the step is too hard. A lane takes the next row as
    soon as it is free, so no row waits for a harder one.
    """
    x, u, drawn, reached = batch.state, batch.held, batch.drawn, batch.reached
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
                for j in range(drawn.shape[1]):
                    solver.u[u.shape[1] + j, lane] = drawn[row, j]
                y[n, lane], solver.share[lane], left[lane], solver.trials[lane] = 0.0, 1.0, 1.0, 0.0
                jobs[lane], begun = begun, begun + 1
        if finished == len(rows):
            return
        call(solver.trial, (solver.u, *progress, *progress))


@inner
def resolve(code: StepCode, batch: Batch, count: int) -> None:
    """Finish the steps that are UNRESOLVED. Those that are too hard stay so."""
    waiting = 0
    for row in range(count):
        batch.unresolved[waiting] = row  # With no branch, which would be hard to predict
        waiting += batch.ending[row] == UNRESOLVED
    rows = batch.unresolved[:waiting]
    integrate_rows(code.solver, batch, rows)
    for j, row in enumerate(rows):
        if not np.isnan(batch.reached[j, -1]):
            given = (batch.state[row], batch.clock[row], batch.reached[j], batch.step_random[row])
            call(code.conclusion, (*given, batch.state[row], batch.cost[row:], batch.ending[row:]))


@inner
def advance(code: StepCode, batch: Batch, action: Any, count: int) -> bool:
    """Step the first `count` rows, in place. True if any did not simply go on."""
    draw(batch.keys, batch.clock, FOR_STEP, batch.step_random)
    for row in range(0, count, LANES):
        state, clock = batch.state[row], batch.clock[row]
        given = (state, clock, action[row], batch.drawn[row], batch.step_random[row])
        more = (batch.cost[row:], batch.ending[row:], batch.held[row], batch.at_limit[row:])
        call(code.step, (*given, state, clock, *more))
    unusual = 0
    for row in range(count):
        unusual += batch.ending[row] != NO_CRASH
    if unusual:
        resolve(code, batch, count)
    return unusual > 0


@inner
def observe_batch(address: int, batch: Batch, count: int) -> None:
    """Renew the readings of the first `count` rows. The address is 0 if they are the state."""
    draw(batch.keys, batch.clock, FOR_OBSERVE, batch.observe_random)
    for row in range(0, count if address else 0, LANES):
        given = (batch.state[row], batch.drawn[row], batch.observe_random[row])
        call(address, (*given, batch.readings[row]))


@outer
def step_rows(code: StepCode, batch: Batch, action: Any, count: int) -> bool:
    return advance(code, batch, action, count)


@outer
def observe_rows(address: int, batch: Batch, count: int) -> None:
    observe_batch(address, batch, count)


@inner
def begin(beginnings: Beginnings, first: int, count: int, batch: Batch, law: LawCode) -> None:
    """Put `count` episodes into the batch, and the last of them into each spare row."""
    for row in range(len(batch.state)):
        episode = first + min(row, count - 1)
        copy_row(beginnings.state, episode, batch.state, row)
        copy_row(beginnings.drawn, episode, batch.drawn, row)
        copy_row(law.first_memory, 0, law.memory, row)
        batch.clock[row, 0], batch.clock[row, 1] = beginnings.step, beginnings.horizon
        if len(batch.keys):
            batch.keys[row] = beginnings.keys[episode]


@inner
def record(batch: Batch, step: int, first: int, running: Any, histories: Histories) -> None:
    for row in range(min(len(running), len(histories.costs) - first)):
        if running[row]:
            histories.costs[first + row, step] = batch.cost[row]
            copy_row(batch.state, row, histories.states[first + row], step + 1)
            copy_row(batch.held, row, histories.inputs[first + row], step)


@outer
def roll_out(
    code: StepCode,
    observe: int,
    law: LawCode,
    beginnings: Beginnings,
    target: Any,
    batch: Batch,
    totals: Totals,
    outcomes: Any,
    histories: Histories,
) -> None:
    """Run every episode, a batch at a time. The first of them go into `histories`."""
    running, size = totals.running, len(batch.state)
    for first in range(0, len(outcomes), size):
        count = left = min(size, len(outcomes) - first)
        begin(beginnings, first, count, batch, law)
        for row in range(size):
            running[row], totals.cost[row], totals.at_limit[row] = row < count, 0.0, 0.0
        for row in range(count):
            outcome = outcomes[first + row]
            outcome.ending, outcome.steps = NO_CRASH, beginnings.horizon - beginnings.step
        weight = 1.0
        for step in range(beginnings.step, beginnings.horizon):
            observe_batch(observe, batch, count)
            law.step[0] = step
            for row in range(0, count, LANES):
                given = (batch.readings[row], law.step, law.table, law.memory[row])
                call(law.address, (*given, law.action[row], law.memory[row]))
            is_unusual = advance(code, batch, law.action, count)
            for row in range(count):
                totals.cost[row] += weight * batch.cost[row] if running[row] else 0.0
                totals.at_limit[row] += batch.at_limit[row] if running[row] else 0.0
            weight *= beginnings.discount
            record(batch, step, first, running, histories)
            for row in range(count if is_unusual else 0):
                if batch.ending[row] != NO_CRASH:
                    copy_row(target, 0, batch.state, row)  # It waits there, where a step is cheap.
                    if running[row]:
                        outcome = outcomes[first + row]
                        outcome.ending = batch.ending[row]
                        outcome.steps = step + 1 - beginnings.step
                        running[row], left = 0.0, left - 1
            if not left:
                break
        for row in range(count):
            outcome = outcomes[first + row]
            outcome.cost = np.nan if outcome.ending <= UNDEFINED else totals.cost[row]
            outcome.steps_at_limit = totals.at_limit[row]
