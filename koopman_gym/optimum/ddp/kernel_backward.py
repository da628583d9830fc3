"""The optimiser's kernel, part 2: dynamic programming on the quadratic model, with input limits."""

import math
from typing import TYPE_CHECKING, Any

from koopman_gym.compiler.native_call import call
from koopman_gym.optimum.ddp.layout import (
    AffinePolicy,
    Box,
    ControlProblem,
    QuadraticModel,
    StepDerivatives,
)

if TYPE_CHECKING:
    from koopman_gym.compiler.jit import inner
    from koopman_gym.optimum.ddp.kernel_forward import M, N, add_product, bound_excess, difference


@inner
def factorise(hessian: Any, first: int, size: int, free: Any, factor: Any) -> bool:
    """Cholesky's factor of a diagonal block, in its free variables. False if that is not convex."""
    for i in range(size):
        for j in range(i + 1):
            entry = 1.0 if i == j else 0.0
            if free[i] and free[j]:
                entry = hessian[first + i, first + j]
                for k in range(j):
                    entry -= factor[i, k] * factor[j, k]
            if i > j:
                factor[i, j] = entry * factor[j, j]
            elif entry > 0.0:
                factor[i, i] = 1.0 / math.sqrt(entry)  # The diagonal is kept inverted.
            else:
                return False
    return True


@inner
def newton_step(size: int, free: Any, factor: Any, gradient: Any) -> None:
    """Replace a gradient by the step against it in the free variables."""
    for i in range(size):
        entry = -gradient[i] if free[i] else 0.0
        for k in range(i):
            entry -= factor[i, k] * gradient[k]
        gradient[i] = entry * factor[i, i]
    for i in range(size - 1, -1, -1):
        entry = gradient[i]
        for k in range(i + 1, size):
            entry -= factor[k, i] * gradient[k]
        gradient[i] = entry * factor[i, i]


@inner
def choose_defect(
    problem: ControlProblem,
    request: Any,
    policy: AffinePolicy,
    k: int,
    model: QuadraticModel,
    box: Box,
) -> Any:
    """Take the value back across step k's defect. Gives the expected decrease, or NaN."""
    v, V, step, drift_gains = (
        model.value_gradient,
        model.value_hessian,
        box.direction,
        policy.drift_gains[k],
    )
    for i in range(N):
        box.free[i] = True
        V[i, i] += request.defect_penalty * problem.defect_weights[i]
    if not factorise(V, 0, N, box.free, box.factor):
        return math.nan
    for j in range(N):
        for i in range(N):
            step[i] = -request.defect_penalty * problem.defect_weights[i] if i == j else 0.0
        newton_step(N, box.free, box.factor, step)
        for i in range(N):
            drift_gains[i, j] = step[i]
    for i in range(N):
        v[i] += request.defect_penalty * problem.defect_weights[i] * policy.defects[k, i]
        step[i] = v[i]
    newton_step(N, box.free, box.factor, step)
    expected = 0.0
    for i in range(N):
        stiffness = request.defect_penalty * problem.defect_weights[i]
        policy.shifts[k, i] = step[i]
        expected -= 0.5 * step[i] * v[i]
        v[i] = -stiffness * (policy.defects[k, i] + step[i])
        for j in range(N):
            V[i, j] = stiffness * ((1.0 if i == j else 0.0) - drift_gains[i, j])
    return expected


@inner
def minimise_in_box(gradient: Any, hessian: Any, box: Box) -> bool:
    """The `change` of the inputs within `room` that is best for the model, by active sets."""
    change, direction, room, free = box.change, box.direction, box.room, box.free
    for j in range(M):
        change[j] = 0.0
    blocked = False
    for turn in range(4 * M + 2):
        same_set = turn > 0 and not blocked
        for j in range(M):
            slope = gradient[N + j]
            for i in range(M):
                slope += hessian[N + j, N + i] * change[i]
            direction[j] = slope
            if not blocked:
                held_low = change[j] <= room[j, 0] and slope > 0.0
                held_high = change[j] >= room[j, 1] and slope < 0.0
                now_free = not (held_low or held_high)
                same_set &= free[j] or not now_free
                free[j] = now_free
        if not factorise(hessian, N, M, free, box.factor):
            return False
        if same_set or turn == 4 * M + 1:
            break
        newton_step(M, free, box.factor, direction)
        reach, blocker = 1.0, -1
        for j in range(M):
            gap = (room[j, 1] if direction[j] > 0.0 else room[j, 0]) - change[j]
            if abs(gap) < reach * abs(direction[j]):
                reach, blocker = abs(gap / direction[j]), j
        for j in range(M):
            change[j] += reach * direction[j]
        blocked = blocker >= 0
        if blocked:
            change[blocker] = room[blocker, 1] if direction[blocker] > 0.0 else room[blocker, 0]
            free[blocker] = False
        elif M == 1:
            break
    return True


