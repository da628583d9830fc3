"""The paper's control example under continuous feedback, as the paper runs it."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

from koopman_gym.agent.registry import make_agent
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.systems.lookup import load_system
from koopman_gym.values import Array

START = (-5.0, 5.0)
SYSTEM = load_system("UnstableManifold", dt=0.01, steps=5000)


@dataclass(frozen=True, eq=False)
class ControlledEpisode:
    """`listing_sum` is the paper's J: a sum with no time step, that charges LQR's input."""

    gain: Array
    trajectory: Trajectory
    listing_sum: float


@functools.cache
def run(agent: str) -> ControlledEpisode:
    controller = make_agent(agent, SYSTEM, continuous=True)

    def rates(_: float, y: Array) -> Array:
        x, u = y[:-1], controller.act(y[:-1])
        return np.append(SYSTEM.f(x, u), x @ SYSTEM.Q @ x + u @ SYSTEM.R @ u)

    times = SYSTEM.dt * np.arange(SYSTEM.steps + 1)
    path = solve_ivp(rates, (0, times[-1]), [*START, 0], "DOP853", times, rtol=1e-11, atol=1e-11).y
    states = path[:-1].T
    inputs = controller.predict(states[:-1])[0]
    charged = states @ make_agent("lqr", SYSTEM, continuous=True).gain.T
    listing_sum = float((states**2).sum() + (charged**2).sum())
    return ControlledEpisode(
        controller.gain[0], Trajectory(states, inputs, np.diff(path[-1])), listing_sum
    )
