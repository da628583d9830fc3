"""How an adaptive integrator sizes its substeps, as shares of the step.

Plain Python imports this module, and the compiled kernels include its text.
"""

import math

SMALLEST_SHARE = 1e-14  # Below this, time no longer advances: the solution ends here.


def next_share(share: float, squared_error: float) -> float:
    """The share to try after one whose error, over the tolerance, had this square."""
    if squared_error < 1e-6:
        return 4.0 * share
    if not squared_error < 1e7:  # NaN too
        return 0.1 * share
    return 0.85 * share / math.sqrt(math.sqrt(math.sqrt(squared_error)))


def even_share(share: float, left: float) -> float:
    """The largest share up to about `share` that divides what is left of the step."""
    if 1.1 * share >= left:
        return left
    return left / math.ceil(left / share)
