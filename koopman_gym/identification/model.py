"""What every identified model offers: it runs freely, becomes a System and is saved.

Besides its `ModelEquations`, a kind of model defines `spectrum`, `forecast`, `stored` and
`restored`.
"""

import json
import math
import os
import warnings
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from koopman_gym.errors import InputError, counted
from koopman_gym.files.atomic import write_atomically
from koopman_gym.identification.angles import unwrapped
from koopman_gym.identification.as_system import system_from_model
from koopman_gym.identification.equations import ModelEquations
from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.rig import Rig
from koopman_gym.logs.arrays import in_order
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask, finite_array, whole_number

VERSION = 3

# A free run's horizon is about five time scales, and errors are larger where data are few.
_DRIFT = 10.0  # Held-out errors, by which a target may drift over that horizon
_RUNAWAY = 10.0  # In widths of the data's range, from its middle
_UNRANGED_RUNAWAY = 1e6  # Of the past's size, for a model that does not know that range


@dataclass(frozen=True)
class HeldOut:
    """The RMS error over `steps` steps ahead, on data left out of a fit, in standard deviations of
    the states; and those of linear DMD and the best linear ARX model, on the same data."""

    error: float
    dmd_error: float
    steps: int
    arx_error: float | None = None

    def __str__(self) -> str:
        arx = "" if self.arx_error is None else f"linear ARX: {self.arx_error:.3g}, "
        return (
            f"Held-out error over {self.steps} steps, in standard deviations: {self.error:.3g} "
            f"({arx}linear DMD: {self.dmd_error:.3g})"
        )


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Model(ModelEquations):
    method: str
    samples: int
    held_out: HeldOut = HeldOut(np.nan, np.nan, 0)

    @property
    @abstractmethod
    def spectrum(self) -> Any:
        """The eigenvalues of the model's linear part; for a model on past or lifted samples, those
        of one step, the largest first."""

    @property
    def is_linear(self) -> bool:
        """Whether `spectrum` alone decides how errors grow."""
        return False

    @property
    def history(self) -> int:
        """How many past samples `predict` should be given."""
        return self.lags.depth + 1

    def predict(
        self, past: ArrayLike, inputs: ArrayLike | None = None, steps: int | None = None
    ) -> Array:
        """The next h states (h, n), from past states (k, n) and inputs (k - 1 + h, m).

        A model with no inputs takes `steps`, or inputs of shape (k - 1 + h, 0). Where an input acts
        within its own sample, the last one is held for it; or give `steps` and one more row.
        Angles may be wrapped in the past, and run on in the prediction.
        """
        x, u = self._checked(past, inputs, steps)
        x = unwrapped(x, np.arange(len(x)) < len(x) - 1, self.states, self.angles)
        if len(x) <= self.lags.depth:
            warnings.warn(
                f"The model uses {self.history} past samples and got {len(x)}, so it starts "
                "without its delays, and predicts less well.",
                stacklevel=2,
            )
        with np.errstate(all="ignore"):
            predicted = self.forecast(x[None], u[None])[0]
        for lost, what, advice in (
            (self.runaways(x, predicted), "runs away", "Do not trust it from there on."),
            (
                self._extrapolations(predicted),
                "leaves the data",
                "Its nonlinear terms are a guess there.",
            ),
        ):
            if lost.any():
                step, i = np.argwhere(lost)[0]
                warnings.warn(
                    f"The prediction {what}: after {counted(step + 1, 'step')}, {self.states[i]} "
                    f"is {predicted[step, i]:.3g}, well outside the range that was measured. "
                    f"{advice}",
                    RuntimeWarning,
                    stacklevel=2,
                )
                break
        return np.ascontiguousarray(predicted)

    def predict_batch(self, past: Array, inputs: Array) -> Array:
        """`predict` with a leading axis on every array, and no checks."""
        with np.errstate(all="ignore"):
            return self.forecast(past, _with_last_held(inputs))

    @abstractmethod
    def forecast(self, past: Array, inputs: Array) -> Array:
        """(rows, h, n), from past states (rows, k, n) and an input for each of k + h samples."""

    def runaways(self, past: Array, predicted: Array) -> Mask:
        """Where predictions (h, n) are far outside both the data and this past."""
        if self.ranges is None:
            sizes = np.abs(np.vstack([past, predicted[:1]]))
            return np.asarray(~(np.abs(predicted) <= _UNRANGED_RUNAWAY * sizes.max()))
        low, high = self.ranges[: len(self.states)].T
        low, high = np.minimum(low, past.min(axis=0)), np.maximum(high, past.max(axis=0))
        return np.asarray(~(np.abs(predicted - (low + high) / 2) <= _RUNAWAY * (high - low)))

    def _extrapolations(self, predicted: Array) -> Mask:
        """Where predictions (h, n) take a nonlinear term well outside the data."""
        return np.zeros(predicted.shape, dtype=bool)

    def to_system(
        self,
        name: str = "Identified",
        *,
        offset_free: bool = False,
        disturbances: Sequence[str] | str | None = None,
        **settings: Any,
    ) -> System:
        """A System with its starts, limits and target from the data. Keywords override those.

        `target`, `start`, `bounds`, `Q` and `Qf` refer to the measured columns. An agent that is
        made for the System takes their plain measurement, and keeps any history itself. A target
        that is an equilibrium to within the model's error is made an exact one.

        Args:
            offset_free: Adds an unknown, slowly drifting load to each input. Agents estimate it,
                and hold the target against it.
            disturbances: Logged inputs that cannot be set. Their readings follow the others in the
                observation, and the action leaves them out.
        """
        step_error = self.held_out.error / math.sqrt(max(self.held_out.steps, 1))
        rig = Rig.read(self, step_error, offset_free, disturbances)
        drift = _DRIFT * min(self.held_out.error, 1) / max(self.held_out.steps, 1)
        return system_from_model(self, name, settings, rig, drift)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file that `load_model` reads."""
        shared = ("method", "states", "inputs", "dt", "discrete", "samples", "notes", "ranges")
        content = {"format": "koopman-gym model", "version": VERSION}
        content |= {name: getattr(self, name) for name in (*shared, "episode_steps", "angles")}
        content |= {"observer": self.observer and self.observer.plain()}
        content |= {"held_out": asdict(self.held_out), **self.stored()}
        write_atomically(Path(path), json.dumps(content, default=np.ndarray.tolist))

    @abstractmethod
    def stored(self) -> dict[str, Any]:
        """What a file holds of this kind of model, beside the fields that all share."""

    @classmethod
    @abstractmethod
    def restored(cls, content: dict[str, Any], shared: dict[str, Any]) -> Self:
        """From a file's `content`, and the `shared` fields. Any error counts as a damaged file."""

    def _checked(self, past: Any, inputs: Any, steps: int | None) -> tuple[Array, Array]:
        """The past (k, n), and an input for each of k + h samples."""
        n, m = len(self.states), len(self.inputs)
        x = finite_array(in_order(past, self.states, "past"), "past")
        x = x if x.ndim > 1 else x.reshape((-1, 1) if n == 1 else (1, -1))
        steps = None if steps is None else whole_number(steps, "steps", 0)
        if inputs is not None:
            u = finite_array(in_order(inputs, self.inputs, "inputs"), "inputs")
        elif m or steps is None:
            raise InputError("Give the inputs or, for a model with none, the number of steps.")
        else:
            u = np.zeros((max(len(x) - 1, 0) + steps, 0))
        u = u[:, None] if u.ndim == 1 else u
        if x.shape[1:] != (n,) or u.shape[1:] != (m,) or not 0 <= len(x) - 1 <= len(u):
            raise InputError(
                f"past must have shape (k, {n}) and inputs (k - 1 + h, {m}); got {x.shape} and "
                f"{u.shape}."
            )
        implied = len(u) - len(x) + 1
        if self.lags.lead and steps == implied - 1:
            return x, u
        if steps not in (None, implied):
            raise InputError(
                f"steps is {steps}, but {counted(len(u), 'row')} of inputs, with a past of "
                f"{counted(len(x), 'sample')}, make {counted(implied, 'step')}. Leave steps out, "
                "or give k - 1 + steps rows of inputs for k past samples."
            )
        return x, _with_last_held(u[None])[0]

    def __repr__(self) -> str:
        return f"<{self.method} model of {', '.join(self.states)}>"


Fitter = Callable[[Measurements], Model]  # Fits one structure of model to any part of a log


def growth_rate(model: Model) -> float:
    """The logarithm of how much a map's fastest growing mode grows in a step."""
    return float(np.log(np.abs(model.spectrum[0]) + 1e-300))


def largest_first(eigenvalues: Any) -> Any:
    return eigenvalues[np.argsort(-np.abs(eigenvalues), kind="stable")]


def described(data: Measurements, method: str) -> dict[str, Any]:
    """The fields of a Model that come straight from its data."""
    return {
        "method": method,
        "states": data.state_names,
        "inputs": data.input_names,
        "dt": data.dt,
        "samples": len(data.states),
        "ranges": data.ranges,
        "angles": data.angles,
        "episode_steps": int(np.median(data.episode_lengths)),
    }


def _with_last_held(inputs: Array) -> Array:
    rows, count, m = inputs.shape
    return np.concatenate([inputs, inputs[:, -1:] if count else np.zeros((rows, 1, m))], axis=1)
