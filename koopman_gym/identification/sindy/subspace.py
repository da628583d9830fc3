"""The paper's iteration, from data: regress how each observable advances, add what that needs,
and repeat until nothing is added.

The paper adds single terms. Where that never ends, or without sparsity, each regression's whole
nonlinear part is added as one function instead, since closure is a property of spans.

Where the plant is kicked, it is the expected value of each observable that advances. The kicks
would drown a regression, so observables then advance as the identified equations say.
"""

import math
import re
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from koopman_gym.errors import counted
from koopman_gym.expressions.formatting import format_sum
from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.regression import least_squares, tridiagonal_cholesky, whiten
from koopman_gym.identification.sindy.fit import SindyFit, cleaned, search_part
from koopman_gym.identification.sindy.library import (
    MAX_TERMS,
    Combination,
    Library,
    highest_degree,
    kick_operator,
)
from koopman_gym.identification.sindy.weak_form import likeliest_mix
from koopman_gym.identification.sparse import SparseRegression
from koopman_gym.systems.families import sum_text
from koopman_gym.values import Array

_MOST_TERMS, _MOST_STEPS, _MOST_ADDED = 300, 5000, 24
_NEGLIGIBLE = 1e-5
_CREDIBLE = 0.3
_SIGMAS = 2.5  # A span may miss by twice this many errors of the equations,
_MOST_ERROR = 0.05  # or by twice this share of the motion if that is less.


@dataclass(frozen=True, eq=False)
class Subspace:
    """If `converged`: y' (or y+) = K y + B u for the observables y, to within the data's noise.

    `sizes` is the number of observables after each round. Where `input_is_linear` is False, the
    input also multiplies states, and B leaves those products out.
    """

    converged: bool
    observables: tuple[str, ...]
    K: Array
    B: Array
    input_is_linear: bool
    sizes: tuple[int, ...]
    failure: str = ""

    @classmethod
    def failed(cls, observables: tuple[str, ...], sizes: tuple[int, ...], why: str) -> "Subspace":
        return cls(False, observables, np.zeros((0, 0)), np.zeros((0, 0)), False, sizes, why)

    def __str__(self) -> str:
        if not self.converged:
            rounds = ", ".join(map(str, self.sizes))
            return f"The subspace did not converge (sizes {rounds}): {self.failure}."
        shown = ", ".join(
            name if len(name) < 60 else f"{name[:57]}..." for name in self.observables
        )
        products = "" if self.input_is_linear else " The input does not enter it linearly."
        return (
            f"The subspace converged, to within the noise, on "
            f"{counted(len(self.observables), 'observable')}: {shown}.{products}"
        )

    def equations(self, inputs: tuple[str, ...], mark: str) -> str:
        names = [y if len(y) < 30 else f"y{i + 1}" for i, y in enumerate(self.observables)]
        return "\n".join(
            f"{y if y.isidentifier() else f'({y})'}{mark} = {format_sum(row, [*names, *inputs], 6)}"
            for y, row in zip(names, np.hstack([self.K, self.B]), strict=True)
        )


def find_subspace(data: Measurements, fit: SindyFit, sparse: bool) -> Subspace:
    found = fit.field.library
    if (
        found.angles
        or math.comb(data.columns + found.degrees.max(initial=1), data.columns) > MAX_TERMS
    ):
        why = "it is not sought among " + ("harmonics" if found.angles else "so many monomials")
        return Subspace.failed(data.state_names, (data.n,), why)
    iteration = _Iteration(data, fit, sparse)
    by_terms = iteration.run(whole_functions=not sparse)
    if by_terms.converged or not sparse:
        return by_terms
    by_functions = iteration.run(whole_functions=True)
    return by_functions if by_functions.converged else by_terms


