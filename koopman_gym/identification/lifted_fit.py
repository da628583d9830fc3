"""Fits a lifted linear model by least squares, for one choice of its lifting."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.identification.lifted_model import Dictionary, LiftedModel
from koopman_gym.identification.model import described
from koopman_gym.identification.narx.terms import Lags, Term, TermTable
from koopman_gym.identification.polishing import blended, polished
from koopman_gym.identification.sparse import triangle
from koopman_gym.logs.measurements import Measurements
from koopman_gym.values import Array

_NUMBERS_AT_ONCE = 4_000_000


@dataclass(frozen=True, eq=False)
class Choice:
    """With `parts`, the state's rows are the mean of theirs."""

    dictionary: Dictionary
    products: tuple[Term, ...] = ()
    regularisation: float = 0.0
    relift: bool = False
    polish_steps: int = 0
    parts: tuple["Choice", ...] = ()

    def size(self, m: int) -> int:
        return self.dictionary.size(m) + len(self.products)

    @property
    def is_lifted(self) -> bool:
        return len(self.dictionary.powers) + len(self.dictionary.centres) > 1


def plain_dictionary(data: Measurements) -> Dictionary:
    """The state alone, for DMD."""
    n = len(data.state_names)
    return Dictionary(np.zeros((0, n), dtype=np.int64), np.zeros((0, n)), data.spread, 0)


def fit_dmd(data: Measurements) -> LiftedModel:
    return replace(fit_lifted(data, Choice(plain_dictionary(data))), method="dmd")


def fit_lifted(data: Measurements, choice: Choice) -> LiftedModel:
    (model,) = solutions(data, choice, factor_of(data, choice), [choice.regularisation])
    model = replace(model, relift=choice.relift)
    if choice.parts:
        return blended(model, [fit_lifted(data, part) for part in choice.parts])
    return polished(model, data, choice.polish_steps) if choice.polish_steps else model


def factor_of(data: Measurements, choice: Choice) -> Array:
    """The triangular factor of rows [z, u, w, the part of the next z that is not a mere shift]."""
    dictionary, table = choice.dictionary, TermTable.of(choice.products)
    m, delays = len(data.input_names), dictionary.delays
    width = choice.size(m) + m + replace(dictionary, delays=0).size(m)
    firsts = data.runs(delays + 1 + Lags.of(choice.products, len(data.state_names)).lead)
    R, count = np.zeros((width, width)), _NUMBERS_AT_ONCE // width
    for start in range(0, len(firsts), count):
        rows = firsts[start : start + count, None] + np.arange(delays + 1)
        z, now = dictionary(data.states[rows], data.inputs[rows[:, :-1]]), rows[:, -1]
        following = dictionary.of_state(data.states[now + 1])
        R = triangle(np.hstack([z, data.inputs[now], table.at(data.table, now), following]), R)
    if not np.isfinite(R).all():
        raise InputError("The lifted data overflow. Use a lower degree, or change the units.")
    return R


def solutions(
    data: Measurements, choice: Choice, R: Array, penalties: Sequence[float]
) -> Iterator[LiftedModel]:
    n, m, dictionary = len(data.state_names), len(data.input_names), choice.dictionary
    p, width, delays = dictionary.size(m), choice.size(m) + m, dictionary.delays
    norms = np.maximum(np.linalg.norm(R[:, :width], axis=0), 1e-300)
    U, sizes, Vt = np.linalg.svd(R[:width, :width] / norms)
    # Delayed states and inputs each move back one place.
    first = len(R) - width
    middle = first + delays * n
    sources = [
        *[*range(n), *range(first, middle)][: delays * n],
        *[*range(p, p + m), *range(middle, p)][: delays * m],
    ]
    for penalty in penalties:
        gains = np.where(sizes > 1e-11 * sizes[0], sizes / (sizes**2 + penalty + 1e-300), 0)
        fitted = (((Vt.T * gains) @ (U.T @ R[:width, width:])) / norms[:, None]).T
        K, B, N = np.hsplit(np.vstack([fitted, np.eye(width)[sources]]), [p, p + m])
        yield LiftedModel(
            **described(data, "edmd"),
            discrete=True,
            dictionary=dictionary,
            K=K,
            B=B,
            N=N,
            product_terms=choice.products,
            regularisation=penalty,
        )
