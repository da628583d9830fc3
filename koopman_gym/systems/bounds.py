"""Bounds that the user did not give as numbers."""

import enum

# In scales of the state. No controlled motion goes this far, so these only catch a runaway.
UNSTATED_REACH = 1e6


class Rule(enum.Enum):
    """The catalogue's ids keep the bounds that they were released with, whatever their starts."""

    CATALOGUE = "100 times as far from the target as the farthest start, and at least 100"


def catalogue_reach(farthest_start: float) -> float:
    return 100.0 * max(1.0, farthest_start)
