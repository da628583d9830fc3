"""Fits a lifted linear model by least squares, for given settings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.identification.edmd.model import Dictionary, LiftedModel
from koopman_gym.identification.edmd.multi_step import averaged, refitted
from koopman_gym.identification.measurements import Indices, Measurements
from koopman_gym.identification.model import described
from koopman_gym.identification.regression import blockwise_r_factor, least_squares
from koopman_gym.identification.terms import Lags, Term, TermTable
from koopman_gym.values import Array


@dataclass(frozen=True, eq=False)
class Settings:
    """All that decides a fit. With `refit_steps`, the state's rows are refitted to their error
    over so many steps. With `parts`, they are the mean of theirs."""

    dictionary: Dictionary
    products: tuple[Term, ...] = ()
    regularisation: float = 0.0
    relift: bool = False
    refit_steps: int = 0
    parts: tuple["Settings", ...] = ()

    def size(self, m: int) -> int:
        return self.dictionary.size(m) + len(self.products)

    @property
    def is_lifted(self) -> bool:
        return len(self.dictionary.powers) + len(self.dictionary.centres) > 1


def plain_dictionary(data: Measurements) -> Dictionary:
    """The state alone, for DMD."""
    n = data.n
    return Dictionary(np.zeros((0, n), dtype=np.int64), np.zeros((0, n)), data.spread, 0)


def fit_lifted(data: Measurements, settings: Settings) -> LiftedModel:
    (model,) = solutions(data, settings, lifted_r_factor(data, settings), [settings.regularisation])
    model = replace(model, relift=settings.relift)
    if settings.parts:
        return averaged(model, [fit_lifted(data, part) for part in settings.parts])
    return refitted(model, data, settings.refit_steps) if settings.refit_steps else model


def lifted_r_factor(data: Measurements, settings: Settings) -> Array:
    """The R factor of rows [z, u, w, the part of the next z that is not a mere shift]."""
    dictionary, table = settings.dictionary, TermTable.of(settings.products)
    m, delays = data.m, dictionary.delays
    width = settings.size(m) + m + replace(dictionary, delays=0).size(m)
    firsts = data.runs(delays + 1 + Lags.of(settings.products, data.n).lead)

    def values_at(now: Indices) -> Array:
        rows = now[:, None] + np.arange(-delays, 1)
        z = dictionary(data.states[rows], data.inputs[rows[:, :-1]])
        following = dictionary.of_state(data.states[now + 1])
        return np.hstack([z, data.inputs[now], table.at(data.table, now), following])

    R = blockwise_r_factor(values_at, firsts + delays, width)
    if not np.isfinite(R).all():
        raise InputError("The lifted data overflow. Use a lower degree, or change the units.")
    return R


def solutions(
    data: Measurements, settings: Settings, R: Array, penalties: Sequence[float]
) -> Iterator[LiftedModel]:
    n, m, dictionary = data.n, data.m, settings.dictionary
    p, width, delays = dictionary.size(m), settings.size(m) + m, dictionary.delays
    # Delayed states and inputs each move back one place.
    first = len(R) - width
    middle = first + delays * n
    sources = [
        *[*range(n), *range(first, middle)][: delays * n],
        *[*range(p, p + m), *range(middle, p)][: delays * m],
    ]
    for penalty in penalties:
        fitted = least_squares(R[:width, :width], R[:width, width:], penalty, cutoff=1e-11).T
        K, B, N = np.hsplit(np.vstack([fitted, np.eye(width)[sources]]), [p, p + m])
        yield LiftedModel(
            **described(data, "edmd"),
            discrete=True,
            dictionary=dictionary,
            K=K,
            B=B,
            N=N,
            product_terms=settings.products,
            regularisation=penalty,
        )
