"""What the tests hold the product against: the equations typed in again, SciPy and IPOPT."""

import numpy as np
from gymnasium.envs.classic_control import AcrobotEnv
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from koopman_gym.optimum.search.collocation import Collocation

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


def _cart_pole(x, u):
    """By the mass matrix, where the product has solved it by hand."""
    _, v, th, w = x
    inertia = [[1.1, 0.05 * np.cos(th)], [0.05 * np.cos(th), 0.1 / 3]]
    a, spin_up = np.linalg.solve(inertia, [u + 0.05 * w**2 * np.sin(th), 0.49 * np.sin(th)])
    return [v, a, w, spin_up]


def _planar_quadrotor(x, u):
    thrust = sum(u) / 0.486
    forces = [-thrust * np.sin(x[2]), thrust * np.cos(x[2]) - 9.81, 0.25 * (u[0] - u[1]) / 0.00383]
    return [*x[3:], *forces]


def _quadrotor(x, u):
    """With SciPy's rotations and vector products."""
    inertia, spin = np.array([0.0023, 0.0023, 0.004]), x[9:]
    turned = [Rotation.from_euler("xyz", x[3:6] * np.r_[[1] * k, [0] * (3 - k)]) for k in (1, 2, 3)]
    axes = np.column_stack(
        [[1, 0, 0], turned[0].inv().apply([0, 1, 0]), turned[1].inv().apply([0, 0, 1])]
    )
    hubs = 0.175 * np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])
    torque = u @ (np.cross(hubs, [0, 0, 1]) + np.outer([1, -1, 1, -1], [0, 0, 0.0245]))
    acceleration = turned[2].apply([0, 0, sum(u) / 0.5]) - [0, 0, 9.81]
    spin_up = (torque - np.cross(spin, inertia * spin)) / inertia
    return [*x[6:9], *np.linalg.solve(axes, spin), *acceleration, *spin_up]


def _reactor(x, u):
    rate = 7.2e10 * np.exp(-72750 / 8.314 / x[1]) * x[0]
    return [1 - x[0] - rate, 350 - x[1] + 5e4 / 239 * rate + 500 / 239 * (u - x[1])]


def _burgers(z, u, nu=0.001, alpha=0.4):
    def slope(values):
        return 16 * (np.roll(values, -1) - np.roll(values, 1))

    bend = 1024 * (np.roll(z, -1) - 2 * z + np.roll(z, 1))
    return nu * bend - (z * slope(z) + slope(z**2)) / 3 + alpha * z + np.repeat(u, [7, 6, 7, 6, 6])


def _cascade(x, u):
    slow, z = x[:16], x[16:]
    a, b = slow.reshape(8, 2).T
    ring = 0.7 * z + 2 * (np.roll(z, 1) - 2 * z + np.roll(z, -1)) + np.kron(u, [1, 0, 0, 0])
    return [*(-0.05 * np.resize([1, 2, 3], 16) * slow), *(ring - a * (a + b))]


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
    "CartPole": _cart_pole,
    "Acrobot": lambda x, u: AcrobotEnv()._dsdt([*x, u])[:4],  # Gymnasium's own
    "PlanarQuadrotor": _planar_quadrotor,
    "Quadrotor": _quadrotor,
    "Reactor": _reactor,
    "Burgers": _burgers,
    "DoubleWell": lambda x, u: [x[1], x[0] - x[0] ** 3 - 0.5 * x[1] + u],
    "Cascade": _cascade,
}


def env_id(name):
    return f"KoopmanGym/{name}-v0"


def reference_step(system, x, u, method="DOP853", **parameters):
    """The next state and the cost. A single input is a plain number."""
    effort = u - system.holding_input

    def errors(x):
        error = x - system.target
        return np.where(system.angle, np.angle(np.exp(1j * error)), error)

    def rates(_, y):
        cost = errors(y[:-1]) @ system.Q @ errors(y[:-1]) + effort @ system.R @ effort
        return [*EQUATIONS[system.name](y[:-1], u, **parameters), cost]

    start = np.append(x, 0.0)
    if system.discrete:
        return np.array(rates(0, start))
    *x, cost = solve_ivp(rates, (0, system.dt), start, method, rtol=1e-11, atol=1e-12).y[:, -1]
    return np.append(np.where(system.angle, system.target + errors(x), x), cost)


def step_error(actual, expected):
    return np.max(np.abs(np.asarray(actual) - expected) / (1 + np.abs(expected)))


def ipopt_cost(system, start, pieces=4):
    """By collocation, from a straight line to the target: no Riccati equation and no DDP."""
    line = np.linspace(start, system.target, system.steps + 1)
    inputs = np.tile(system.holding_input, (system.steps, 1))
    return Collocation(system, pieces).solve(line, inputs)[2]
