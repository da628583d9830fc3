"""Fits a network to the inputs of optimal plans, and to their gains beside them."""

import numpy as np

from koopman_agents.arrays import Array
from koopman_agents.hjb.blend import Blend
from koopman_agents.hjb.network import Network, gradients
from koopman_agents.hjb.soap import Soap
from koopman_gym.design import Plan

_SAMPLES = 60_000
_NUDGE = 0.05  # In sizes of the states. A plan's gains say what to do this far from it.
_AT_LIMITS = 0.2  # Of that. With no gain, a plan does not say how near it is to a switch.
_LINEAR = 0.5  # In reaches of the inputs. A nudge is cut where the gains would ask for more.
_BATCH = 512
_RATE = 3e-3
_OUTLIER = 0.1  # In reaches. A larger error counts in proportion, so a switch can stay sharp.


def imitate(
    network: Network, blend: Blend, plans: list[Plan], iterations: int, rng: np.random.Generator
) -> None:
    states, wanted = _samples(blend, plans, rng)
    features = blend.features(states)[0].astype(np.float32)
    # The input is affine in the outputs, so each wish and limit is one for the outputs too.
    base, one = (blend.inputs(states, np.full(wanted.shape, a))[0] for a in (0.0, 1.0))
    slope = np.maximum(one - base, 1e-6 * blend.reach)
    low, high = blend.system.limits.T
    least = np.where(wanted <= low, -np.inf, (np.minimum(wanted, high) - base) / slope)
    most = np.where(wanted >= high, np.inf, (np.maximum(wanted, low) - base) / slope)
    shares = slope / blend.reach
    optimiser = Soap(network.matrices)
    for iteration in range(iterations):
        rows = rng.integers(len(states), size=_BATCH)
        run = network.run(features[rows])
        errors = shares[rows] * (run.outputs - run.outputs.clip(least[rows], most[rows]))
        along = network.pull_back(run, shares[rows] * errors.clip(-_OUTLIER, _OUTLIER))
        optimiser.step(gradients(run.given, along), _RATE * (1 - iteration / iterations))


def _samples(blend: Blend, plans: list[Plan], rng: np.random.Generator) -> tuple[Array, Array]:
    """States beside the plans, the more the more cost is still to come, and their best inputs."""
    system = blend.system
    states = np.vstack([plan.states[:-1] for plan in plans])
    inputs = np.vstack([plan.inputs for plan in plans])
    gains = np.vstack([plan.gains for plan in plans])
    to_come = np.hstack([np.cumsum(system.state_costs(p.states[:0:-1]))[::-1] for p in plans])
    chances = np.sqrt(to_come / blend.cost) + 1e-3
    rows = rng.choice(len(states), _SAMPLES, p=chances / chances.sum())
    nudges = (
        _NUDGE * blend.sizes * rng.standard_normal((_SAMPLES, system.n)) * rng.random((_SAMPLES, 1))
    )
    nudges[~gains[rows].any(axis=(1, 2))] *= _AT_LIMITS
    changes = np.einsum("kmn,kn->km", gains[rows], nudges)
    kept = 1 / np.maximum(np.abs(changes / blend.reach).max(axis=1, keepdims=True) / _LINEAR, 1)
    return states[rows] + kept * nudges, inputs[rows] + kept * changes
