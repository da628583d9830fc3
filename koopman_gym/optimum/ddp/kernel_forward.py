"""The optimiser's kernel, part 1: following a policy, and linearising along it.

The kernel's files are never imported. `optimiser` joins their text, for numba to compile once for
each number of states N and inputs M. See `layout` for the arrays, and `derivatives` for the calls.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from koopman_gym.compiler.native_call import call
from koopman_gym.optimum.ddp.layout import Linearisation, Policy, Rollout, Task

if TYPE_CHECKING:
    from koopman_gym.compiler.jit import inner
    from koopman_gym.simulation.step_size import SMALLEST_SHARE, even_share, next_share

    N, M, W, LANES = 1, 1, 2, 2

PLANNED, APPROACHING, REGULATED = range(3)  # The phases of a rollout


@inner
def apart(task: Task, i: int, value: float, other: float) -> Any:
    """value - other for state i; for an angle, the short way round."""
    difference = value - other
    if task.is_angle[i]:
        difference -= 2.0 * np.pi * np.floor(0.5 + difference / (2.0 * np.pi))
    return difference


@inner
def take_step(request: Any, point: Any, result: Any, share: float, budget: float) -> Any:
    """Advance the state in `point`. Gives the cost, which is infinite if the step fails or passes
    `budget`, and the share to begin the next step with."""
    left, cost = 1.0, 0.0
    for _ in range(request.trials):
        share = even_share(share, left)
        point[N + M] = share
        call(request.substep, (point, result))
        squared_error = result[N + 1] / request.step_tolerance**2
        if squared_error <= 1.0:
            for i in range(N):
                point[i] = result[i]
            cost += result[N]
            left -= share
        share = next_share(share, squared_error)
        if left <= 0.0:
            return cost, share
        if share < SMALLEST_SHARE or cost > budget:
            break
    return np.inf, share


@inner
def bound_excess(task: Task, request: Any, i: int, value: float, multiplier: float) -> Any:
    """How far a state, shifted by its multiplier, is past its bounds (the augmented Lagrangian)."""
    if multiplier != 0.0:
        value += multiplier / (request.penalty * task.bound_weights[i])
    if value > task.bounds[i, 1]:
        return value - task.bounds[i, 1]
    if value < task.bounds[i, 0]:
        return value - task.bounds[i, 0]
    return 0.0


@inner
def tail_cost(task: Task, k: int, point: Any) -> Any:
    """What the regulator costs from step k of the horizon to its end, on the linearised plant."""
    total = 0.0
    for i in range(N):
        error = apart(task, i, point[i], task.target[i])
        for j in range(N):
            total += (
                error * task.regulator_costs[k, i, j] * apart(task, j, point[j], task.target[j])
            )
    return total


@inner
def choose_input(
    task: Task, request: Any, policy: Policy, k: int, phase: int, pace: float, point: Any
) -> None:
    for j in range(M):
        u = task.holding_input[j]
        if phase == PLANNED:
            u = policy.inputs[k, j] + pace * policy.corrections[k, j]
            for i in range(N):
                u += policy.gains[k, j, i] * apart(task, i, point[i], policy.states[k, i])
        elif phase == REGULATED:
            for i in range(N):
                error = apart(task, i, point[i], task.target[i])
                u += task.regulator_gains[request.elapsed + k, j, i] * error
        if u < task.limits[j, 0]:
            u = task.limits[j, 0]
        if u > task.limits[j, 1]:
            u = task.limits[j, 1]
        point[N + j] = u


@inner
def planned_jump(task: Task, policy: Policy, k: int, pace: float, point: Any, i: int) -> Any:
    state = policy.states[k + 1, i] + pace * policy.shifts[k, i]
    for j in range(N):
        drift = apart(task, j, point[j] + policy.jumps[k, j], policy.states[k + 1, j])
        state += policy.drift_gains[k, i, j] * drift
    return apart(task, i, state, point[i])


@inner
def follow(task: Task, request: Any, policy: Policy, trial: Rollout, pace: float, best: Any) -> Any:
    """Run the policy, with `pace` times its corrections, and then the regulator, into `trial`.

    Gives the cost (infinite if it is no lower than `best`'s), the charges within it for bounds and
    for jumps, and the steps taken before the state settled.
    """
    point, horizon = trial.point, len(task.regulator_gains) - request.elapsed
    cost, bounds_charge, jumps_charge, share = 0.0, 0.0, 0.0, 1.0
    length, is_guess = best.length, pace == 0.0
    approach = request.approach_steps if is_guess else 0
    for i in range(N):
        point[i] = policy.states[0, i]
    for k in range(horizon):
        if is_guess and cost > request.opening_budget:
            length = min(length, k)
        phase = PLANNED if k < length else APPROACHING if k < length + approach else REGULATED
        choose_input(task, request, policy, k, phase, pace, point)
        for j in range(M):
            trial.inputs[k, j] = point[N + j]
        budget = best.cost - cost - bounds_charge - jumps_charge
        charge, share = take_step(request, point, trial.result, share, budget)
        cost += charge
        if request.rigidity > 0.0:
            for i in range(N):
                trial.jumps[k, i] = 0.0
                if phase == PLANNED and task.may_jump[i]:
                    trial.jumps[k, i] = planned_jump(task, policy, k, pace, point, i)
                elif phase == APPROACHING and task.may_jump[i]:
                    way = apart(task, i, task.target[i], point[i])
                    trial.jumps[k, i] = way / (length + approach - k)
            for i in range(N):
                point[i] += trial.jumps[k, i]
                jumps_charge += (
                    0.5 * request.rigidity * task.jump_weights[i] * trial.jumps[k, i] ** 2
                )
        settled = True
        for i in range(N):
            trial.states[k + 1, i] = point[i]
            excess = bound_excess(task, request, i, point[i], policy.multipliers[k + 1, i])
            bounds_charge += 0.5 * request.penalty * task.bound_weights[i] * excess * excess
            settled &= abs(apart(task, i, point[i], task.target[i])) < task.settled[i]
        total = cost + bounds_charge + jumps_charge
        if not total < best.cost:
            break
        if settled or k + 1 == horizon:
            tail = tail_cost(task, request.elapsed + k + 1, point)
            if tail <= request.negligible_tail * cost or k + 1 == horizon:
                return total + tail, bounds_charge, jumps_charge, k + 1
    return np.inf, 0.0, 0.0, 0


@inner
def add_product(total: Any, left: Any, right: Any, first: int, last: int, rows: int) -> None:
    """total[:rows] += left[first:last, :rows]' right[first:last], over the first N + M columns."""
    for i in range(rows):
        for k in range(first, last):
            factor = left[k, i]
            for j in range(N + M):
                total[i, j] += factor * right[k, j]


@inner
def linearise(request: Any, policy: Policy, length: int, trial: Rollout, at: Linearisation) -> bool:
    """Differentiate each step of the policy's own trajectory. False if some step fails.

    The derivatives have an error estimate of their own. The state may rest while a fast mode is
    there to be excited, and substeps sized for the state alone would then be unstable.
    """
    point, result, seeds, tangents = trial.point, trial.result, at.seeds, at.tangents
    share = 1.0
    for k in range(length):
        slopes, hessian = at.slopes[k], at.hessians[k]
        for i in range(N):
            point[i] = policy.states[k, i]
        for j in range(M):
            point[N + j] = policy.inputs[k, j]
        for j in range(N + M):
            slopes[N, j] = 0.0
            for i in range(N):
                seeds[i, j] = 1.0 if i == j else 0.0
            for i in range(N + M):
                hessian[i, j] = 0.0
        left, trials = 1.0, 0
        while left > 0.0:
            trials += 1
            if trials > request.trials or share < SMALLEST_SHARE:
                return False
            share = even_share(share, left)
            point[N + M] = share
            for first in range(0, W, LANES):
                call(request.tangents, (point, seeds[0, first:], result, tangents[0, first:]))
            squared_error = result[N + 1] / request.step_tolerance**2
            for j in range(N + M):
                squared_error += tangents[N + 1, j] / request.step_tolerance
            if squared_error <= 1.0:
                for i in range(N):
                    point[i] = result[i]
                    for j in range(N + M):
                        seeds[i, j] = tangents[i, j]
                for j in range(N + M):
                    slopes[N, j] += tangents[N, j]
                add_product(hessian, tangents, tangents, N + 2, len(tangents), N + M)
                left -= share
            share = next_share(share, squared_error)
        for i in range(N):
            for j in range(N + M):
                slopes[i, j] = seeds[i, j]
    return True
