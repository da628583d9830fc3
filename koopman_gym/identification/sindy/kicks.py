"""What a plant's own noise changes: kicks after each step, on top of the sensors' noise."""

import math

import numpy as np

from koopman_gym.identification.sindy.library import Library
from koopman_gym.values import Array


def kick_operator(library: Library, variances: Array, whole: bool) -> Array:
    """Row j has the mean change of term j, in the library's terms, when the states get independent
    Gaussian kicks. Unless `whole`, that is to first order in the variances, as for a flow.

    A user's own function is taken not to change.
    """
    places = {tuple(row): place for place, row in enumerate(library.powers.tolist())}
    generator = np.zeros((len(library.names),) * 2)
    for powers, place in places.items():
        for i in (i for i in range(len(variances)) if powers[i] > 1):
            lower = places[(*powers[:i], powers[i] - 2, *powers[i + 1 :])]
            generator[place, lower] = math.comb(powers[i], 2) * variances[i]
    change, term = generator.copy(), generator
    for order in range(2, int(library.degrees.max()) // 2 + 1) if whole else ():
        term = term @ generator / order
        change += term
    return change
