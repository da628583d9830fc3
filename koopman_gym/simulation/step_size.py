"""How an adaptive integrator sizes its substeps, as shares of the step.

These run on floats and on traced numbers, and the optimiser's kernel includes their text.
"""

from koopman_gym.compiler.traced import Number, floor, sqrt, where

SMALLEST_SHARE = 1e-14  # Below this, time no longer advances: the solution ends here.
LEAST_ERROR = 4e-6  # Squared. A share then grows at most 4 times,
MOST_ERROR = 1e7  # and shrinks at most 9 times.


def next_share(share: Number, squared_error: Number) -> Number:
    """The share to try after one whose error, over the tolerance, had this square."""
    error = where(squared_error < MOST_ERROR, squared_error, MOST_ERROR)  # Also if it is NaN
    error = where(error > LEAST_ERROR, error, LEAST_ERROR)
    return 0.85 * share / sqrt(sqrt(sqrt(error)))


def even_share(share: Number, left: Number) -> Number:
    """The largest share up to about `share` that divides what is left of the step."""
    return left / (1.0 + floor(left / (1.1 * share)))
