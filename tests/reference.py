"""What the tests hold the product against: the equations typed in again, SciPy and IPOPT."""

import numpy as np
from scipy.integrate import solve_ivp

from koopman_gym.optimum.collocation import Collocation

EXACT = [
    "UnstableManifold",
    "QuadraticManifold",
    "QuarticManifold",
    "PolynomialManifold",
    "RotatedManifold",
    "DiscreteManifold",
    "TuMap",
]


def _rotated(x, u, mu=-0.05, lam=-1):
    x1, x2 = (x[0] + x[1]) / 2, (x[0] - x[1]) / 2
    slow, fast = mu * x1, lam * (x2 - x1**2) + u
    return [slow + fast, slow - fast]


EQUATIONS = {
    "UnstableManifold": lambda x, u, mu=-0.1, lam=1: [mu * x[0], lam * (x[1] - x[0] ** 2) + u],
    "QuadraticManifold": lambda x, u, mu=-0.05, lam=-1: [mu * x[0], lam * (x[1] - x[0] ** 2) + u],
    "QuarticManifold": lambda x, u: [-0.05 * x[0], -(x[1] - x[0] ** 4 + 2 * x[0] ** 2) + u],
    "PolynomialManifold": lambda x, u: [-0.05 * x[0], -(x[1] - x[0] ** 2 + x[0] ** 3 / 2) + u],
    "RotatedManifold": _rotated,
    "DiscreteManifold": lambda x, u: [0.9 * x[0], 0.1 * x[1] + 0.9 * x[0] ** 2 + u],
    "TuMap": lambda x, u: [0.9 * x[0], 0.5 * x[1] + (0.81 - 0.5) * x[0] ** 2 + u],
    "BilinearManifold": lambda x, u, mu=0.1, lam=-1: [mu * x[0] + u, lam * (x[1] - x[0] ** 2)],
    "LogisticMap": lambda x, u: [3.8 * x[0] * (1 - x[0]) + u],
    "FiniteTimeBlowup": lambda x, u: [x[0] ** 2 + u],
    "Duffing": lambda x, u, delta=0.5: [x[1], x[0] - x[0] ** 3 - delta * x[1] + u],
    "VanDerPol": lambda x, u: [2 * x[1], -0.8 * x[0] + 2 * x[1] - 10 * x[0] ** 2 * x[1] + u],
    "Pendulum": lambda x, u: [x[1], np.sin(x[0]) - 0.1 * x[1] + u],
    "FluidFlow": lambda x, u: [
        0.1 * x[0] - x[1] - 0.1 * x[0] * x[2],
        x[0] + 0.1 * x[1] - 0.1 * x[1] * x[2] + u,
        x[0] ** 2 + x[1] ** 2 - x[2],
    ],
    "Lorenz": lambda x, u: [
        10 * (x[1] - x[0]) + u,
        x[0] * (28 - x[2]) - x[1],
        x[0] * x[1] - 8 * x[2] / 3,
    ],
    "Linear": lambda x, u: [x[1], u],
}


def env_id(name):
    return f"KoopmanGym/{name}-v0"


def reference_step(system, x, u, method="DOP853", **parameters):
    """The next state and the cost, for a single input that needs no holding."""

    def rates(_, y):
        error = y[:-1] - system.target
        cost = error @ system.Q @ error + system.R[0, 0] * u**2
        return [*EQUATIONS[system.name](y[:-1], u, **parameters), cost]

    start = np.append(x, 0.0)
    if system.discrete:
        return np.array(rates(0, start))
    return solve_ivp(rates, (0, system.dt), start, method, rtol=1e-11, atol=1e-12).y[:, -1]


def step_error(actual, expected):
    return np.max(np.abs(np.asarray(actual) - expected) / (1 + np.abs(expected)))


def ipopt_cost(system, start, pieces=4):
    """By collocation, from a straight line to the target: no Riccati equation and no DDP."""
    line = np.linspace(start, system.target, system.steps + 1)
    inputs = np.tile(system.holding_input, (system.steps, 1))
    return Collocation(system, pieces).solve(line, inputs)[2]
