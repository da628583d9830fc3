"""A multilayer perceptron with SiLU activations and a linear skip connection, in NumPy."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from koopman_agents.arrays import Array, Singles
from koopman_gym.design import traced


@dataclass(frozen=True, eq=False)
class ForwardPass:
    """On k rows: each matrix's input, and the derivative of each layer's activation."""

    layer_inputs: list[Singles]
    derivatives: list[Singles]
    outputs: Singles


class MLP:
    """Each of `matrices` is (in + 1, out), with the biases last. The features reach the outputs
    both through the layers and through the skip connection, which is the last matrix."""

    def __init__(self, skip: Array, widths: Sequence[int], rng: np.random.Generator) -> None:
        features, outputs = skip.shape
        sizes = pairwise([features, *widths])
        layers = [rng.normal(0, (size + 1) ** -0.5, (size + 1, width)) for size, width in sizes]
        last = [np.zeros((widths[-1] + 1, outputs)), np.vstack([skip, np.zeros(outputs)])]
        self.matrices: list[Singles] = [matrix.astype(np.float32) for matrix in layers + last]

    @property
    def widths(self) -> list[int]:
        """Of the hidden layers."""
        return [matrix.shape[1] for matrix in self.matrices[:-2]]

    def forward(self, features: Array | Singles) -> ForwardPass:
        *layers, last, skip = self.matrices
        layer_inputs, derivatives = [features.astype(np.float32, copy=False)], []
        for matrix in layers:
            half = _affine(layer_inputs[-1], matrix)
            tanh = np.tanh(half)
            rise = 1 + tanh
            layer_inputs.append(half * rise)  # SiLU of twice `half`
            derivatives.append(rise + layer_inputs[-1] * (1 - tanh))
        outputs = _affine(layer_inputs[-1], last) + _affine(layer_inputs[0], skip)
        return ForwardPass([*layer_inputs, layer_inputs[0]], derivatives, outputs)

    def backward(self, forward: ForwardPass, output_gradient: Array | Singles) -> list[Singles]:
        """Backpropagation. A matrix's delta is a cost's gradient in what that matrix puts out."""
        deltas = [output_gradient.astype(np.float32)] * 2
        layers = zip(self.matrices[1:-1], forward.derivatives, strict=True)
        for matrix, derivatives in reversed(list(layers)):
            deltas.insert(0, (deltas[0] @ matrix[:-1].T) * derivatives)
        return deltas

    def feature_gradient(self, deltas: list[Singles]) -> Singles:
        return deltas[0] @ self.matrices[0][:-1].T + deltas[-1] @ self.matrices[-1][:-1].T

    def table(self) -> Array:
        return np.concatenate([matrix.ravel() for matrix in self.matrices]).astype(float)

    def traced_outputs(self, features: Sequence[Any], table: Sequence[Any]) -> Any:
        """The same outputs in a law, whose `table` has the matrices."""
        entries = np.array(list(table), dtype=object)
        ends = np.cumsum([matrix.size for matrix in self.matrices])
        *layers, last, skip = (
            part.reshape(matrix.shape)
            for part, matrix in zip(np.split(entries, ends[:-1]), self.matrices, strict=True)
        )
        values = first = np.array(features, dtype=object)
        for matrix in layers:
            halves = _affine(values, matrix)
            values = np.array([half * (1 + traced.tanh(half)) for half in halves], dtype=object)
        return _affine(values, last) + _affine(first, skip)


def gradients(layer_inputs: Sequence[Singles], deltas: Sequence[Singles]) -> list[Singles]:
    """Of the cost in each matrix, summed over the rows."""
    return [
        np.vstack([rows.T @ delta, np.ones(len(delta), np.float32) @ delta])
        for rows, delta in zip(layer_inputs, deltas, strict=True)
    ]


def _affine(values: Any, matrix: Any) -> Any:
    return values @ matrix[:-1] + matrix[-1]
