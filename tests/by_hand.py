"""Plants whose optimum has a closed form, and episodes stepped without the harness."""

import gymnasium as gym
import numpy as np

from koopman_gym import System


def scalar_map(equation, **settings):
    usual = {"start": (0.8, 1.5), "limits": {"u": 9}, "steps": 2}
    return System({"x": equation}, time="discrete", **usual | settings)


def square(**settings):
    """Its two steps cost x^2 + u^2 + (x^2 + u + kick)^2, so u = -x^2 / 2 is best. LQR gives 0."""
    return scalar_map("x^2 + u", **settings)


def squares_optimum(x, kick=0.0):
    return x**2 + x**4 / 4 + (x**2 / 2 + kick) ** 2


def stepped_costs(system, act, starts, seed=0):
    """What the episodes of a score with this seed cost, as its documentation defines them."""
    env, costs = gym.make("KoopmanGym/Custom-v0", system=system), np.zeros(len(starts))
    for index, start in enumerate(starts):
        x, ended = env.reset(seed=2**32 * seed + index, options={"x0": start})[0], False
        while not ended:
            x, reward, crashed, truncated, _ = env.step(act(x))
            costs[index], ended = costs[index] - reward, crashed or truncated
    return costs
