"""Imitation learning: fits a network to optimal plans' inputs, and to their feedback nearby."""

import numpy as np

from koopman_agents.arrays import Array
from koopman_agents.hjb.network.architecture import Architecture
from koopman_agents.hjb.network.mlp import MLP, gradients
from koopman_agents.hjb.network.soap import Soap
from koopman_gym.design import Plan

_SAMPLES = 60_000
_OFFSET = 0.05  # In state scales. A plan's gains say what to do this far from it.
_AT_LIMITS = 0.2  # Of that. With no gain, a plan does not say how near it is to a switch.
_LINEAR = 0.5  # In input scales. An offset is cut where the gains would ask for more.
_BATCH = 512
_RATE = 3e-3
_HUBER = 0.1  # In input scales. A larger error counts only linearly, so a switch can stay sharp.


def imitate(
    network: MLP,
    architecture: Architecture,
    plans: list[Plan],
    iterations: int,
    rng: np.random.Generator,
) -> None:
    states, wanted = _samples(architecture, plans, rng)
    features = architecture.features(states)[0].astype(np.float32)
    # The input is affine in the outputs, so each wanted input is a range of outputs. At a limit,
    # that range is open on one side, as the input is clipped.
    base, one = (architecture.inputs(states, np.full(wanted.shape, a))[0] for a in (0.0, 1.0))
    slope = np.maximum(one - base, 1e-6 * architecture.input_scales)
    low, high = architecture.system.limits.T
    least = np.where(wanted <= low, -np.inf, (np.minimum(wanted, high) - base) / slope)
    most = np.where(wanted >= high, np.inf, (np.maximum(wanted, low) - base) / slope)
    shares = slope / architecture.input_scales
    optimiser = Soap(network.matrices)
    for iteration in range(iterations):
        rows = rng.integers(len(states), size=_BATCH)
        forward = network.forward(features[rows])
        errors = shares[rows] * (forward.outputs - forward.outputs.clip(least[rows], most[rows]))
        deltas = network.backward(forward, shares[rows] * errors.clip(-_HUBER, _HUBER))
        optimiser.step(
            gradients(forward.layer_inputs, deltas), _RATE * (1 - iteration / iterations)
        )


def _samples(
    architecture: Architecture, plans: list[Plan], rng: np.random.Generator
) -> tuple[Array, Array]:
    """States near the plans, most where much cost is still to come; and their best inputs."""
    system = architecture.system
    states = np.vstack([plan.states[:-1] for plan in plans])
    inputs = np.vstack([plan.inputs for plan in plans])
    gains = np.vstack([plan.gains for plan in plans])
    to_come = np.hstack([np.cumsum(system.state_costs(p.states[:0:-1]))[::-1] for p in plans])
    chances = np.sqrt(to_come / architecture.typical_cost) + 1e-3
    rows = rng.choice(len(states), _SAMPLES, p=chances / chances.sum())
    offsets = _OFFSET * architecture.state_scales * rng.standard_normal((_SAMPLES, system.n))
    offsets *= rng.random((_SAMPLES, 1))
    offsets[~gains[rows].any(axis=(1, 2))] *= _AT_LIMITS
    changes = np.einsum("kmn,kn->km", gains[rows], offsets)
    largest = np.abs(changes / architecture.input_scales).max(axis=1, keepdims=True)
    kept = 1 / np.maximum(largest / _LINEAR, 1)
    return states[rows] + kept * offsets, inputs[rows] + kept * changes
