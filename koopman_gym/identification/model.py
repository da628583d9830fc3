"""What every identified model offers."""

import json
import os
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopman_gym.errors import InputError
from koopman_gym.expressions.formatting import format_sum
from koopman_gym.files.atomic import write_atomically
from koopman_gym.identification.measurements import Measurements
from koopman_gym.values import Array, finite_array

VERSION = 1
POOR_ERROR = 0.25

_LONGEST_HORIZON, _WINDOWS = 50, 200
_LOST = 10.0  # In standard deviations. A prediction that blows up counts as this far off.


@dataclass(frozen=True)
class HeldOut:
    """The RMS error over `steps` steps ahead, on data left out of a fit, in standard deviations of
    the states; and that of linear DMD, fitted and tested on the same data."""

    error: float
    dmd_error: float
    steps: int

    def __str__(self) -> str:
        return (
            f"Held-out error over {self.steps} steps, in standard deviations: {self.error:.3g} "
            f"(linear DMD: {self.dmd_error:.3g})"
        )


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Model(ABC):
    """Attributes: `notes` says what is doubtful about the fit, and what to try."""

    method: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    dt: float
    discrete: bool
    samples: int
    held_out: HeldOut = field(default_factory=lambda: HeldOut(np.nan, np.nan, 0))
    notes: tuple[str, ...] = ()

    @property
    @abstractmethod
    def equations(self) -> dict[str, dict[str, float]]:
        """For each state, the coefficient of each term of its derivative (or next value)."""

    @property
    def history(self) -> int:
        """How many past samples `predict` makes use of."""
        return 1

    def predict(
        self, past: ArrayLike, inputs: ArrayLike | None = None, steps: int | None = None
    ) -> Array:
        """The next h states (h, n), from past states (k, n) and inputs (k - 1 + h, m).

        A model with no inputs takes `steps`, or inputs of shape (k - 1 + h, 0).
        """
        n, m, x = len(self.states), len(self.inputs), finite_array(past, "past")
        x = x if x.ndim > 1 else x.reshape((-1, 1) if n == 1 else (1, -1))
        if inputs is None and (m or not isinstance(steps, int | np.integer) or steps < 0):
            raise InputError("Give the inputs or, for a model with none, the number of steps.")
        u = (
            np.zeros((len(x) - 1 + (steps or 0), 0))
            if inputs is None
            else finite_array(inputs, "inputs")
        )
        u = u[:, None] if u.ndim == 1 else u
        if x.shape[1:] != (n,) or u.shape[1:] != (m,) or not 0 <= len(x) - 1 <= len(u):
            raise InputError(
                f"past must have shape (k, {n}) and inputs (k - 1 + h, {m}); got {x.shape} and "
                f"{u.shape}."
            )
        return self.predict_batch(x[None], u[None])[0, :steps]

    @abstractmethod
    def predict_batch(self, past: Array, inputs: Array) -> Array:
        """`predict` with a leading axis on every array, and no checks."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file that `load_model` reads."""
        shared = ("method", "states", "inputs", "dt", "discrete", "samples", "notes")
        content = {"format": "koopman-gym model", "version": VERSION}
        content |= {name: getattr(self, name) for name in shared}
        content |= {"held_out": asdict(self.held_out), **self._stored()}
        write_atomically(Path(path), json.dumps(content, default=np.ndarray.tolist))

    @abstractmethod
    def _stored(self) -> dict[str, Any]: ...

    def __repr__(self) -> str:
        return f"<{self.method} model of {', '.join(self.states)}>"

    def __str__(self) -> str:
        lines, mark = [], "+" if self.discrete else "'"
        for state, terms in self.equations.items():
            # Terms in unlike units cannot be compared, so each is formatted alone.
            parts = [format_sum([value], [name], 6) for name, value in terms.items()]
            lines.append(f"{state}{mark} = {' + '.join(parts).replace('+ -', '- ') or 0}")
        return "\n".join(lines)


def described(data: Measurements, method: str) -> dict[str, Any]:
    """The fields of a Model that come straight from its data."""
    names = {"states": data.state_names, "inputs": data.input_names}
    return {"method": method, "dt": data.dt, "samples": len(data.states), **names}


def horizon_for(data: Measurements) -> int:
    """Five times as many steps as the state takes to move by its spread, within limits."""
    sample = data.thinned(20_000)
    most = int(np.clip(np.median(sample.episode_lengths) // 2, 1, _LONGEST_HORIZON))
    most = max(1, min(most, len(data.steps) // 20))
    for lag in range(1, most // 5 + 1):
        k = sample.runs(lag)
        if np.mean(((sample.states[k + lag] - sample.states[k]) / data.spread) ** 2) >= 1:
            return 5 * lag
    return most


def prediction_error(
    model: Model, data: Measurements, horizon: int, history: int, spread: Array
) -> float:
    """The RMS error in units of `spread`, averaged over the states."""
    firsts = data.runs(history - 1 + horizon)
    if not len(firsts):
        return (
            prediction_error(model, data, horizon // 2, history, spread) if horizon > 1 else _LOST
        )
    firsts = firsts[np.unique(np.linspace(0, len(firsts) - 1, _WINDOWS).astype(int))]
    rows = firsts[:, None] + np.arange(history + horizon)
    with np.errstate(all="ignore"):
        predicted = model.predict_batch(data.states[rows[:, :history]], data.inputs[rows[:, :-1]])
        misses = np.fmin(np.abs(predicted - data.states[rows[:, history:]]) / spread, _LOST)
    return float(np.sqrt(np.mean(misses**2, axis=(0, 1))).mean())
