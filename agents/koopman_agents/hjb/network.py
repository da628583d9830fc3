"""A law's learned dictionary: layers of observables, with outputs that are linear in the last."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from koopman_agents.arrays import Array, Singles
from koopman_gym.design import traced


@dataclass(frozen=True, eq=False)
class Pass:
    """One run of the network on k rows: what each matrix was given, and each layer's slopes."""

    given: list[Singles]
    slopes: list[Singles]
    outputs: Singles


class Network:
    """Each of `matrices` is (in + 1, out), with the biases last. The features reach the outputs
    both through the layers and directly, by the very last matrix."""

    def __init__(self, direct: Array, widths: Sequence[int], rng: np.random.Generator) -> None:
        features, outputs = direct.shape
        sizes = pairwise([features, *widths])
        layers = [rng.normal(0, (size + 1) ** -0.5, (size + 1, width)) for size, width in sizes]
        last = [np.zeros((widths[-1] + 1, outputs)), np.vstack([direct, np.zeros(outputs)])]
        self.matrices: list[Singles] = [matrix.astype(np.float32) for matrix in layers + last]

    @property
    def observables(self) -> int:
        return sum(len(matrix) - 1 for matrix in self.matrices[-2:]) + 1

    def run(self, features: Array | Singles) -> Pass:
        *layers, last, direct = self.matrices
        given, slopes = [features.astype(np.float32, copy=False)], []
        for matrix in layers:
            half = _affine(given[-1], matrix)
            bend = np.tanh(half)
            rise = 1 + bend
            given.append(half * rise)  # SiLU of twice `half`
            slopes.append(rise + given[-1] * (1 - bend))
        outputs = _affine(given[-1], last) + _affine(given[0], direct)
        return Pass([*given, given[0]], slopes, outputs)

    def pull_back(self, run: Pass, along_outputs: Array | Singles) -> list[Singles]:
        """From a cost's slopes along the outputs, its slopes along what each matrix gave."""
        along = [along_outputs.astype(np.float32)] * 2
        for matrix, slopes in zip(self.matrices[-2:0:-1], run.slopes[::-1], strict=True):
            along.insert(0, (along[0] @ matrix[:-1].T) * slopes)
        return along

    def along_features(self, along: list[Singles]) -> Singles:
        return along[0] @ self.matrices[0][:-1].T + along[-1] @ self.matrices[-1][:-1].T

    def table(self) -> Array:
        return np.concatenate([matrix.ravel() for matrix in self.matrices]).astype(float)

    def traced_outputs(self, features: Sequence[Any], table: Sequence[Any]) -> Any:
        """The same outputs in a law, whose `table` has the matrices."""
        entries = np.array(list(table), dtype=object)
        ends = np.cumsum([matrix.size for matrix in self.matrices])
        *layers, last, direct = (
            part.reshape(matrix.shape)
            for part, matrix in zip(np.split(entries, ends[:-1]), self.matrices, strict=True)
        )
        values = first = np.array(features, dtype=object)
        for matrix in layers:
            halves = _affine(values, matrix)
            values = np.array([half * (1 + traced.tanh(half)) for half in halves], dtype=object)
        return _affine(values, last) + _affine(first, direct)


def gradients(given: Sequence[Singles], along: Sequence[Singles]) -> list[Singles]:
    """For each matrix, summed over the rows."""
    return [
        np.vstack([rows.T @ slopes, np.ones(len(slopes), np.float32) @ slopes])
        for rows, slopes in zip(given, along, strict=True)
    ]


def _affine(values: Any, matrix: Any) -> Any:
    return values @ matrix[:-1] + matrix[-1]
