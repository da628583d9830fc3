"""The nonlinear terms among which a NARX model chooses."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from koopman_gym.identification.measurements import Measurements, rounded
from koopman_gym.identification.terms import Factor, Term

_KNOTS = (0.02, 0.12, 0.3, 0.5, 0.7, 0.88, 0.98)  # Of a column's range
_STEEPNESS = (2, 6, 20, 60)  # Over an output's typical speed


def sample_of(data: Measurements, column: int, lag: int = 0) -> Factor:
    """Counted from the column's centre, so that it differs from the constant and its powers."""
    return Factor(column, lag, offset=data.centres[column])


def samples_at(data: Measurements, lag: int) -> list[Factor]:
    """Of every column; at the lag -1, which is the sample to predict, of the inputs alone."""
    first = data.n if lag < 0 else 0
    return [sample_of(data, column, lag) for column in range(first, data.columns)]


def nonlinear_terms(
    data: Measurements,
    samples: Sequence[Factor],
    speeds: Sequence[float],
    degree: int | None,
    most: int,
) -> list[Term]:
    """Up to `most` terms in these samples, whole families at a time and the simplest first.

    `speeds` are the outputs' typical changes in a step, which friction's corner is set by. With a
    `degree`, there are only monomials up to that.
    """
    terms: dict[Term, None] = {}
    for family in _families(data, samples, speeds, degree):
        new = [term for term in (tuple(sorted(t)) for t in family) if term not in terms]
        if len(terms) + len(new) <= most:
            terms |= dict.fromkeys(new)
    return list(terms)


def _families(
    data: Measurements, samples: Sequence[Factor], speeds: Sequence[float], degree: int | None
) -> Iterator[list[Term]]:
    latest = list({f.column: f for f in reversed(samples) if not f.order}.values())
    for order in range(2, (degree or 3) + 1):
        yield [(f,) * order for f in samples]
        yield list(itertools.combinations_with_replacement(latest, order))
        if order == 2 or degree:
            yield list(itertools.combinations_with_replacement(samples, order))
    if degree:
        return
    frictions = [
        Factor(i, order=1, gain=rounded(steepness / speed, steepness / speed), shape="tanh")
        for i, speed in enumerate(speeds)
        for steepness in _STEEPNESS
    ]
    frictions += [Factor(i, order=1, shape="hinge") for i in range(len(speeds))]
    corners = [corner for f in samples if not f.order for corner in _corners(data, f)]
    newest = [c for c in corners if any(c[:2] == f[:2] for f in latest)]
    yield [(f,) for f in (*frictions, *newest)]
    yield list(itertools.combinations_with_replacement(samples, 3))
    yield [(f,) * order for f in samples for order in (4, 5)]
    yield [(f,) for f in corners]
    yield list(itertools.product([c for c in newest if c.column < data.n], samples))
    yield list(itertools.product(frictions, samples))
    yield list(itertools.product(newest, samples))


def _corners(data: Measurements, sample: Factor) -> Iterator[Factor]:
    """Limits and dead zones: each is zero on the side of the middle."""
    low, high = np.quantile(data.table[:, sample.column], [0.002, 0.998])
    for share in _KNOTS if high > low else ():
        knot = rounded(low + share * (high - low), high - low)
        yield sample._replace(offset=knot, gain=1.0 if share >= 0.5 else -1.0, shape="hinge")
