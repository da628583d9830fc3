"""A System's vector environment in jitted JAX, as a peer for speed.py.

It is in float64, with fixed Runge-Kutta 4 substeps and no check of their error. It clips actions,
wraps angles, adds kicks, ends episodes at the bounds or the horizon, and restarts them. It is
spared the drawing of starts, and its actions are on the device already.
"""

import os
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from koopman_gym.expressions import codegen

os.environ.setdefault("XLA_FLAGS", "--xla_cpu_prefer_vector_width=512")  # Up to twice as quick
jax.config.update("jax_enable_x64", True)

ACCURACY, SHARE = 1e-6, 0.99
MOST_SUBSTEPS = 4096

_OTHER_NAMES = {"wrap": codegen.wrap, "min": jnp.minimum, "max": jnp.maximum}
FUNCTIONS = {name: _OTHER_NAMES.get(name) or getattr(jnp, name) for name in codegen.FLOAT_FUNCTIONS}


def motion(system, x, u, substeps, stacked=False):
    """From an array for each state and input, to one for each next state and the step's cost.

    In between, the states are kept apart or `stacked` in one array. XLA may prefer either.
    """
    cost_rate = system.error_cost + system.input_cost / system.step_duration
    symbols = system.state_symbols + system.input_symbols
    evaluate = codegen.as_function([*system.expressions, cost_rate], symbols, FUNCTIONS)
    h, pack = system.step_duration / substeps, jnp.stack if stacked else list

    def rates(y):
        return pack(jnp.broadcast_arrays(*evaluate([*y[:-1], *u])))

    def ahead(y, slope, time):
        return jax.tree.map(lambda value, rate: value + time * rate, y, slope)

    def substep(_, y):
        k1 = rates(y)
        k2 = rates(ahead(y, k1, h / 2))
        k3 = rates(ahead(y, k2, h / 2))
        k4 = rates(ahead(y, k3, h))
        slope = jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, k1, k2, k3, k4)
        return ahead(y, slope, h / 6)

    y = pack([*x, jnp.zeros_like(x[0])])
    return rates(y) if system.discrete else jax.lax.fori_loop(0, substeps, substep, y)


def fewest_substeps(system, x, u, expected):
    """That bring 99 of 100 steps from the rows of x and u to within 1e-6 of the `expected` state
    and cost. As in the environment's own promise, that is relative to the value plus its scale."""
    if system.discrete:
        return 1
    step = jax.jit(partial(motion, system, tuple(x.T), tuple(u.T)))
    sizes = np.abs(expected) + np.append(system.scales.states, system.scales.cost)

    def suffice(substeps):
        *reached, cost = step(substeps)
        errors = [
            system.difference(np.transpose(reached), expected[:, :-1]),
            cost - expected[:, -1],
        ]
        return np.mean(np.abs(np.column_stack(errors) / sizes).max(axis=1) < ACCURACY) >= SHARE

    too_few, enough = 0, 1
    while not suffice(enough):
        too_few, enough = enough, 2 * enough
        assert enough <= MOST_SUBSTEPS, f"The peer's steps do not converge to {system.name}'s."
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if suffice(middle) else (middle, enough)
    return enough


def stepping(system, starts, actions, substeps, stacked):
    """A function that steps all environments so many times, with these actions in turn."""
    starts, actions = jnp.asarray(starts.T), [jnp.asarray(action.T) for action in actions]
    kicked = np.flatnonzero(system.noise)

    @jax.jit
    def step(x, taken, key, action, starts):
        u = [jnp.clip(row, *limits) for row, limits in zip(action, system.limits, strict=True)]
        *x, cost = motion(system, x, u, substeps, stacked)
        if len(kicked):
            key, drawn = jax.random.split(key)
            for i, normal in zip(
                kicked, jax.random.normal(drawn, starts[kicked].shape), strict=True
            ):
                x[i] += system.kicks[i] * normal
        for i in np.flatnonzero(system.angle):
            x[i] = system.target[i] + codegen.wrap(x[i] - system.target[i], jnp.floor)
        crashed = False
        for value, (low, high) in zip(x, system.bounds, strict=True):
            crashed |= ~((low <= value) & (value <= high))
        ended = crashed | (taken + 1 == system.steps)
        x = [jnp.where(ended, start, value) for start, value in zip(starts, x, strict=True)]
        reward = -jnp.where(crashed, system.crash_cost, cost)
        return (x, jnp.where(ended, 0, taken + 1), key), (reward, crashed, ended)

    carried = [(list(starts), jnp.zeros(starts.shape[1], int), jax.random.key(0))]

    def step_all(count):
        for k in range(count):
            carried[0], _ = step(*carried[0], actions[k % len(actions)], starts)
        jax.block_until_ready(carried)

    return step_all
