"""The named arrays that Python and the optimiser's kernel share.

T is the horizon. A derivative has a column for each state and input, padded to a width W.
"""

from typing import Any, NamedTuple

import numpy as np

from koopman_gym.values import Array

MOST_CANDIDATES, PIECES = 300, 8

# Each is an array of one record, which the kernel reads or writes.
REQUEST = np.dtype(
    [
        # Addresses of the functions in `derivatives`
        ("substep", "i8"),
        ("tangents", "i8"),
        ("curvature", "i8"),
        ("midpoint", "f8"),  # Where in a step its curvature is taken: 0 for a map, else 1/2
        # As in Accuracy
        ("iterations", "i8"),
        ("trials", "i8"),
        ("step_tolerance", "f8"),
        ("cost_tolerance", "f8"),
        ("negligible_tail", "f8"),
        # As in Guess
        ("defect_penalty", "f8"),
        ("approach_steps", "i8"),
        ("candidates", "i8"),  # How many of the pieces' rows to screen
        ("opening_budget", "f8"),  # A guess's opening ends once it has cost this much.
        ("incumbent", "f8"),  # A plan that will clearly cost more is given up.
        ("bound_penalty", "f8"),  # The augmented Lagrangian's
        ("elapsed", "i8"),  # Steps of the horizon that have passed
    ],
    align=True,
)
REPORT = np.dtype(
    [
        ("failed", "?"),
        ("length", "i8"),  # Of the guess on entry, and of the plan on return
        ("iterations", "i8"),
        ("cost", "f8"),  # With the next two, which are the penalty terms
        ("bound_cost", "f8"),
        ("defect_cost", "f8"),
        ("expected_decrease", "f8"),  # By the last undamped model
    ],
    align=True,
)


class ControlProblem(NamedTuple):
    """Once the state is within `settled` of the target, the regulator takes over."""

    target: Array  # (n,)
    is_angle: Any  # (n,)
    has_defects: Any  # (n,)
    holding_input: Array  # (m,)
    limits: Array  # (m, 2)
    bounds: Array  # (n, 2)
    bound_weights: Array  # (n,)
    defect_weights: Array  # (n,)
    damping_weights: Array  # (m,)
    settled: Array  # (n,)
    regulator_gains: Array  # (T, m, n)
    regulator_costs: Array  # (T + 1, n, n); the last is the terminal cost
    step_weights: Array  # (T + 1,): the discount on each step of a plan
    stop: Any  # (1,), set to end the work early


class AffinePolicy(NamedTuple):
    """At each step, u = inputs + alpha * corrections + gains (x - states).

    alpha is the line search's step length. A defect is the next state less where the step ends, as
    in multiple shooting. With defects, the next state is states + alpha * shifts + drift_gains
    drift. The drift is where the step ends, less where it ended on the policy's own trajectory.
    """

    states: Array  # (T + 1, n)
    inputs: Array  # (T, m)
    gains: Array  # (T, m, n)
    corrections: Array  # (T, m)
    defects: Array  # (T, n)
    shifts: Array  # (T, n)
    drift_gains: Array  # (T, n, n)
    multipliers: Array  # (T + 1, n), of the bounds: positive for an upper one
    margins: Array  # (T + 1, n), to keep from both bounds


class Pieces(NamedTuple):
    """Piecewise-constant inputs. Candidate c holds levels[c, p] from step switches[c, p] on."""

    levels: Array  # (candidates, pieces, m)
    switches: Any  # (candidates, pieces + 1), in rising order; the last ends the last piece.


class Rollout(NamedTuple):
    states: Array  # (T + 1, n)
    inputs: Array  # (T, m)
    defects: Array  # (T, n)
    screened: Array  # (T, m): the best inputs so far
    point: Array  # (n + m + 1,) and
    result: Array  # (n + 2,), the arguments of a substep


class StepDerivatives(NamedTuple):
    slopes: Array  # (T, n + 1, W): of the next state, then of the cost
    hessians: Array  # (T, W, W): the cost's, by Gauss-Newton
    seeds: Array  # (n + m + 1, W) and
    tangents: Array  # (n + 2 + 2 residuals, W), the arguments of a substep's derivative


class QuadraticModel(NamedTuple):
    """Quadratic models of the value of the state, and of the Q-value of state and input."""

    value_gradient: Array  # (n,)
    value_hessian: Array  # (n, n)
    q_gradient: Array  # (W,)
    q_hessian: Array  # (W, W)
    product: Array  # (n, W)
    curvature_point: Array  # (2 n + m,)
    curvature: Array  # (n + m, n + m)


class Box(NamedTuple):
    """For the choice of one step's inputs within their limits, or of its defect."""

    change: Array  # (m,)
    direction: Array  # (n + m,)
    room: Array  # (m, 2)
    free: Any  # (n + m,)
    factor: Array  # (n + m, n + m)