class _Iteration:
    """A function is a row of weights on the library's terms."""

    def __init__(self, data: Measurements, fit: SindyFit, sparse: bool) -> None:
        found, self._sparse = fit.field.library, sparse
        variables, degree = found.variables, int(found.degrees.max(initial=1))
        room = min(_MOST_TERMS, len(data.steps) // 3)
        peaks = np.abs(data.table).max(axis=0)
        magnitude = max(np.abs(np.log10(peaks)).max(), 1)
        most = min(max(2 * degree + 1, 5), int(150 / magnitude))  # Squares of terms must be floats.
        self._edge = max(highest_degree(len(variables), room, most), degree)
        self._library = library = Library.polynomial(variables, self._edge, found.functions)
        self._fit, self._n = fit, data.n
        self._form = cleaned(search_part(data.thinned(_MOST_STEPS), library), fit, data.spread)
        self._terms = self._form.integral(library)
        self._sizes = np.linalg.norm(self._terms, axis=0) + 1e-300
        self._forced = library.uses(data.input_names)
        self._inputs = np.arange(self._n + 1, len(variables) + 1)
        self._unit = np.eye(len(library.names))
        variances = fit.noise.process * fit.is_kicked
        self._kicks = kick_operator(library, variances, whole=data.discrete)
        self._known = np.zeros((self._n, len(library.names)))
        self._known[:, [library.names.index(name) for name in found.names]] = fit.field.weights

    def run(self, whole_functions: bool) -> Subspace:
        basis = list(self._unit[1 : self._n + 1])
        images: list[Array] = []
        sizes = [self._n]
        while len(images) < len(basis):
            for function in basis[len(images) :]:
                if self._sparse and not whole_functions and len(images) < self._n:
                    images.append(self._known[len(images)])
                else:
                    span = np.array(basis) if whole_functions else None
                    images.append(self._advance(function, span))
                rest = self._outside(images[-1], basis)
                basis += [rest] if whole_functions and rest.any() else list(self._unit[rest != 0])
                at_edge = (self._library.degrees[rest != 0] >= max(self._edge, 2)).any()
                if at_edge or len(basis) > self._n + _MOST_ADDED:
                    return self._failed(basis, sizes, "it kept growing until the library ran out")
                if len(images) > self._n and not self._is_credible(function, images[-1]):
                    failure = f"the data do not show how {self._name(function)[:60]} advances"
                    return self._failed(basis, sizes, failure)
            sizes.append(len(basis))
        return self._converged(np.array(basis), np.array(images), tuple(sizes))

    def _failed(self, basis: list[Array], sizes: list[int], failure: str) -> Subspace:
        return Subspace.failed(tuple(map(self._name, basis)), (*sizes, len(basis)), failure)

    def _advance(self, function: Array, span: Array | None) -> Array:
        """The function's derivative (or next value): within `span` and the inputs, if that fits."""
        library = self._library
        if not library.degrees[function != 0].any():
            return function * self._form.data.discrete
        terms, response, accuracy = (
            self._implied(function, roughly=span is not None)
            if self._fit.is_kicked
            else self._observed(function)
        )
        if span is not None:
            needs_constant = (function @ self._kicks).any() and span[:, 1:].any(axis=1).all()
            given = np.vstack([span, self._unit[self._inputs], self._unit[: int(needs_constant)]])
            degrees = np.concatenate([np.zeros(len(given), dtype=int), library.degrees + 1])
            problem = SparseRegression(
                np.hstack([terms @ given.T, terms]), response, degrees, accuracy
            )
            if problem.suffices(inside := list(range(len(given)))):
                return np.asarray(problem.weights(inside)[: len(given)] @ given)
        if self._fit.is_kicked:
            accuracy = _NEGLIGIBLE
        problem = SparseRegression(terms, response, library.degrees, accuracy)
        if self._sparse:
            return problem.weights(problem.select())
        by_degree = (
            [i for i in problem.usable if library.degrees[i] <= d] for d in range(self._edge + 1)
        )
        return problem.weights(next(filter(problem.suffices, by_degree)))

    def _observed(self, function: Array) -> tuple[Array, Array, float]:
        """The terms, how the function advances in the data, and the relative error of that."""
        form, data = self._form, self._form.data
        observable = Combination.of(self._library, function[None])
        slopes = observable.slopes(form.states, data.inputs, form.scale)[:, 0]
        values = observable(form.states, data.inputs)[:, 0] + np.sum(
            slopes * (data.states - form.states), axis=1
        )
        response, k = form.change(values), data.steps
        variances = slopes**2 @ self._fit.noise.measurement
        diagonal = variances[k + 1] + (not data.discrete) * variances[k] + 1e-3 * variances.mean()
        beside = (not data.discrete) * -variances[k[1:]] * form.joined
        residual = response - self._terms @ least_squares(self._terms, response)
        factor = tridiagonal_cholesky(
            diagonal + likeliest_mix(diagonal, beside, residual)[1], beside
        )
        response = whiten(factor, response[:, None])[:, 0]
        return whiten(factor, self._terms), response, 10 * form.accuracy()

    def _implied(self, function: Array, roughly: bool) -> tuple[Array, Array, float]:
        """Likewise, by the equations; if `roughly`, no more surely than the kicks left those."""
        form, field, parts = self._form, self._fit.field, self._parts(function)
        k, response = form.data.steps, parts.sum(axis=1)
        variances = np.count_nonzero(field.weights, axis=1) * self._fit.noise.process
        motions = np.sum(form.integral(field) ** 2, axis=0) + 1e-300
        share = min(_SIGMAS * np.sqrt(np.max(variances / motions)), _MOST_ERROR) if roughly else 0
        error = share * np.linalg.norm(np.abs(parts).sum(axis=1))
        accuracy = float(error / (np.linalg.norm(response) + 1e-300))
        return self._library(form.states[k], form.data.inputs[k]), response, accuracy

    def _is_credible(self, function: Array, image: Array) -> bool:
        """Whether a regression roughly agrees with the chain rule. One that finds nothing but noise
        adds no observable, and would pass for convergence."""
        form, k, parts = self._form, self._form.data.steps, self._parts(function)
        claimed = Combination.of(self._library, image[None])(form.states[k], form.data.inputs[k])
        miss = np.linalg.norm(parts.sum(axis=1) - claimed[:, 0])
        return bool(miss <= _CREDIBLE * np.linalg.norm(np.abs(parts).sum(axis=1)))

    def _parts(self, function: Array) -> Array:
        """Columns that sum to how the function advances at each step, by the chain rule."""
        form, k = self._form, self._form.data.steps
        observable, kicked = (
            Combination.of(self._library, row[None]) for row in (function, function @ self._kicks)
        )
        x, u = form.states[k], form.data.inputs[k]
        motion = self._fit.field(x, u)
        if form.data.discrete:
            return observable(motion, u) + kicked(motion, u)
        drift = observable.slopes(x, u, form.scale)[:, 0] * motion
        return np.hstack([drift, kicked(x, u) / form.data.dt])

    def _outside(self, image: Array, basis: list[Array]) -> Array:
        """What the image holds, apart from terms with an input, that the basis cannot give."""
        whole, span = image * self._sizes, np.array(basis) * self._sizes
        rest = whole * ~self._forced
        rest = rest - least_squares(span.T, rest) @ span
        return np.where(np.abs(rest) > _NEGLIGIBLE * np.linalg.norm(whole), rest / self._sizes, 0.0)

    def _converged(self, basis: Array, images: Array, sizes: tuple[int, ...]) -> Subspace:
        # In reduced echelon form, a span of single terms comes out as those terms.
        scaled = basis * self._sizes
        order = scipy.linalg.qr(scaled / np.abs(scaled).max(axis=1)[:, None], pivoting=True)[2]
        pivots = sorted(order[: len(basis)].tolist(), key=lambda index: (index == 0, index))
        basis, images = (
            np.linalg.solve(basis[:, pivots], part).astype(float) for part in (basis, images)
        )
        for part in (basis, images):
            shares = np.abs(part) * self._sizes
            part[shares <= _NEGLIGIBLE * shares.max(axis=1, keepdims=True)] = 0
        products = self._forced.copy()
        products[self._inputs] = False
        names = tuple(map(self._name, basis))
        K, B = images[:, pivots], images[:, self._inputs]
        return Subspace(True, names, K, B, not images[:, products].any(), sizes)

    def _name(self, function: Array) -> str:
        used = np.flatnonzero(function)
        if len(used) == 1:
            return self._library.names[int(used[0])]
        return re.sub(
            r"(?<![\d.])1\.0\*",
            "",
            sum_text((float(f"{function[i]:.7g}"), self._library.names[i]) for i in used),
        )
