"""Observables that a neural network learns, so that a linear model predicts several steps ahead.

On each batch, A and B are the least-squares fit of one step, and the loss is the error of their run
over all the batch's steps. Its gradient goes through that fit, so only the network is trained.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import torch

from koopman_agents.arrays import Array
from koopman_agents.lifted.snapshots import Snapshots, Units

_WIDTH = 64
_BATCH, _RATE = 128, 5e-3
_RIDGE = 1e-6
_LATENT_WEIGHT = 0.1  # Of the learned observables' errors, beside the state's
_LOCALITY = 0.5


@dataclass(frozen=True, eq=False)
class Encoder:
    """The errors, then a network's outputs less those at the target. It runs without torch."""

    units: Units
    layers: list[tuple[Array, Array]]

    def __call__(self, e: Array) -> Array:
        y = self.units.factors(np.vstack([0 * e[:1], e]))
        for weights, biases in self.layers[:-1]:
            y = np.tanh(y @ weights + biases)
        y = y @ self.layers[-1][0]
        return np.hstack([e, y[1:] - y[0]])


def train(runs: Snapshots, size: int, iterations: int, rng: np.random.Generator) -> Encoder:
    """With `size` outputs."""
    factors = runs.units.factors(runs.errors)
    arrays = (factors, runs.errors, runs.pushes, runs.weights(_LOCALITY)[:, None])
    tensors = [torch.tensor(array, dtype=torch.float32) for array in arrays]
    layers = [
        [
            torch.tensor(rng.normal(0, deviation, shape), dtype=torch.float32, requires_grad=True)
            for shape, deviation in (((rows, columns), 0.5 / rows**0.5), (columns, 0.5))
        ]
        for rows, columns in itertools.pairwise((factors.shape[2], _WIDTH, _WIDTH, size))
    ]
    optimiser = torch.optim.Adam(itertools.chain(*layers), _RATE, fused=True)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # More are slower on so small a network, and change the round-off.
    try:
        for iteration in range(iterations):
            optimiser.param_groups[0]["lr"] = _RATE * (1 - iteration / iterations)
            rows = torch.from_numpy(rng.integers(len(factors), size=_BATCH))
            optimiser.zero_grad()
            loss = _loss(layers, *(tensor[rows] for tensor in tensors))
            if loss.isfinite():
                loss.backward()  # type: ignore[no-untyped-call]
                optimiser.step()
    finally:
        torch.set_num_threads(threads)
    plain = [[tensor.detach().double().numpy() for tensor in layer] for layer in layers]
    return Encoder(runs.units, [(weights, biases) for weights, biases in plain])


def _loss(
    layers: list[list[torch.Tensor]],
    factors: torch.Tensor,
    errors: torch.Tensor,
    pushes: torch.Tensor,
    weights: torch.Tensor,
) -> torch.Tensor:
    def network(y: torch.Tensor) -> torch.Tensor:
        for matrix, biases in layers[:-1]:
            y = torch.tanh(y @ matrix + biases)
        return y @ layers[-1][0]

    latent = network(factors) - network(torch.zeros(factors.shape[2]))
    latent = latent / latent.square().mean((0, 1)).sqrt()  # Else it would gain by shrinking.
    d, (n, m) = torch.cat([errors, latent], dim=2), (errors.shape[2], pushes.shape[2])
    terms = (weights * torch.cat([pushes, d[:, :-1]], dim=2)).flatten(0, 1).double()
    steps = (weights * d.diff(dim=1)).flatten(0, 1).double()
    gram = terms.T @ terms
    fit = torch.linalg.solve(
        gram + _RIDGE * gram.diagonal().mean() * torch.eye(len(gram)), terms.T @ steps
    ).float()
    A, predicted = torch.eye(d.shape[2]) + fit[m:], [d[:, 0]]
    for push in (pushes @ fit[:m]).unbind(1):
        predicted.append(torch.addmm(push, predicted[-1], A))
    misses = (weights * (torch.stack(predicted, dim=1) - d)).square().mean((0, 1))
    return torch.log(misses[:n].mean() + _LATENT_WEIGHT * misses[n:].mean())
