"""Identified equations in the measured states."""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from koopman_gym.estimation.observer import ObserverFilter
from koopman_gym.identification.model import Model
from koopman_gym.identification.sindy.library import Combination, Library
from koopman_gym.identification.sindy.subspace import Subspace
from koopman_gym.identification.terms import call_kernel
from koopman_gym.identification.validation import LONGEST_HISTORY
from koopman_gym.values import Array

_MOST_SUBSTEPS = 256
_MOST_OPERATIONS = 400_000  # In a step; they take a fraction of a millisecond.
_TURN_A_SUBSTEP = 0.1  # The fastest motion's rate, times a substep


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class SindyModel(Model):
    """Attributes: `subspace`, the result of the paper's iteration."""

    field: Combination
    ranges: Array
    subspace: Subspace | None = None

    @property
    def all_equations(self) -> dict[str, dict[str, float]]:
        names = self.field.library.names
        return {
            state: {name: value for name, value in zip(names, row, strict=True) if value}
            for state, row in zip(self.states, self.field.weights.tolist(), strict=True)
        }

    @property
    def spectrum(self) -> Any:
        """The eigenvalues of the subspace's K; None if the subspace did not converge."""
        closed = self.subspace is not None and self.subspace.converged
        return np.linalg.eigvals(self.subspace.K) if self.subspace and closed else None

    @property
    def periodic_states(self) -> tuple[str, ...]:
        library = self.field.library
        functions = replace(library, powers=library.powers[:0])
        x, u = np.split(self._points, [len(self.states)], axis=1)

        def is_periodic(name: str) -> bool:
            turned = x + math.tau * (np.array(self.states) == name)
            return np.allclose(functions(turned, u), functions(x, u), equal_nan=True)

        return tuple(a.name for a in self.angles if a.turn == math.tau and is_periodic(a.name))

    def expression(self, term: str) -> str:
        return f"({term})" if term in self.field.library.functions else term

    def forecast(self, past: Array, inputs: Array) -> Array:
        x, first = past[:, -1], max(past.shape[1] - LONGEST_HISTORY, 0)

        def step(states: Array, sample: int) -> Array:
            held = inputs[:, first + sample, None].repeat(states.shape[1], axis=0)
            return self._run(states.reshape(len(held), -1), held).reshape(states.shape)

        if self.observer is not None and past.shape[1] > 1:
            estimate = ObserverFilter(self.observer).estimate(past[:, first:], step)
            x = np.where(np.isfinite(estimate), estimate, x)
        return self._run(x, inputs[:, past.shape[1] - 1 : -1])

    def fastest_rates(self, x: Array, u: Array) -> Array:
        """The largest size of an eigenvalue of the equations' Jacobian, at each point."""
        widths = np.diff(self.ranges)[: len(self.states), 0]
        return np.asarray(np.abs(np.linalg.eigvals(self.field.slopes(x, u, widths))).max(axis=1))

    def _run(self, x: Array, inputs: Array) -> Array:
        out = np.empty((*inputs.shape[:2], x.shape[1]))
        arrays = np.ascontiguousarray(x), np.ascontiguousarray(inputs)
        h = None if self.discrete else self.dt / self._substeps
        substep = self.field.native_step(x.shape[1], h)
        call_kernel("integrate", substep.address, self._substeps, *arrays, out)
        return out

    @property
    def _points(self) -> Array:
        """Random states and inputs in the data's range"""
        low, high = self.ranges.T
        return np.random.default_rng(0).uniform(low, high, (50, len(low)))

    @cached_property
    def _substeps(self) -> int:
        """Enough Runge-Kutta substeps for the fastest motion in the data's range."""
        if self.discrete:
            return 1
        x, u = np.split(self._points, [len(self.states)], axis=1)
        rate = np.quantile(self.fastest_rates(x, u), 0.9)
        affordable = _MOST_OPERATIONS // (8 * np.count_nonzero(self.field.weights) + 1)
        wanted = np.ceil(rate * self.dt / _TURN_A_SUBSTEP)
        return int(max(min(wanted, _MOST_SUBSTEPS, affordable), 1))

    def stored(self) -> dict[str, Any]:
        return {
            "powers": self.field.library.powers,
            "functions": self.field.library.functions,
            "weights": self.field.weights,
            "subspace": self.subspace and asdict(self.subspace),
        }

    @classmethod
    def restored(cls, content: dict[str, Any], shared: dict[str, Any]) -> Self:
        variables, found = shared["states"] + shared["inputs"], content["subspace"]
        powers = np.array(content["powers"], dtype=np.int64)
        powers = powers.reshape(-1, len(variables) + 2 * len(shared["angles"]))
        library = Library(variables, powers, tuple(content["functions"]), shared["angles"])
        weights = np.array(content["weights"], dtype=float).reshape(len(shared["states"]), -1)
        if found is not None:
            found |= {name: tuple(found[name]) for name in ("observables", "sizes")}
            found = Subspace(**found | {name: np.array(found[name], dtype=float) for name in "KB"})
        return cls(**shared, field=Combination(library, weights), subspace=found)
