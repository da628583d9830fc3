"""The optimiser's kernel, part 1: following a policy, and linearising along it.

The kernel's files are never imported. `optimiser` joins their text, for numba to compile once for
each number of states N and inputs M. See `layout` for the arrays, and `derivatives` for the calls.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from koopman_gym.compiler.native_call import call
from koopman_gym.optimum.ddp.layout import AffinePolicy, ControlProblem, Rollout, StepDerivatives

if TYPE_CHECKING:
    from koopman_gym.compiler.jit import inner
    from koopman_gym.simulation.step_size import accept_or_reject

    N, M, W, LANES = 1, 1, 2, 2

PLANNED, APPROACHING, REGULATED = range(3)  # The phases of a rollout


@inner
def difference(problem: ControlProblem, i: int, value: float, other: float) -> Any:
    """value - other for state i; for an angle, the short way round."""
    apart = value - other
    if problem.is_angle[i]:
        apart -= 2.0 * np.pi * np.floor(0.5 + apart / (2.0 * np.pi))
    return apart


@inner
def take_step(request: Any, point: Any, result: Any, share: float, budget: float) -> Any:
    """Advance the state in `point`. Gives the cost, which is infinite if the step fails or passes
    `budget`, and the share to begin the next step with."""
    left, cost = 1.0, 0.0
    for _ in range(request.trials):
        point[N + M] = share
        call(request.substep, (point, result))
        squared_error = result[N + 1] / request.step_tolerance**2
        accepted, share, left = accept_or_reject(squared_error, share, left)
        if accepted:
            for i in range(N):
                point[i] = result[i]
            cost += result[N]
        if left <= 0.0:
            return cost, share
        if np.isnan(left) or cost > budget:
            break
    return np.inf, share


@inner
def bound_excess(
    problem: ControlProblem, request: Any, policy: AffinePolicy, k: int, i: int, value: float
) -> Any:
    """How far state i at step k, shifted by its multiplier, is past its bounds and their margins
    (the augmented Lagrangian)."""
    if policy.multipliers[k, i] != 0.0:
        value += policy.multipliers[k, i] / (request.bound_penalty * problem.bound_weights[i])
    low, high = (
        problem.bounds[i, 0] + policy.margins[k, i],
        problem.bounds[i, 1] - policy.margins[k, i],
    )
    if value > high:
        return value - high
    if value < low:
        return value - low
    return 0.0


@inner
def tail_cost(problem: ControlProblem, k: int, point: Any) -> Any:
    """What the regulator costs from step k of the horizon to its end, on the linearised plant."""
    total = 0.0
    for i in range(N):
        error = difference(problem, i, point[i], problem.target[i])
        for j in range(N):
            total += (
                error
                * problem.regulator_costs[k, i, j]
                * difference(problem, j, point[j], problem.target[j])
            )
    return total


@inner
def choose_input(
    problem: ControlProblem,
    request: Any,
    policy: AffinePolicy,
    k: int,
    phase: int,
    alpha: float,
    point: Any,
) -> None:
    for j in range(M):
        u = problem.holding_input[j]
        if phase == PLANNED:
            u = policy.inputs[k, j] + alpha * policy.corrections[k, j]
            for i in range(N):
                u += policy.gains[k, j, i] * difference(problem, i, point[i], policy.states[k, i])
        elif phase == REGULATED:
            for i in range(N):
                error = difference(problem, i, point[i], problem.target[i])
                u += problem.regulator_gains[request.elapsed + k, j, i] * error
        if u < problem.limits[j, 0]:
            u = problem.limits[j, 0]
        if u > problem.limits[j, 1]:
            u = problem.limits[j, 1]
        point[N + j] = u


@inner
def planned_defect(
    problem: ControlProblem, policy: AffinePolicy, k: int, alpha: float, point: Any, i: int
) -> Any:
    state = policy.states[k + 1, i] + alpha * policy.shifts[k, i]
    for j in range(N):
        drift = difference(problem, j, point[j] + policy.defects[k, j], policy.states[k + 1, j])
        state += policy.drift_gains[k, i, j] * drift
    return difference(problem, i, state, point[i])


@inner
def follow(
    problem: ControlProblem,
    request: Any,
    policy: AffinePolicy,
    trial: Rollout,
    alpha: float,
    best: Any,
) -> Any:
    """Run the policy, with `alpha` times its corrections, and then the regulator, into `trial`.

    Gives the cost (infinite if it is no lower than `best`'s), its parts for bounds and for
    defects, and the steps taken before the state settled.
    """
    point, horizon = trial.point, len(problem.regulator_gains) - request.elapsed
    cost, bound_cost, defect_cost, share = 0.0, 0.0, 0.0, 1.0
    length, is_guess = best.length, alpha == 0.0
    approach = request.approach_steps if is_guess else 0
    for i in range(N):
        point[i] = policy.states[0, i]
    for k in range(horizon):
        if is_guess and cost > request.opening_budget:
            length = min(length, k)
        phase = REGULATED
        if k < length:
            phase = PLANNED
        elif k < length + approach:
            phase = APPROACHING
        choose_input(problem, request, policy, k, phase, alpha, point)
        for j in range(M):
            trial.inputs[k, j] = point[N + j]
        weight = problem.step_weights[k]
        budget = (best.cost - cost - bound_cost - defect_cost) / weight
        step_cost, share = take_step(request, point, trial.result, share, budget)
        cost += weight * step_cost
        if request.defect_penalty > 0.0:
            for i in range(N):
                trial.defects[k, i] = 0.0
                if phase == PLANNED and problem.has_defects[i]:
                    trial.defects[k, i] = planned_defect(problem, policy, k, alpha, point, i)
                elif phase == APPROACHING and problem.has_defects[i]:
                    way = difference(problem, i, problem.target[i], point[i])
                    trial.defects[k, i] = way / (length + approach - k)
            for i in range(N):
                point[i] += trial.defects[k, i]
                defect_cost += (
                    0.5
                    * request.defect_penalty
                    * problem.defect_weights[i]
                    * trial.defects[k, i] ** 2
                )
        settled = True
        for i in range(N):
            trial.states[k + 1, i] = point[i]
            excess = bound_excess(problem, request, policy, k + 1, i, point[i])
            bound_cost += 0.5 * request.bound_penalty * problem.bound_weights[i] * excess * excess
            settled &= abs(difference(problem, i, point[i], problem.target[i])) < problem.settled[i]
        total = cost + bound_cost + defect_cost
        if not total < best.cost:
            break
        if settled or k + 1 == horizon:
            tail = problem.step_weights[k + 1] * tail_cost(problem, request.elapsed + k + 1, point)
            if tail <= request.negligible_tail * cost or k + 1 == horizon:
                return total + tail, bound_cost, defect_cost, k + 1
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
def linearise(
    request: Any, policy: AffinePolicy, length: int, trial: Rollout, derivatives: StepDerivatives
) -> bool:
    """Differentiate each step of the policy's own trajectory. False if some step fails.

    The derivatives have an error estimate of their own. The state may rest while a fast mode is
    there to be excited, and substeps sized for the state alone would then be unstable.
    """
    point, result, seeds, tangents = (
        trial.point,
        trial.result,
        derivatives.seeds,
        derivatives.tangents,
    )
    share = 1.0
    for k in range(length):
        slopes, hessian = derivatives.slopes[k], derivatives.hessians[k]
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
        left = 1.0
        for _ in range(request.trials):
            point[N + M] = share
            for first in range(0, W, LANES):
                call(request.tangents, (point, seeds[0, first:], result, tangents[0, first:]))
            squared_error = result[N + 1] / request.step_tolerance**2
            for j in range(N + M):
                squared_error += tangents[N + 1, j] / request.step_tolerance
            accepted, share, left = accept_or_reject(squared_error, share, left)
            if accepted:
                for i in range(N):
                    point[i] = result[i]
                    for j in range(N + M):
                        seeds[i, j] = tangents[i, j]
                for j in range(N + M):
                    slopes[N, j] += tangents[N, j]
                add_product(hessian, tangents, tangents, N + 2, len(tangents), N + M)
            if not left > 0.0:
                break
        if not left <= 0.0:
            return False
        for i in range(N):
            for j in range(N + M):
                slopes[i, j] = seeds[i, j]
    return True
