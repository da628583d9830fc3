"""The rule that accepts or rejects a substep, and sizes the next one as a share of the step.

Every adaptive solver runs it: on floats in Python, traced for the lanes, and as text in the
optimiser's kernel. A step begins with a share of 1 and 1 left, and goes on while any is left.
"""

import math

from koopman_gym.compiler.traced import Condition, Number, floor, sqrt, where

SMALLEST_SHARE = 1e-14  # Below this, time no longer advances: the solution ends here.
LEAST_ERROR = 4e-6  # Squared. A share then grows at most 4 times,
MOST_ERROR = 1e7  # and shrinks at most 9 times.


def accept_or_reject(
    squared_error: Number, share: Number, left: Number
) -> tuple[Condition, Number, Number]:
    """After a substep of this share, whose error over the tolerance had this square: whether it is
    accepted, the share to try next, and what is then left of the step.

    What is left is NaN if the solution ends here. If it is 0, the share is for the next step.
    """
    accepted = squared_error <= 1.0
    left = where(accepted, left - share, left)
    error = where(squared_error < MOST_ERROR, squared_error, MOST_ERROR)  # Also if it is NaN
    error = where(error > LEAST_ERROR, error, LEAST_ERROR)
    share = 0.85 * share / sqrt(sqrt(sqrt(error)))
    left = where((left > 0.0) & (share < SMALLEST_SHARE), math.nan, left)
    return accepted, even_share(share, where(left > 0.0, left, 1.0)), left


def even_share(share: Number, left: Number) -> Number:
    """The largest share up to about `share` that divides what is left of the step."""
    return left / (1.0 + floor(left / (1.1 * share)))
