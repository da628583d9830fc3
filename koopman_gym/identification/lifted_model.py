"""A linear model on lifted measurements, z+ = K z + B u: DMD and extended DMD."""

import warnings
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from koopman_gym.expressions.formatting import monomial_name
from koopman_gym.identification.model import Model
from koopman_gym.koopman.observables import Powers, monomial_values
from koopman_gym.values import Array


@dataclass(frozen=True, eq=False)
class Dictionary:
    """z holds the state; its monomials `powers`; Gaussians of the given `width` for each state,
    about `centres`; and then `delays` earlier states and earlier inputs."""

    powers: Powers
    centres: Array
    width: Array
    delays: int

    def size(self, m: int) -> int:
        n = len(self.width)
        return n + len(self.powers) + len(self.centres) + self.delays * (n + m)

    def names(self, states: tuple[str, ...], inputs: tuple[str, ...]) -> tuple[str, ...]:
        lags = range(1, self.delays + 1)
        return (
            *states,
            *(monomial_name(states, row) for row in self.powers),
            *(f"rbf[{index}]" for index in range(len(self.centres))),
            *(f"{name}[-{lag}]" for group in (states, inputs) for lag in lags for name in group),
        )

    def of_state(self, x: Array) -> Array:
        """The part of z that the present state (..., n) decides."""
        scaled, centres = x / self.width, self.centres / self.width
        distances = (
            np.sum(scaled**2, axis=-1)[..., None]
            - 2 * scaled @ centres.T
            + np.sum(centres**2, axis=1)
        )
        return np.concatenate([x, monomial_values(x, self.powers), np.exp(-distances / 2)], axis=-1)

    def __call__(self, states: Array, inputs: Array) -> Array:
        """z (rows, p) from the last states (rows, delays + 1, n) and inputs (rows, delays, m)."""
        earlier = (part[:, ::-1].reshape(len(states), -1) for part in (states[:, :-1], inputs))
        return np.hstack([self.of_state(states[:, -1]), *earlier])


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class LiftedModel(Model):
    """Attributes: `K` (p, p), `B` (p, m) and the ridge penalty `regularisation`.

    With `relift`, `predict` lifts each predicted state anew. `memoryless` stands in when `predict`
    is given a shorter past than the delays need.
    """

    dictionary: Dictionary
    K: Array
    B: Array
    regularisation: float = 0.0
    relift: bool = False
    memoryless: "LiftedModel | None" = None

    @property
    def observables(self) -> tuple[str, ...]:
        return self.dictionary.names(self.states, self.inputs)

    @property
    def equations(self) -> dict[str, dict[str, float]]:
        names, rows = self.observables + self.inputs, np.hstack([self.K, self.B]).tolist()
        return {
            x: dict(zip(names, row, strict=True)) for x, row in zip(self.states, rows, strict=False)
        }

    @property
    def spectrum(self) -> Any:
        """The eigenvalues of K, for one step of dt, the largest first."""
        values = np.linalg.eigvals(self.K)
        return values[np.argsort(-np.abs(values), kind="stable")]

    @property
    def history(self) -> int:
        return self.dictionary.delays + 1

    def predict_batch(self, past: Array, inputs: Array) -> Array:
        k, n = past.shape[1:]
        if k < self.history:
            assert self.memoryless is not None
            warnings.warn(
                f"The model uses {self.history} past samples and got {k}, so it predicts without "
                "its delays, less well.",
                stacklevel=3,
            )
            return self.memoryless.predict_batch(past, inputs)
        states = np.empty((len(past), inputs.shape[1] - k + 1, n))
        with np.errstate(all="ignore"):
            z = self.dictionary(past[:, k - self.history :], inputs[:, k - self.history : k - 1])
            for step, u in enumerate(inputs[:, k - 1 :].swapaxes(0, 1)):
                z = z @ self.K.T + u @ self.B.T
                states[:, step] = z[:, :n]
                if self.relift:
                    fresh = self.dictionary.of_state(z[:, :n])
                    z[:, : fresh.shape[1]] = fresh
        return states

    def _stored(self) -> dict[str, Any]:
        return {
            "dictionary": asdict(self.dictionary),
            "K": self.K,
            "B": self.B,
            "regularisation": self.regularisation,
            "relift": self.relift,
            "memoryless": self.memoryless and self.memoryless._stored(),
        }
