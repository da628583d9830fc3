"""Episodes as the data of a lifted model, and that model as a controller."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from koopman_agents.arrays import Array
from koopman_gym import Agent, System, lifted_agent

_NEAR = 0.1  # In spreads of the data. Weights level off this near the target.


@dataclass(frozen=True, eq=False)
class Units:
    """States count from the target and inputs from the holding input, in the sizes of the data."""

    system: System
    states: Array
    inputs: Array

    @classmethod
    def of(cls, system: System, states: list[Array], inputs: list[Array]) -> "Units":
        errors = system.difference(np.vstack(states), system.target)
        sizes = [
            np.sqrt(np.mean(v**2, axis=0))
            for v in (errors, np.vstack(inputs) - system.holding_input)
        ]
        return cls(system, *(np.where(size > 0, size, 1.0) for size in sizes))

    def errors(self, x: Array) -> Array:
        return (x - self.system.target) / self.states

    def pushes(self, u: Array) -> Array:
        return (u - self.system.holding_input) / self.inputs

    def factors(self, e: Array) -> Array:
        """Rows of errors with each angle's sine and cosine in its place; all 0 at the target."""
        angle = self.system.angle
        if not angle.any():
            return e
        radians = (e * self.states)[..., angle]
        return np.concatenate([e[..., ~angle], np.sin(radians), 1 - np.cos(radians)], axis=-1)


@dataclass(frozen=True, eq=False)
class Snapshots:
    """Runs of steps: `errors` (runs, steps + 1, n) and `pushes` (runs, steps, m), in `units`."""

    units: Units
    errors: Array
    pushes: Array

    @classmethod
    def of(cls, units: Units, states: list[Array], inputs: list[Array], steps: int) -> "Snapshots":
        windows = [np.arange(len(u) - steps + 1)[:, None] + np.arange(steps + 1) for u in inputs]
        x = np.concatenate([path[rows] for path, rows in zip(states, windows, strict=True)])
        u = np.concatenate([path[rows[:, :-1]] for path, rows in zip(inputs, windows, strict=True)])
        # No linear model can jump from pi to -pi, so it learns the run that goes on from there.
        x += (units.system.wrapped(x[:, 0]) - x[:, 0])[:, None]
        return cls(units, units.errors(x), units.pushes(u))

    def weights(self, locality: float) -> Array:
        """(runs, 1). With locality, errors count for more near the target, where a loop settles."""
        distances = np.mean(self.errors[:, 0] ** 2, axis=1, keepdims=True)
        return np.asarray((distances + _NEAR**2) ** -locality)


@dataclass(frozen=True, eq=False)
class Predictor:
    """d+ = A d + B v + sum of v_j N_j d, for d = observables(errors), in `units`.

    Those begin with the errors and are 0 at the target, which is so a fixed point of any fit.
    """

    units: Units
    observables: Callable[[Array], Array]
    A: Array
    B: Array
    N: Array | None = None

    def lift(self, x: Array) -> Array:
        return np.append(self.observables(self.units.errors(x)[None]), 1.0)

    def discounted(self, factor: float) -> "Predictor":
        """One whose predictions shrink by this factor a step, as the trust in them should."""
        N = None if self.N is None else factor * self.N
        return replace(self, A=factor * self.A, B=factor * self.B, N=N)

    def agent(self, horizon: int) -> Agent:
        """A last observable, the constant 1, carries the offsets to the plant's units."""
        units, system = self.units, self.units.system
        hold, B = system.holding_input, self.B / units.inputs
        A, N = np.block([[self.A, -B @ hold[:, None]], [np.zeros(len(B)), 1]]), None
        if self.N is not None:
            N = np.pad(self.N / units.inputs[:, None, None], ((0, 0), (0, 1), (0, 1)))
            A -= np.tensordot(hold, N, axes=1)
        C = np.column_stack([units.states[:, None] * np.eye(system.n, len(B)), system.target])
        return lifted_agent(system, self.lift, A, np.pad(B, ((0, 1), (0, 0))), N, C, horizon)


Recipe = Callable[[Snapshots], Predictor]  # One kind of model, which fits any data
