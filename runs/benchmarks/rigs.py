"""Simulated rigs, each with hidden states and noisy sensors. They use nothing of koopman-gym.

Row k of a log has the input that is held from then on, and what the sensors read. On the circuit,
as on a logger that sets its output and then samples, they read after that input has acted.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Rig:
    """`rates(x, u)` is the state's derivative, and the first states are the measured ones."""

    rates: Callable
    excite: Callable
    start: tuple
    dt: float
    samples: int
    noise: tuple
    substeps: int = 4
    bounds: tuple = (-np.inf, np.inf)
    reads_after: bool = False

    def step(self, x, u):
        h = self.dt / self.substeps
        for _ in range(self.substeps):
            k1 = self.rates(x, u)
            k2 = self.rates(x + h / 2 * k1, u)
            k3 = self.rates(x + h / 2 * k2, u)
            k4 = self.rates(x + h * k3, u)
            x = np.clip(x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), *self.bounds)
        return x

    def read(self, x, rng):
        return x[: len(self.noise)] + self.noise * rng.standard_normal(len(self.noise))

    def log(self, seed, samples=None):
        """Outputs and inputs, a row a sample."""
        rng = np.random.default_rng(seed)
        inputs = self.excite(rng, samples or self.samples)
        x, outputs = np.array(self.start, dtype=float), []
        for u in inputs:
            after = self.step(x, u)
            outputs.append(self.read(after if self.reads_after else x, rng))
            x = after
        return np.array(outputs), inputs


def steps(low, high, shortest, longest, count=1):
    """Random levels, each held for a random number of samples."""

    def excite(rng, samples):
        holds = rng.integers(shortest, longest + 1, (count, samples))
        levels = rng.uniform(low, high, (count, samples))
        return np.column_stack(
            [np.repeat(*pair)[:samples] for pair in zip(levels, holds, strict=True)]
        )

    return excite


def brim_then(excite):
    """Fills the tanks until they overflow and drains them, which random levels may never do."""

    def whole(rng, samples):
        inputs = excite(rng, samples)
        inputs[:100], inputs[100:200] = 5.5, 0.5
        return inputs

    return whole


def band(lowest, highest, size):
    """Noise of RMS `size`, between two frequencies in cycles a sample."""

    def excite(rng, samples):
        frequencies = np.fft.rfftfreq(samples)
        inside = (lowest <= frequencies) & (frequencies <= highest)
        signal = np.fft.irfft(inside * np.exp(2j * np.pi * rng.random(len(inside))), samples)
        return (size * signal / signal.std())[:, None]

    return excite


def tanks(x, u):
    """Both are 10 high. Half of what spills from the upper one falls into the lower."""
    lower, upper = np.sqrt(np.maximum(x, 0))
    filling = 0.04 * u[0] - 0.05 * upper
    spill = max(filling, 0) if x[1] >= 10 else 0
    return np.array([0.05 * upper + spill / 2 - 0.052 * lower, filling - spill])


def circuit(x, u):
    """A resonance at 70 Hz, with a spring that is twice as stiff at 0.25 V."""
    w = 2 * np.pi * 70
    return np.array([x[1], w**2 * (u[0] - x[0] - 5.3 * x[0] ** 3) - 0.1 * w * x[1]])


def servo(x, u):
    """A 95 kg carriage with viscous and Coulomb friction. The input is a voltage."""
    return np.array([x[1], (35 * u[0] - 200 * x[1] - 20 * np.tanh(x[1] / 0.002)) / 95])


def heater(x, u):
    """The sensor lags the heater, which loses heat to a room at 21 C, partly by radiation."""
    loss = (x[1] - 21) + 1.5e-9 * ((x[1] + 273) ** 4 - 294.0**4)
    return np.array([(x[1] - x[0]) / 20, (0.7 * u[0] - loss) / 160])


def arm(x, u):
    """A soft arm's tip, bent by three chambers that stiffen it as they fill."""
    position, speed, pressure = x[:2], x[2:4], x[4:]
    directions = np.array([[1, -0.5, -0.5], [0, 0.866, -0.866]])
    force = directions @ (pressure * (0.3 + pressure))
    stiffness = 0.6 + 0.3 * pressure.sum() + 0.3 * position @ position
    return np.concatenate(
        [speed, 16 * (force - stiffness * position) - 4 * speed, 8 * (u - pressure)]
    )


RIGS = {
    "tanks": Rig(tanks, steps(0.5, 5.5, 15, 60), (4, 4), 4.0, 2000, (0.03,), bounds=(0, 10)),
    "circuit": Rig(
        circuit, band(0.001, 0.33, 0.04), (0, 0), 1 / 610, 6000, (3e-4,), 8, reads_after=True
    ),
    "servo": Rig(servo, band(0.0002, 0.002, 1.5), (0, 0), 0.001, 20_000, (1e-5,), 1),
    "heater": Rig(heater, steps(0, 100, 40, 200), (21, 21), 1.0, 2000, (0.1,), 1),
    "arm": Rig(arm, steps(0, 1, 3, 20, 3), (0,) * 7, 0.08, 5000, (0.005, 0.005), 2),
}
RIGS["tanks-brimmed"] = replace(RIGS["tanks"], excite=brim_then(RIGS["tanks"].excite))
