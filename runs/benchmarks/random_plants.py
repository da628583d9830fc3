"""Seeded random plants of one to four states, made to have many local optima.

A plant is a chain of parts. An input drives the first, and each part drives the next, through a
gain that may rise and then fall. The origin is an equilibrium with no input, and is the target.
"""

from dataclasses import dataclass

import numpy as np
import sympy

STARTS = 5


@dataclass(frozen=True, eq=False)
class RandomPlant:
    """x' = rates(x, u), at the cost rate Q . x^2 + R . u^2. Ranges are rows of (low, high)."""

    states: list
    inputs: list
    rates: list
    angle: np.ndarray
    start: np.ndarray
    limits: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    dt: float
    steps: int
    starts: np.ndarray

    def system(self):
        import koopman_gym

        names = [str(state) for state in self.states]
        return koopman_gym.System(
            dict(zip(names, self.rates, strict=True)),
            start=self.start.tolist(),
            limits=dict(zip(map(str, self.inputs), self.limits.tolist(), strict=True)),
            angle=[name for name, is_angle in zip(names, self.angle, strict=True) if is_angle],
            Q=self.Q.tolist(),
            R=self.R.tolist(),
            dt=self.dt,
            steps=self.steps,
        )


def between(rng, low, high):
    """Uniform in the logarithm, to three digits."""
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")


def either_sign(rng):
    return int(rng.choice([-1, 1]))


def gain(rng, signal, reach):
    """Linear, saturating, or with a peak within `reach` of zero."""
    peak = between(rng, 0.15 * reach, 0.8 * reach)
    s = signal / peak
    shapes = [
        signal,
        signal,
        peak * sympy.tanh(s),
        2 * signal / (1 + s**2),
        2 * signal * sympy.exp(-(s**2) / 2),
        peak * sympy.sin(1.5 * s),
        signal * (1 + either_sign(rng) * s / 2) / (1 + s**2 / 8),
    ]
    return between(rng, 0.7, 2.5) * shapes[rng.integers(len(shapes))]


def wells(rng, x):
    """A force with several zeros, of which x = 0 is one, that pulls back from far away."""
    if rng.random() < 0.4:
        ripple = either_sign(rng) * between(rng, 0.5, 2) * sympy.sin(between(rng, 1.5, 4) * x)
        return ripple - between(rng, 0.1, 0.6) * x
    near, far = between(rng, 0.4, 1.2), between(rng, 1.3, 2.2)
    side = either_sign(rng)
    roots = (side * near, either_sign(rng) * far)
    return -between(rng, 0.3, 1.5) * x * (x - roots[0]) * (x - roots[1]) / (1 + x**2 / 8)


# Each part gives its rates, and for each of its states how far out it starts. An angle's is pi.
def lag(rng, states, drive):
    return [between(rng, 0.5, 4) * (drive - states[0])], [1.5]


def slider(rng, states, drive):
    return [wells(rng, states[0]) + drive], [2.5]


def rotor(rng, states, drive):
    return [either_sign(rng) * between(rng, 0.3, 2) * sympy.sin(states[0]) + drive], [np.pi]


def oscillator(rng, states, drive):
    x, v = states
    return [v, 2 * wells(rng, x) - between(rng, 0.05, 1) * v + drive], [2.2, 1.0]


def pendulum(rng, states, drive):
    th, w = states
    gravity = (1 if rng.random() < 0.75 else -1) * between(rng, 1, 6) * sympy.sin(th)
    lever = sympy.cos(th) if rng.random() < 0.3 else 1
    return [w, gravity - between(rng, 0.02, 0.5) * w + lever * drive], [np.pi, 1.0]


PARTS = [(lag, 1), (slider, 1), (rotor, 1), (oscillator, 2), (pendulum, 2)]


def random_plant(seed):
    rng = np.random.default_rng(seed)
    n = 1 + seed % 4
    m = 2 if n > 1 and rng.random() < 0.35 else 1
    states, inputs = sympy.symbols(f"x1:{n + 1}"), sympy.symbols(f"u1:{m + 1}")
    reach = [between(rng, 0.5, 5) for _ in inputs]
    limits = np.array([[-r * between(rng, 0.3, 1), r * between(rng, 0.3, 1)] for r in reach])

    rates, spreads, outputs = [], [], []
    while len(rates) < n:
        fitting = [(part, size) for part, size in PARTS if size <= n - len(rates)]
        part, size = fitting[rng.integers(len(fitting))]
        drive = gain(rng, outputs[-1], 2.0) if outputs else gain(rng, inputs[0], reach[0])
        is_last = len(rates) + size == n
        if (is_last and m == 2) or (outputs and rng.random() < 0.4):
            drive += either_sign(rng) * gain(rng, inputs[-1], reach[-1])
        own = states[len(rates) : len(rates) + size]
        own_rates, own_spreads = part(rng, own, drive)
        outputs.append(sympy.sin(own[0]) if own_spreads[0] == np.pi else own[0])
        rates += own_rates
        spreads += own_spreads
    if len(outputs) > 1 and rng.random() < 0.3:
        rates[0] += either_sign(rng) * between(rng, 0.1, 0.7) * sympy.tanh(outputs[-1])

    weighed = rng.random(n) < 0.65
    weighed[rng.integers(n)] = True
    start = np.outer(spreads, [-1, 1])
    return RandomPlant(
        states=list(states),
        inputs=list(inputs),
        rates=rates,
        angle=np.array(spreads) == np.pi,
        start=start,
        limits=limits,
        Q=weighed * [between(rng, 0.1, 10) for _ in states],
        R=np.array([between(rng, 1e-3, 1) for _ in inputs]),
        dt=between(rng, 0.08, 0.16),
        steps=int(rng.integers(30, 61)),
        starts=rng.uniform(*start.T, (STARTS, n)),
    )
