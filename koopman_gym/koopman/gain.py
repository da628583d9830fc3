"""Infinite-horizon gains from python-control, checked before and after.

python-control often returns a gain for a problem that has no solution, so it is never trusted to
raise.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress

import numpy as np
import scipy.linalg

from koopman_gym.errors import DesignError
from koopman_gym.koopman.controllability import costless_modes, uncontrollable_modes
from koopman_gym.koopman.feed_forward import with_feed_forward
from koopman_gym.koopman.linear_quadratic import LinearQuadratic
from koopman_gym.koopman.sizes import growth_rates
from koopman_gym.systems.scales import Scales
from koopman_gym.values import Array, Mask

_RESIDUAL = 1e-6  # Of the Riccati equation's terms. A false solution misses by far more.
_ROUND_OFF = 1e-14  # Of the largest weight: all that is left of the terms where P is zero.


def optimal_gain(
    problem: LinearQuadratic, scales: Scales, names: Sequence[str], dt: float | None
) -> Array:
    """K (m, p), for an input held for `dt`, or for continuous feedback if None."""
    import control  # Takes over a second to import.

    if problem.B.shape[1] == 0:
        raise DesignError("The system has no input, so there is no gain to design.")
    if not (np.isfinite(problem.A).all() and np.isfinite(problem.B).all()):
        raise DesignError("The equations have no derivative at the target. Move the target.")
    names, sizes = [*names, "1"][: len(problem.A)], problem.sizes(scales)
    # References that die away need no special care. The others have no finite cost of their own.
    steered = np.ones(len(names), dtype=bool)
    unstabilisable = _unstabilisable_modes(problem, scales, names, steered)
    if unstabilisable and problem.references is not None and not problem.references.all():
        steered = ~problem.references
        unstabilisable = _unstabilisable_modes(problem, scales, names, steered)
    if unstabilisable:
        with suppress(DesignError):
            return _without_costless_modes(problem, scales, names, dt)
        raise DesignError(
            f"The Riccati equation has no solution: {', '.join(unstabilisable[:3])} "
            f"{'is' if len(unstabilisable) == 1 else 'are'} uncontrollable and not stable."
        )
    try:
        with np.errstate(over="raise", invalid="raise"):
            timed = problem if dt is None else problem.sampled(dt)
            lq = _of_order_one((timed.on_average() if timed.discrete else timed).scaled(scales))
            part = _part(lq, steered)
            solve = control.dlqr if lq.discrete else control.lqr
            K, P, _ = solve(part.A, part.B, part.Q, part.R, part.S, method="scipy")
            if _solves(part, K, P):
                K = K if steered.all() else with_feed_forward(lq, steered, K, P, names)
                return np.asarray(K * scales.inputs[:, None] / sizes)
    except (ValueError, ArithmeticError, np.linalg.LinAlgError):
        pass
    raise DesignError(
        "No stabilising solution of the Riccati equation was found. Give every undamped mode a "
        "weight in Q, or use a smaller dt."
    )


def _without_costless_modes(
    problem: LinearQuadratic, scales: Scales, names: Sequence[str], dt: float | None
) -> Array:
    """The gain if states that differ only along such a mode count as one state."""
    lq, count = problem.scaled(scales), len(problem.A)
    references = np.zeros(count, dtype=bool) if lq.references is None else lq.references
    costless = costless_modes(_part(lq, ~references))
    if not 0 < costless.shape[1] < len(costless):
        raise DesignError("There is no such mode to leave out.")
    axes = np.eye(count)
    others = axes[:, ~references] @ scipy.linalg.null_space(costless.T)
    T = np.hstack([others, axes[:, references]])
    is_reference = np.arange(T.shape[1]) >= others.shape[1]
    A = T.T @ lq.A @ T
    smaller = LinearQuadratic(
        A, T.T @ lq.B, T.T @ lq.Q @ T, lq.R, T.T @ lq.S, lq.discrete, is_reference
    )
    ones = Scales(np.ones(len(A)), np.ones(len(lq.R)), 1.0)
    gain = optimal_gain(smaller, ones, names[: len(A)], dt)
    return np.asarray(gain @ T.T * scales.inputs[:, None] / problem.sizes(scales))


def _part(lq: LinearQuadratic, kept: Mask) -> LinearQuadratic:
    block = np.ix_(kept, kept)
    return LinearQuadratic(lq.A[block], lq.B[kept], lq.Q[block], lq.R, lq.S[kept], lq.discrete)


def _unstabilisable_modes(
    lq: LinearQuadratic, scales: Scales, names: Sequence[str], kept: Mask
) -> list[str]:
    part_scales = replace(scales, states=lq.sizes(scales)[kept])
    modes = uncontrollable_modes(_part(lq, kept), part_scales, list(compress(names, kept)))
    return [str(mode) for mode in modes if not mode.stable]


def _of_order_one(lq: LinearQuadratic) -> LinearQuadratic:
    """The problem in units of time and cost that suit the solver. Neither changes the gain."""
    rate = 1.0 if lq.discrete else np.abs(np.hstack([lq.A, lq.B])).max()
    weight = max(np.abs(lq.Q).max(), np.abs(lq.R).max())
    # python-control rejects a weight that round-off has left asymmetric.
    Q, R = ((W + W.T) / (2 * weight) for W in (lq.Q, lq.R))
    return replace(lq, A=lq.A / rate, B=lq.B / rate, Q=Q, R=R, S=lq.S / weight)


def _solves(lq: LinearQuadratic, K: Array, P: Array) -> bool:
    closed = lq.A - lq.B @ K
    stable = growth_rates(np.linalg.eigvals(closed), lq.discrete).max() < 0
    if lq.discrete:
        scale, residual = P, lq.backward_step(P)[1] - P
    else:
        scale = P @ closed
        residual = scale + scale.T + lq.Q + K.T @ lq.R @ K - lq.S @ K - (lq.S @ K).T
    return bool(stable and np.abs(residual).max() <= _RESIDUAL * np.abs(scale).max() + _ROUND_OFF)
