"""Measurements made with SciPy from the equations in `reference`, not by the product."""

import functools

import numpy as np
from reference import EQUATIONS

MAPS = ("TuMap", "LogisticMap", "DiscreteManifold")


@functools.cache
def episodes(name, start=(-3, 3), push=5.0, count=20, length=60, dt=0.02, n=2, seed=0):
    """States (count, length, n) and inputs (count, length - 1, 1), held for 10 samples."""
    from scipy.integrate import solve_ivp

    rng, f = np.random.default_rng(seed), EQUATIONS[name]
    inputs = rng.uniform(-push, push, (length // 10 + 1, count)).repeat(10, axis=0)[: length - 1]
    states = [rng.uniform(*start, (n, count))]
    for u in inputs:

        def rates(_, x, u=u):
            return np.ravel(f(x.reshape(n, count), u))

        x = states[-1].ravel()
        x = (
            rates(0, x)
            if name in MAPS
            else solve_ivp(rates, (0, dt), x, rtol=1e-11, atol=1e-12).y[:, -1]
        )
        states.append(x.reshape(n, count))
    return np.transpose(states, (2, 0, 1)), inputs.T[:, :, None]


def noisy(states, share, seed=0):
    spread = states.std(axis=(0, 1))
    return states + share * spread * np.random.default_rng(seed).standard_normal(states.shape)


CONTROL_EXAMPLE = {"x1": {"x1": -0.1}, "x2": {"x2": 1.0, "u": 1.0, "x1^2": -1.0}}


def assert_equations(found, expected, tolerance):
    assert {x: set(terms) for x, terms in found.items()} == {x: set(t) for x, t in expected.items()}
    for x, terms in expected.items():
        np.testing.assert_allclose(
            [found[x][term] for term in terms], list(terms.values()), tolerance
        )
