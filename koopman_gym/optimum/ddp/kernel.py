"""The optimiser's kernel, part 3: the iteration, with its line search."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from koopman_gym.optimum.ddp.layout import (
    AffinePolicy,
    Box,
    ControlProblem,
    Pieces,
    QuadraticModel,
    Rollout,
    StepDerivatives,
)

if TYPE_CHECKING:
    from koopman_gym.compiler.jit import inner, outer
    from koopman_gym.optimum.ddp.kernel_backward import backward_pass
    from koopman_gym.optimum.ddp.kernel_forward import M, N, follow, linearise

NEAR_OPTIMUM = 0.05  # Curvature helps once an iteration gains less than this share of the cost.
LINE_SEARCH_STEPS = (1.0, 0.3, 0.09, 0.027)  # Shares of the correction to try
LEAST_DAMPING = 0.1  # Then a swing across the limits at every step costs this share of the plan.
MOST_DAMPING = 1e6
EXPECTED_DECREASES = 10.0  # A plan's cost may yet fall by this many times one iteration's.
LEAST_ITERATIONS = 3  # Before a plan is given up
SCREENING_TOLERANCE = 1e-2  # Of a step. Such a rollout only has to rank candidates.


@inner
def try_step_length(
    problem: ControlProblem,
    request: Any,
    report: Any,
    policy: AffinePolicy,
    trial: Rollout,
    alpha: float,
) -> bool:
    """Follow the policy. If that lowers the cost, the trial becomes the policy's own trajectory."""
    cost, bound_cost, defect_cost, length = follow(problem, request, policy, trial, alpha, report)
    if not cost < report.cost:
        return False
    for k in range(length):
        for i in range(N):
            policy.states[k + 1, i] = trial.states[k + 1, i]
            policy.defects[k, i] = trial.defects[k, i]
        for j in range(M):
            policy.inputs[k, j] = trial.inputs[k, j]
    for k in range(report.length, length):
        for j in range(M):
            for i in range(N):
                policy.gains[k, j, i] = problem.regulator_gains[request.elapsed + k, j, i]
    report.cost, report.length = cost, length
    report.bound_cost, report.defect_cost = bound_cost, defect_cost
    return True


@inner
def copy_inputs(source: Any, destination: Any, length: int) -> None:
    for k in range(length):
        for j in range(M):
            destination[k, j] = source[k, j]


@inner
def screen(
    problem: ControlProblem,
    request: Any,
    report: Any,
    pieces: Pieces,
    policy: AffinePolicy,
    trial: Rollout,
) -> None:
    """Write each candidate over the policy's inputs, and keep it if no rollout has been cheaper."""
    step_tolerance = request.step_tolerance
    request.step_tolerance = SCREENING_TOLERANCE
    for candidate in range(request.candidates):
        switches = pieces.switches[candidate]
        for piece in range(len(switches) - 1):
            for k in range(switches[piece], switches[piece + 1]):
                for j in range(M):
                    policy.inputs[k, j] = pieces.levels[candidate, piece, j]
        cost = follow(problem, request, policy, trial, 0.0, report)[0]
        if candidate == 0 or cost < report.cost:
            report.cost = cost
            copy_inputs(policy.inputs, trial.screened, report.length)
        else:
            copy_inputs(trial.screened, policy.inputs, report.length)
    request.step_tolerance, report.cost = step_tolerance, np.inf


@inner
def next_damping(damping: float, alpha: float) -> Any:
    """After a line search that ended at this step length, which is 0 if it failed."""
    if alpha == LINE_SEARCH_STEPS[0]:
        return damping / 10.0 if damping > LEAST_DAMPING else 0.0
    if alpha == LINE_SEARCH_STEPS[1]:
        return damping
    growth = 3.0 if alpha else 10.0
    return max(growth * damping, LEAST_DAMPING)


@outer
def improve(
    requests: Any,
    reports: Any,
    problem: ControlProblem,
    pieces: Pieces,
    policy: AffinePolicy,
    trial: Rollout,
    derivatives: StepDerivatives,
    model: QuadraticModel,
    box: Box,
) -> None:
    """Turn the guess in `policy` into a locally optimal plan, and fill in the report."""
    request, report = requests[0], reports[0]
    report.cost, report.expected_decrease, report.iterations = np.inf, np.inf, 0
    if request.candidates:
        screen(problem, request, report, pieces, policy, trial)
    report.failed = not try_step_length(problem, request, report, policy, trial, 0.0)
    curvature_share, damping, decrease = 0.0, 0.0, np.inf
    while report.iterations < request.iterations and not (report.failed or problem.stop[0]):
        report.iterations += 1
        length, cost = report.length, report.cost
        if decrease > 0.0 and not linearise(request, policy, length, trial, derivatives):
            return
        while True:
            expected = backward_pass(
                problem,
                request,
                policy,
                length,
                derivatives,
                model,
                box,
                curvature_share,
                damping * cost / length,
            )
            if not math.isnan(expected):
                break
            if curvature_share == 0.0:
                return
            curvature_share = 0.5 * curvature_share if curvature_share > 0.3 else 0.0
        negligible = expected <= request.cost_tolerance * cost
        if damping == 0.0:
            report.expected_decrease = expected
            if negligible:
                return
        lowest_likely = cost - report.bound_cost - EXPECTED_DECREASES * max(expected, decrease)
        if report.iterations > LEAST_ITERATIONS and lowest_likely > request.incumbent:
            report.failed = True
            return

        taken = 0.0
        for alpha in LINE_SEARCH_STEPS:
            if try_step_length(problem, request, report, policy, trial, alpha):
                taken = alpha
                break
        decrease = cost - report.cost
        if taken == 0.0 and curvature_share > 0.0:
            curvature_share = 0.0
            continue
        if taken == 0.0 and (negligible or damping > MOST_DAMPING):
            return
        damping = next_damping(damping, taken)
        near = 0.0 < decrease < NEAR_OPTIMUM * cost
        curvature_share = min(1.0, curvature_share + 0.5) if near else 0.0
