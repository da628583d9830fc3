"""Identified equations, and the System that they make."""

import contextlib
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from koopman_gym.errors import InputError
from koopman_gym.identification.library import Combination
from koopman_gym.identification.model import POOR_ERROR, Model
from koopman_gym.identification.subspace import Subspace
from koopman_gym.simulation.schemes import CLASSICAL
from koopman_gym.systems.families import sum_text
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_MOST_SUBSTEPS = 256


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class SindyModel(Model):
    """Attributes: `subspace`, the result of the paper's iteration; `ranges`, (low, high)
    in the data of each state and then each input."""

    field: Combination
    ranges: Array
    episode_steps: int
    subspace: Subspace | None = None

    @property
    def equations(self) -> dict[str, dict[str, float]]:
        names = self.field.library.names
        return {
            state: {name: value for name, value in zip(names, row, strict=True) if value}
            for state, row in zip(self.states, self.field.weights.tolist(), strict=True)
        }

    @property
    def spectrum(self) -> Any:
        """The eigenvalues of the subspace's K; None if the subspace did not converge."""
        closed = self.subspace is not None and self.subspace.converged
        return np.linalg.eigvals(self.subspace.K) if self.subspace and closed else None

    def predict_batch(self, past: Array, inputs: Array) -> Array:
        x, future = past[:, -1], inputs[:, past.shape[1] - 1 :]
        states, substeps = np.empty((len(x), future.shape[1], x.shape[1])), self._substeps()
        with np.errstate(all="ignore"):
            for k, u in enumerate(future.swapaxes(0, 1)):
                states[:, k] = x = self._step(x, u, substeps)
        return states

    def _step(self, x: Array, u: Array, substeps: int) -> Array:
        if self.discrete:
            return self.field(x, u)
        for _ in range(substeps):
            x, _ = CLASSICAL.step(lambda y: self.field(y, u), x, self.dt / substeps)
        return x

    def to_system(self, name: str = "Identified", **settings: Any) -> System:
        """A System with starts and limits from the data's range. Keywords override its arguments.

        The target is the origin if that can be held, or else a fixed point near the data's middle.
        """
        n, ranges = len(self.states), self.ranges.tolist()
        own = set(self.field.library.functions)
        poor = " The fit is poor." * (self.held_out.error > POOR_ERROR)
        arguments = {
            "equations": {
                state: sum_text(
                    (c, f"({term})" if term in own else term) for term, c in terms.items()
                )
                for state, terms in self.equations.items()
            },
            "start": ranges[:n],
            "limits": dict(zip(self.inputs, ranges[n:], strict=True)),
            "time": "discrete" if self.discrete else "continuous",
            "dt": self.dt,
            "steps": int(np.clip(self.episode_steps, 100, 500)),
            "name": name,
            "note": "These equations were identified from measurements, so scores are scores on "
            f"the model, not on the real plant.{poor}",
        } | settings
        if "target" in settings:
            return System(**arguments)
        with contextlib.suppress(InputError):
            return System(**arguments)
        return System(**arguments, target=self._fixed_point())

    def _fixed_point(self) -> Array:
        n, middle, half = len(self.states), self.ranges.mean(axis=1), np.diff(self.ranges)[:, 0] / 2
        reach = np.where(np.arange(len(half)) < n, 20.0, 0.999)

        def residual(point: Array, pull: float) -> Array:
            x, u = np.split(middle + half * point, [n])
            motion = self.field(x, u) - x if self.discrete else self.field(x, u) * self.dt
            return np.append(
                np.nan_to_num(motion / half[:n], nan=1e6).clip(-1e6, 1e6), pull * point
            )

        guesses = np.random.default_rng(0).uniform(-0.9, 0.9, (20, len(half)))
        for point in (0 * half, *guesses):
            for pull in (1e-4, 0.0):
                point = least_squares(
                    residual,
                    point,
                    bounds=(-reach, reach),
                    args=(pull,),
                    ftol=1e-15,
                    xtol=1e-15,
                    gtol=1e-15,
                    method="dogbox",
                ).x
            if np.abs(residual(point, 0.0)).max() < 1e-9 * min(self.dt, 1):
                return np.asarray((middle + half * point)[:n])
        raise InputError(
            "The identified equations have no fixed point near the data, so there is no target to "
            "hold and no system to write. Save the model itself (as .json), or improve the fit."
        )

    def _substeps(self) -> int:
        """Enough Runge-Kutta substeps for the fastest motion in the data's range."""
        n, (low, high) = len(self.states), self.ranges.T
        x, u = np.split(np.random.default_rng(0).uniform(low, high, (50, len(low))), [n], axis=1)
        rates = np.abs(np.linalg.eigvals(self.field.slopes(x, u, (high - low)[:n])))
        return int(
            np.clip(np.ceil(np.quantile(rates.max(axis=1), 0.9) * self.dt / 0.1), 1, _MOST_SUBSTEPS)
        )

    def _stored(self) -> dict[str, Any]:
        return {
            "powers": self.field.library.powers,
            "functions": self.field.library.functions,
            "weights": self.field.weights,
            "ranges": self.ranges,
            "episode_steps": self.episode_steps,
            "subspace": self.subspace and asdict(self.subspace),
        }
