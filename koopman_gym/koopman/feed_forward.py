"""The gain on references that do not die away, such as a set point or a sine.

Their own cost grows without end, so the Riccati equation has no solution as a whole. But the gain
needs only its blocks for the steered states (c) and between those and the references (r):

    flow:  F' P_cr + P_cr A_rr + P_cc A_cr + Q_cr - K_c' S_r' = 0
    map:   P_cr = F' (P_cr A_rr + P_cc A_cr) + Q_cr - K_c' S_r'

with the closed loop F = A_cc - B_c K_c. This is the limit of the gain over a long horizon.
"""

from collections.abc import Sequence
from itertools import compress

import numpy as np
import scipy.linalg

from koopman_gym.errors import DesignError
from koopman_gym.koopman.linear_quadratic import LinearQuadratic
from koopman_gym.values import Array, Mask

_DOUBLINGS = 64  # The series then has more terms than any decay that a float can tell from none.


def with_feed_forward(
    lq: LinearQuadratic, steered: Mask, K_c: Array, P_cc: Array, names: Sequence[str]
) -> Array:
    """The whole gain (m, p), from the Riccati solution for the `steered` entries alone."""
    c, r = steered, ~steered
    A_cr, A_rr, B_c = lq.A[np.ix_(c, r)], lq.A[np.ix_(r, r)], lq.B[c]
    F = lq.A[np.ix_(c, c)] - B_c @ K_c
    weight = lq.Q[np.ix_(c, r)] - K_c.T @ lq.S[r].T
    decay, growth = np.linalg.eigvals(F), np.linalg.eigvals(A_rr)
    if lq.discrete:
        diverges = np.abs(decay).max() * np.abs(growth).max() >= 1
    else:
        diverges = decay.real.max() + growth.real.max() >= 0
    if diverges:
        raise DesignError(
            f"No input reaches {', '.join(list(compress(names, r))[:5])}, and that part is "
            "uncontrollable and grows faster than the loop settles, so no constant gain is optimal."
        )
    K = np.empty(lq.S.T.shape)
    K[:, c] = K_c
    if lq.discrete:
        balance = max(1.0, np.abs(growth).max())
        P_cr = _solve_stein(F.T * balance, A_rr / balance, weight + F.T @ P_cc @ A_cr)
        slope = lq.S[r].T + B_c.T @ (P_cc @ A_cr + P_cr @ A_rr)
        K[:, r] = np.linalg.solve(lq.R + B_c.T @ P_cc @ B_c, slope)
    else:
        P_cr = scipy.linalg.solve_sylvester(F.T, A_rr, -weight - P_cc @ A_cr)
        K[:, r] = np.linalg.solve(lq.R, lq.S[r].T + B_c.T @ P_cr)
    return K


def _solve_stein(left: Array, right: Array, constant: Array) -> Array:
    """X = left X right + constant, as the sum of left^k constant right^k."""
    total = constant
    for _ in range(_DOUBLINGS):
        total, before = total + left @ total @ right, total
        if np.array_equal(total, before):
            break
        left, right = left @ left, right @ right
    return total
