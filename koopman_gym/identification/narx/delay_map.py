"""next outputs = outputs + a weighted sum of terms in delayed samples."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from koopman_gym.identification.measurements import Indices
from koopman_gym.identification.terms import (
    SHAPES,
    Factor,
    Lags,
    Term,
    TermTable,
    call_kernel,
    is_linear,
    sample_name,
    term_text,
)
from koopman_gym.values import Array

MAX_LAG = 1500

Entry = tuple[int, Term]  # An output, and a term of its equation


@dataclass(frozen=True, eq=False)
class DelayMap:
    """`weights` has one number for each of the `entries`. There are `n` outputs."""

    n: int
    entries: tuple[Entry, ...]
    weights: Array

    @cached_property
    def lags(self) -> Lags:
        return Lags.of((term for _, term in self.entries), self.n)

    @cached_property
    def tables(self) -> tuple[TermTable, Indices]:
        return tables_of(self.entries)

    def with_weights(self, weights: Array) -> "DelayMap":
        changed = DelayMap(self.n, self.entries, weights)
        vars(changed).update(lags=self.lags, tables=self.tables)  # They took time to build.
        return changed

    def run(self, series: Array, first: int, lengths: Indices, lags: int = 0) -> Array:
        """Fill in the series' outputs after time `first`. With `lags`, give each step's Jacobian
        (rows, steps, n, lags, n) by so many past outputs, the latest first."""
        steps = series.shape[1] - first - 1
        jacobians = np.zeros((len(series) if lags else 0, steps, self.n, lags, self.n))
        call_kernel("run", *self.tables, self.weights, series, first, lengths, jacobians)
        return jacobians

    def predict(self, outputs: Array, inputs: Array) -> Array:
        """(rows, h, n), from the last `lags.outputs` outputs, and inputs (rows, time, m) that begin
        `lags.depth` samples before the last of those and end with the last sample to predict."""
        first = self.lags.depth
        series = np.zeros((*inputs.shape[:2], self.n + inputs.shape[2]))
        series[:, first + 1 - self.lags.outputs : first + 1, : self.n] = outputs
        series[:, :, self.n :] = inputs
        self.run(series, first, np.full(len(series), series.shape[1] - first - 1))
        return series[:, first + 1 :, : self.n]

    def poles(self, point: Array) -> Any:
        """Of the linearisation where every sample of the outputs and inputs is this point."""
        n, lags = self.n, self.lags
        series = np.tile(point, (1, lags.depth + 2, 1))
        jacobian = self.run(series, lags.depth, np.ones(1, dtype=np.intp), lags.outputs)
        companion = np.eye(n * lags.outputs, k=-n)
        companion[:n] = jacobian.reshape(n, -1)
        return np.linalg.eigvals(companion)

    def polynomial(self, z: float, columns: int) -> Array:
        """(n, columns): for a linear map, the P(z) with which P(z) [outputs, inputs] = 0."""
        matrix = (z - 1) * np.eye(self.n, columns)
        for (i, term), weight in zip(self.entries, self.weights, strict=True):
            for factor in term:
                if factor.column < columns:
                    matrix[i, factor.column] -= (
                        weight * z**-factor.lag * (1 - 1 / z) ** factor.order
                    )
        return matrix

    def equations(self, names: Sequence[str]) -> dict[str, dict[str, float]]:
        """Each output's next value. Linear terms are written out in single samples."""
        sums: list[dict[str, float]] = [defaultdict(float, {y: 1.0}) for y in names[: self.n]]
        weighted = zip(self.entries, self.weights.tolist(), strict=True)
        for (i, term), weight in sorted(weighted, key=lambda pair: not is_linear(pair[0][1])):
            if not (term and is_linear(term)):
                sums[i][term_text(term, names)] += weight
                continue
            (factor,) = term
            sums[i]["1"] -= weight * factor.offset
            for j, binomial in enumerate(factor.binomials):
                sums[i][sample_name(names[factor.column], factor.lag + j)] += weight * binomial
        return {
            name: {text: weight for text, weight in terms.items() if weight}
            for name, terms in zip(names, sums, strict=False)
        }


def tables_of(entries: Sequence[Entry]) -> tuple[TermTable, Indices]:
    equations = np.array([i for i, _ in entries], dtype=np.intp)
    return TermTable.of([term for _, term in entries]), equations


def restored_term(stored: Any, n: int, m: int) -> Term:
    """The kernels check no index, so a damaged file has to raise a ValueError here."""
    term = tuple(Factor(*fields) for fields in stored)
    for factor in term:
        if (
            factor.column not in range(n + m)
            or factor.lag not in range(-(factor.column >= n), MAX_LAG + 1)
            or factor.order not in range(20)
            or factor.shape not in SHAPES
        ):
            raise ValueError(f"no such factor: {factor}")
    return term
