"""Dictionaries of observables, and the products beside them, among which EDMD chooses."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from koopman_gym.errors import InputError, unknown
from koopman_gym.expressions.formatting import monomial_name
from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.narx.pool import samples_at
from koopman_gym.identification.sindy.library import MAX_TERMS, Library
from koopman_gym.identification.terms import Term
from koopman_gym.koopman.observables import Powers, monomial_values
from koopman_gym.values import Array

_MOST_PRODUCTS = 500
_DEGREES = (1, 2, 3, 4)
_PRODUCT_DEGREES = (2, 3)
_CENTRES = (20, 60)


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


def plain_dictionary(data: Measurements) -> Dictionary:
    """The state alone, for DMD."""
    n = data.n
    return Dictionary(np.zeros((0, n), dtype=np.int64), np.zeros((0, n)), data.spread, 0)


def with_products(
    data: Measurements, lead: bool, lags: Sequence[int], degree: int | None
) -> Iterator[tuple[Dictionary, list[Term]]]:
    """Monomials of each sample's inputs; of each whole sample; and of all the samples together."""
    n = data.n
    for delays, order in itertools.product(lags, _PRODUCT_DEGREES if degree is None else [degree]):
        samples = [samples_at(data, lag) for lag in range(-lead, delays + 1)]
        inputs = [[factor for factor in sample if factor.column >= n] for sample in samples]
        families = [(inputs, degree or 1), (samples, order)]
        if len(samples) > 1:
            families.append(([list(itertools.chain(*samples))], order))
        for groups, lifted in families:
            if sum(math.comb(len(g) + order, order) - len(g) - 1 for g in groups) > _MOST_PRODUCTS:
                continue
            terms = [
                term
                for group, power in itertools.product(groups, range(2, order + 1))
                for term in itertools.combinations_with_replacement(group, power)
                if any(factor.lag or factor.column >= n for factor in term)
            ]
            if terms:
                yield replace(_polynomial(data, lifted), delays=delays), terms


def _polynomial(data: Measurements, degree: int) -> Dictionary:
    powers, n = Library.polynomial(data.state_names, degree).powers, data.n
    return replace(plain_dictionary(data), powers=np.vstack([powers[n + 1 :], powers[:1]]))


def dictionaries(
    data: Measurements, lifting: str | None, degree: int | None
) -> Iterator[Dictionary]:
    if lifting not in (None, "polynomial", "rbf"):
        raise InputError(unknown("lifting", lifting, ["polynomial", "rbf"]))
    n = data.n
    if lifting != "rbf":
        orders = [d for d in _DEGREES if math.comb(n + d, d) <= MAX_TERMS]
        yield from (_polynomial(data, d) for d in (orders if degree is None else [degree]))
    if lifting == "rbf" or (lifting is None and degree is None):
        for count in _CENTRES:
            centres, gap = _farthest_points(data.states / data.spread, count)
            yield replace(
                _polynomial(data, degree or 1),
                centres=centres * data.spread,
                width=2 * gap * data.spread,
            )


def _farthest_points(points: Array, count: int) -> tuple[Array, float]:
    """Points that cover the others, each as far as can be from those before; and the last gap."""
    chosen, distances = [], np.linalg.norm(points - points.mean(axis=0), axis=1)
    for _ in range(count):
        chosen.append(points[np.argmax(distances)])
        distances = np.minimum(distances, np.linalg.norm(points - chosen[-1], axis=1))
    return np.array(chosen), max(float(distances.max()), 1e-3)
