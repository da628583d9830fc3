"""Which terms of a regression the data support, whatever their units.

A term must lower the squared residual by more than chance would: the extended Bayesian information
criterion, which asks more of a term from a larger pool, here that of its degree. All the work is
done on the regression's R factor.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from koopman_gym.identification.regression import least_squares, r_factor
from koopman_gym.koopman.observables import Powers
from koopman_gym.values import Array

DENSE = 20  # With more terms than this, an equation is not sparse, and not worth a fine search.

_DEPENDENT = 1e-9
_SMALL = 1e-3  # Of the response. So small a term is kept only if it explains most of what is left.
_MOST_PRUNED = 140


class SparseRegression:
    """response = terms @ weights + white noise. Relative errors below `accuracy` mean nothing.

    If the terms are a `shortlist`, `pool` has the degrees of all that it was drawn from.
    """

    def __init__(
        self,
        terms: Array,
        response: Array,
        degrees: Powers,
        accuracy: float,
        pool: Powers | None = None,
    ) -> None:
        R = r_factor(np.column_stack([terms, response]))
        self._norms: Array = np.sqrt(np.sum(R**2, axis=0)) + 1e-300
        self._R: Array = R[:, :-1] / self._norms[:-1]
        self._y: Array = R[:, -1] / self._norms[-1]
        self._degrees = degrees
        self.usable = _independent(self._R, np.argsort(degrees, kind="stable"))

        residual = response - terms @ self.weights(self.usable)
        left = self.misfit(self.usable)
        # Residuals that move together, as a model's own errors do, count as fewer samples.
        autocorrelation = residual[1:] @ residual[:-1] / (residual @ residual + 1e-300)
        rho = float(np.clip(autocorrelation, 0, 0.99))
        samples = max((len(response) - len(self.usable)) * (1 - rho) / (1 + rho), 2.0)
        pools = _pool_sizes(degrees, degrees if pool is None else pool)
        self._chance = left / samples
        self._floor = max(accuracy**2, min(_SMALL**2, 10 * left))
        evidence = np.log(max(samples, 100)) + 2 * np.log(pools)
        self._penalties = self._chance * evidence + self._floor * (1 + degrees / 10)

    def weights(self, chosen: list[int]) -> Array:
        weights = np.zeros(len(self._degrees))
        weights[chosen] = least_squares(self._R[:, chosen], self._y)
        return np.asarray(weights * self._norms[-1] / self._norms[:-1])

    def misfit(self, chosen: list[int]) -> float:
        """The squared residual, as a share of the response's square."""
        Q = np.linalg.qr(self._R[:, chosen])[0]
        return float(np.sum((self._y - Q @ (Q.T @ self._y)) ** 2))

    def suffices(self, chosen: list[int]) -> bool:
        """Whether all the other terms together add no more than chance."""
        spare = max(len(self.usable) - len(chosen), 0)
        allowed = self._chance * (2 * spare + 30) + 4 * self._floor
        return self.misfit(chosen) - self.misfit(self.usable) <= allowed

    def select(self) -> list[int]:
        """The best set of terms that a local search finds, from several starting sets."""
        best = min(map(self._improve, self._starts()), key=self._cost)
        return sorted(best)

    def refine(self, chosen: list[int], most: int) -> list[int]:
        """Like `select`, but quick: from these terms or from all, and with at most so many."""
        starts = [i for i in chosen if i in self.usable], self.usable
        best = min((self._prune(start, most) for start in starts), key=self._cost)
        return sorted(self._improve(best) if len(best) <= min(DENSE // 2, most - 2) else best)

    def _starts(self) -> Iterator[list[int]]:
        yield []
        for degree in np.unique(self._degrees):
            chosen = [i for i in self.usable if self._degrees[i] <= degree]
            if len(chosen) <= _MOST_PRUNED:
                yield self._prune(chosen)

    def _cost(self, chosen: list[int]) -> float:
        return self.misfit(chosen) + float(self._penalties[chosen].sum())

    def _prune(self, chosen: list[int], most: float = np.inf) -> list[int]:
        """Without the terms that explain less than their penalty, dropped the weakest first, and
        with at most so many."""
        chosen = list(chosen)
        while chosen:
            R = r_factor(np.column_stack([self._R[:, chosen], self._y]))
            inverse = scipy.linalg.lapack.dtrtri(R[:-1, :-1])[0]
            # Dropping a term projects its row out of the others; round-off limits how often.
            for _ in range(1 + len(chosen) // 8):
                sizes = np.sum(inverse**2, axis=1)
                worth = (inverse @ R[:-1, -1]) ** 2 / sizes / self._penalties[chosen]
                weakest = int(np.argmin(worth))
                if worth[weakest] > 1 and len(chosen) <= most:
                    return chosen
                del chosen[weakest]
                row, inverse = inverse[weakest], np.delete(inverse, weakest, axis=0)
                inverse -= np.outer(inverse @ row / sizes[weakest], row)
        return chosen

    def _extend(self, chosen: list[int]) -> list[int]:
        """With the one further term that lowers the criterion most."""
        others = [i for i in self.usable if i not in chosen]
        if not others:
            return chosen
        Q, rest = np.linalg.qr(self._R[:, chosen])[0], self._R[:, others]
        rest = rest - Q @ (Q.T @ rest)
        gains = (rest.T @ (self._y - Q @ (Q.T @ self._y))) ** 2 / np.sum(rest**2, axis=0)
        return [*chosen, others[int(np.argmax(gains - self._penalties[others]))]]

    def _improve(self, chosen: list[int]) -> list[int]:
        while len(chosen) <= DENSE:
            wider = self._extend(chosen)
            moves = [self._prune(wider), self._prune(self._extend(wider))]
            if min(map(self._cost, moves)) >= self._cost(chosen) * (1 - 1e-9):
                moves = [self._prune(self._extend([i for i in chosen if i != j])) for j in chosen]
            best = min(moves, key=self._cost, default=chosen)
            if not self._cost(best) < self._cost(chosen) * (1 - 1e-9):
                return chosen
            chosen = best
        return chosen


def shortlist(
    terms: Array, response: Array, chosen: list[int], count: int, degrees: Powers
) -> list[int]:
    """The `chosen` terms, and so many more that each explain most of what is left: orthogonal
    least squares, which costs far less than a factorisation of all the terms."""
    rest = terms / (np.sqrt(np.einsum("ij,ij->j", terms, terms)) + 1e-300)
    places, basis = list(chosen), scipy.linalg.orth(rest[:, chosen], _DEPENDENT)
    rest -= basis @ (basis.T @ rest)
    sizes, pulls = np.einsum("ij,ij->j", rest, rest), response @ rest
    least, sizes[chosen] = np.maximum(_DEPENDENT * sizes, _DEPENDENT**2), 0
    prices = np.log(len(terms)) + 2 * np.log(_pool_sizes(degrees, degrees))
    for _ in range(count):
        gains = pulls**2 / np.where(sizes > least, sizes, np.inf) / prices
        if not gains[best := int(gains.argmax())] > 0:
            break
        places.append(best)
        new = rest[:, best] - basis @ (basis.T @ rest[:, best])
        basis = np.column_stack([basis, new / np.linalg.norm(new)])
        overlaps = basis[:, -1] @ rest
        sizes, pulls = sizes - overlaps**2, pulls - overlaps * (basis[:, -1] @ response)
    return places


def _pool_sizes(degrees: Powers, pool: Powers) -> Powers:
    """For each of the degrees, how many of the pool have no higher one."""
    return np.searchsorted(np.sort(pool), np.maximum(degrees, 1), "right")


def _independent(columns: Array, order: Powers) -> list[int]:
    """The unit columns that are no combination of those before them in `order`."""
    basis = np.zeros_like(columns)
    kept: list[int] = []
    for index in order.tolist():
        rest, known = columns[:, index], basis[:, : len(kept)]
        for _ in range(2):  # One pass of Gram-Schmidt loses orthogonality.
            rest = rest - known @ (known.T @ rest)
        if (size := np.linalg.norm(rest)) > _DEPENDENT:
            basis[:, len(kept)] = rest / size
            kept.append(index)
    return kept
