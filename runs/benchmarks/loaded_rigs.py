"""Simulated rigs under control, with a load on the input from half way through a run."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from rigs import RIGS, Rig, steps

import koopman_gym


class Run(NamedTuple):
    """`error` is the root mean square of the true output's over the last eighth, in deviations of
    the sensor's noise."""

    outputs: np.ndarray
    inputs: np.ndarray
    error: float


@dataclass(frozen=True)
class LoadedRig:
    """An input takes effect `delay` samples late."""

    rig: Rig
    target: float
    load: float
    samples: int
    delay: int = 0

    def identified(self, seed, **options):
        """From one noisy log."""
        outputs, inputs = self.rig.log(seed)
        count = len(inputs) - self.delay
        return koopman_gym.identify(outputs[:count], inputs[self.delay :], self.rig.dt, **options)

    def run(self, policy, seed):
        rig, rng, memory = self.rig, np.random.default_rng(seed), policy.first_memory()
        x, on_the_way = np.array(rig.start, dtype=float), deque([0.0] * self.delay)
        outputs, inputs = np.zeros((2, self.samples))
        for k in range(self.samples):
            memory, (inputs[k],) = policy.step(memory, rig.read(x, rng))
            on_the_way.append(inputs[k])
            x = rig.step(x, [on_the_way.popleft() + self.load * (2 * k >= self.samples)])
            outputs[k] = x[0]
        errors = (outputs[-self.samples // 8 :] - self.target) / rig.noise
        return Run(outputs, inputs, float(np.sqrt(np.mean(errors**2))))


def oven(x, u):
    """The sensor, the chamber and the element, each with a lag."""
    return (np.append(x[1:], 20 + 0.8 * u[0]) - x) / [5, 20, 60]


LOADED = {
    "oven": LoadedRig(
        Rig(oven, steps(0, 100, 40, 40), (20,) * 3, 2.0, 1000, (0.1,)), 60, -15, 800, 3
    ),
    "heater": LoadedRig(RIGS["heater"], 45, -15, 1600),
    "tanks": LoadedRig(RIGS["tanks"], 5, -0.6, 1000),
}
