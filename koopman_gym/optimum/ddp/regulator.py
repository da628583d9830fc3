"""LQR over a finite horizon, on the linearisation at the target. It ends every plan."""

from dataclasses import dataclass

import numpy as np

from koopman_gym.optimum.ddp.roots import ContinuedRoots
from koopman_gym.simulation.symbolic import linearised
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_NEARLY_LINEAR = 0.1  # In scales from the target


@dataclass(frozen=True, eq=False)
class Regulator:
    """u = holding_input + gains[k] e, with the cost to go e' costs[k] e. Shapes are (T, m, n) and
    (T + 1, n, n). Within `settled` (n,) of the target it is far from every limit and bound."""

    gains: Array
    costs: Array
    settled: Array


def finite_horizon_regulator(
    system: System, horizon: int, terminal: Array | None = None
) -> Regulator:
    """It exists even where the target cannot be stabilised. If the plant has no linearisation
    there, it only holds the input, and no state counts as settled."""
    gains = np.zeros((horizon, system.m, system.n))
    costs = np.zeros((horizon + 1, system.n, system.n))
    discount = system._discount
    costs[-1] = 0 if terminal is None else terminal / discount  # It has the last step's weight.
    problem = linearised(system).without_constant()
    if np.isfinite(problem.A).all() and np.isfinite(problem.B).all():
        with np.errstate(all="ignore"):
            sampled = problem.sampled(system.dt)
            for k in reversed(range(horizon)):
                gain, costs[k] = sampled.backward_step(discount * costs[k + 1])
                gains[k] = -gain
                if k % 16 == 0 and np.allclose(costs[k], costs[k + 1], rtol=1e-14, atol=0):
                    gains[:k], costs[:k] = gains[k], costs[k]
                    break
        if np.isfinite(gains).all() and np.isfinite(costs).all():
            # Under a discount, it may be cheapest to let the plant drift away.
            closed_loop = sampled.A + sampled.B @ gains[0]
            drifts = discount < 1 and np.abs(np.linalg.eigvals(closed_loop)).max() > 1 + 1e-9
            return Regulator(gains, costs, _settled(system, gains) * (not drifts))
    gains[:], costs[:-1] = 0, 0
    return Regulator(gains, costs, np.zeros(system.n))


def _settled(system: System, gains: Array) -> Array:
    if not (system.rests and all(term.is_linear for term in system.terms.values())):
        return np.zeros(system.n)  # However near the target, the regulator's cost may be wrong.
    to_bounds = np.abs(system.derived(ContinuedRoots).bounds - system.target[:, None]).min(axis=1)
    to_limits = np.abs(system.limits - system.holding_input[:, None]).min(axis=1)
    box = _NEARLY_LINEAR * np.minimum(system.scales.states, to_bounds)
    pushes = np.abs(gains).max(axis=0) @ box
    shares = np.divide(to_limits, pushes, out=np.ones(system.m), where=pushes > to_limits)
    return np.asarray(box * shares.min(initial=1.0))
