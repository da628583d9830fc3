"""The recursion of `margins`. It is never imported: numba compiles its text."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from koopman_gym.compiler.jit import inner, outer

AMPLE = 3.0  # Times the errors. With this much authority, earlier errors are no threat either.


@inner
def margin_at(step: int, slopes: Any, room: Any, errors: Any, scratch: Any) -> Any:
    """Goes back from `step`, where `scratch[0]` holds the slopes of the distance past a bound."""
    root, kicks, bias = errors
    costate, earlier, summed = scratch[0], scratch[1], scratch[2]
    n, margin, variance, authority = len(kicks), 0.0, 0.0, 0.0
    for k in range(step - 1, -1, -1):
        drift, unknown = 0.0, 0.0
        for i in range(n):
            variance += (costate[i] * kicks[i]) ** 2
            summed[i] += costate[i]
            drift += abs(summed[i]) * bias[i]
            earlier[i] = 0.0
            for j in range(n):
                earlier[i] += costate[j] * slopes[k, j, i]
        for row in range(len(root)):
            along = 0.0
            for i in range(n):
                along += root[row, i] * earlier[i]
            unknown += along * along
        error = np.sqrt(variance + unknown) + drift
        margin = max(margin, error - authority)
        if authority > AMPLE * error:
            break
        for u in range(room.shape[1]):
            push = 0.0
            for j in range(n):
                push += costate[j] * slopes[k, j, n + u]
            authority += push * room[k, u, 0] if push > 0.0 else -push * room[k, u, 1]
        for i in range(n):
            costate[i] = earlier[i]
    return margin


@outer
def fill_margins(sides: Any, slopes: Any, room: Any, errors: Any, scratch: Any, out: Any) -> None:
    """`sides` and `out` are (k + 1, n). A side is 1 near an upper bound, -1 near a lower, else 0.

    `slopes` (k, n, n + m) are each step's, by the state and the input, and `room` (k, m, 2) is how
    far each input could fall and rise. `errors` are a root (r, n) for the estimate, the kicks (n,)
    and the bias (n,), each as large as is to be allowed for. `scratch` is (3, n).
    """
    for step in range(1, len(sides)):
        for i in range(sides.shape[1]):
            if sides[step, i] != 0.0:
                for j in range(sides.shape[1]):
                    scratch[0, j] = sides[step, i] if i == j else 0.0
                    scratch[2, j] = 0.0
                out[step, i] = margin_at(step, slopes, room, errors, scratch)