@inner
def backward_pass(
    problem: ControlProblem,
    request: Any,
    policy: AffinePolicy,
    length: int,
    derivatives: StepDerivatives,
    model: QuadraticModel,
    box: Box,
    curvature_share: float,
    damping: float,
) -> Any:
    """Set the policy's corrections and gains. Gives the expected decrease in cost, or NaN where
    the model is not convex.

    With `curvature_share` 0 this is iLQR, and with 1 it is differential dynamic programming.
    `damping` is a penalty on changing the inputs, which shortens the corrections and the gains.
    """
    v, V, q, Q = model.value_gradient, model.value_hessian, model.q_gradient, model.q_hessian
    expected, weight = 0.0, problem.step_weights[length]
    for i in range(N):
        v[i] = 0.0
        for j in range(N):
            V[i, j] = 2.0 * weight * problem.regulator_costs[request.elapsed + length, i, j]
            v[i] += V[i, j] * difference(problem, j, policy.states[length, j], problem.target[j])
    for k in range(length - 1, -1, -1):
        slopes, weight = derivatives.slopes[k], problem.step_weights[k]
        for i in range(N):
            excess = bound_excess(problem, request, policy, k + 1, i, policy.states[k + 1, i])
            if excess != 0.0:
                v[i] += request.bound_penalty * problem.bound_weights[i] * excess
                V[i, i] += request.bound_penalty * problem.bound_weights[i]
        if request.defect_penalty > 0.0:
            expected += choose_defect(problem, request, policy, k, model, box)

        for j in range(N + M):
            q[j] = weight * slopes[N, j]
            for i in range(N):
                q[j] += slopes[i, j] * v[i]
                model.product[i, j] = 0.0
        for i in range(N + M):
            for j in range(N + M):
                Q[i, j] = 2.0 * weight * derivatives.hessians[k, i, j]
        for j in range(M):
            Q[N + j, N + j] += weight * damping * problem.damping_weights[j]
        add_product(model.product, V, slopes, 0, N, N)
        add_product(Q, slopes, model.product, 0, N, N + M)
        if curvature_share > 0.0:
            where, mid = model.curvature_point, request.midpoint
            for i in range(N):
                where[i] = (1.0 - mid) * policy.states[k, i] + mid * policy.states[k + 1, i]
                where[N + M + i] = ((1.0 - mid) * v[i] + mid * q[i]) / weight
            for j in range(M):
                where[N + j] = policy.inputs[k, j]
            call(request.curvature, (where, model.curvature))
            for i in range(N + M):
                for j in range(N + M):
                    Q[i, j] += weight * curvature_share * model.curvature[i, j]

        for j in range(M):
            box.room[j, 0] = problem.limits[j, 0] - policy.inputs[k, j]
            box.room[j, 1] = problem.limits[j, 1] - policy.inputs[k, j]
        if not minimise_in_box(q, Q, box):
            return math.nan
        for j in range(M):
            policy.corrections[k, j] = box.change[j]
            slope = q[N + j]
            for i in range(M):
                slope += 0.5 * Q[N + j, N + i] * box.change[i]
            expected -= slope * box.change[j]
        for i in range(N):
            v[i] = q[i]
            for j in range(M):
                v[i] += Q[N + j, i] * box.change[j]
                box.direction[j] = Q[N + j, i]
            newton_step(M, box.free, box.factor, box.direction)
            for j in range(M):
                policy.gains[k, j, i] = box.direction[j]
            for other in range(i + 1):
                entry = Q[i, other]
                for j in range(M):
                    entry += Q[N + j, other] * box.direction[j]
                V[i, other] = V[other, i] = entry
    return expected
