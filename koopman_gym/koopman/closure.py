"""The search for a Koopman-invariant subspace that contains the state.

Starting from the state, apply the operator, and add whatever part of the result lies outside the
span so far. Whole functions are added, not their monomials: the rotated slow manifold closes on
(eta + xi)^2, but never on eta^2, eta*xi and xi^2. The errors of cost terms are taken in too, where
that makes the optimum exact. Under noise, so are the derivatives along each noisy state: then a
kicked observable is again in the span.
A term is dropped only where it cancels, never because it is small, so units do not decide.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import sympy

from koopman_gym.expressions.formatting import format_expression
from koopman_gym.expressions.functions import Expr
from koopman_gym.koopman.algebra import INTRACTABLE, ONE, Algebra, Monomial, OutOfBudget, Terms
from koopman_gym.koopman.linear_quadratic import is_exact
from koopman_gym.koopman.model import InputKind, KoopmanModel
from koopman_gym.koopman.operator import KoopmanOperator
from koopman_gym.systems.system import System
from koopman_gym.values import Array, whole_number

if TYPE_CHECKING:
    from koopman_gym.koopman.kicks import LiftedKicks

MAX_SIZE = 4000

# In operations on terms, each of some microseconds.
_WORK, _WORK_AN_OBSERVABLE, _MOST_WORK = 20_000, 150, 150_000
_MOST_REMEMBERED = 1000


@dataclass(frozen=True)
class Closure:
    """`model` is None when no invariant subspace of up to `size` observables was found."""

    model: KoopmanModel | None
    size: int


class _Strategy(NamedTuple):
    """How a search widens the span, which may have up to `limit` observables."""

    limit: int
    noisy_states: tuple[int, ...]
    whole_functions: bool = True
    through_input: bool = False
    with_errors: bool = False


# A search that fails has spent its whole budget, and an id or a file gives a new System each time.
_failures: dict[tuple[str, _Strategy], Closure] = {}


def closure_under_noise(system: System, max_size: int | None = None) -> Closure:
    """The subspace that is invariant under the System's kicks too, if it has any."""
    if max_size is None:
        between_kicks = system.derived(find_closure)
        if between_kicks.model is None or not system.is_noisy:
            return between_kicks
    return find_closure(system, max_size, kicked=True)


def find_closure(system: System, max_size: int | None = None, kicked: bool = False) -> Closure:
    """Search up to `max_size` observables: by default 64, or 8 a state if that is more."""
    limit = max(64, 8 * system.n) if max_size is None else max_size
    limit = whole_number(limit, "max_size", system.n, MAX_SIZE)
    strategy = _Strategy(limit, tuple(np.flatnonzero(system.noise)) if kicked else ())
    first = found = _attempt(system, strategy)
    if found.model is None:
        # A large span can be too much work to reduce, and yet close one monomial at a time.
        strategy = strategy._replace(whole_functions=False)
        found = _attempt(system, strategy)
    if found.model is None:
        return first
    if found.model.input_kind == "nonlinear":
        wider = _attempt(system, strategy._replace(through_input=True))
        if wider.model and wider.model.input_kind != "nonlinear":
            return wider
    elif found.model.input_kind == "linear" and found.model.term_weights is None:
        wider = _attempt(system, strategy._replace(with_errors=True))
        if wider.model and is_exact(wider.model):
            return wider
    return found


def _attempt(system: System, strategy: _Strategy) -> Closure:
    key = (system.fingerprint, strategy)
    if known := _failures.get(key):
        return known
    search = _Search(system, strategy)
    try:
        model = search.close()
    except INTRACTABLE:
        if len(_failures) >= _MOST_REMEMBERED:
            _failures.clear()
        return _failures.setdefault(key, Closure(None, search.size))
    return Closure(model, len(model.observables))


class _Search:
    """The span of the state, the constant and `basis`, which is kept in reduced echelon form."""

    def __init__(self, system: System, strategy: _Strategy) -> None:
        self._system, self._strategy = system, strategy
        self._work = min(_WORK + _WORK_AN_OBSERVABLE * strategy.limit, _MOST_WORK)
        self._algebra = Algebra(system.state_symbols + system.input_symbols, self._work)
        self._forced = KoopmanOperator.of(system, self._algebra, with_input=True)
        self._slopes = {
            system.state_symbols[i]: KoopmanOperator.derivative(
                self._algebra, system.state_symbols[i]
            )
            for i in strategy.noisy_states
        }
        self._states: list[Monomial] = [((i, 1),) for i in range(system.n)]
        self._inputs: list[Monomial] = [((system.n + j, 1),) for j in range(system.m)]
        self._given = {ONE, *self._states}
        self._basis: dict[Monomial, Terms] = {}

    @cached_property
    def _drift(self) -> KoopmanOperator:
        """Made within the search, which gives up if the equations are undefined at u = 0."""
        return KoopmanOperator.of(self._system, self._algebra, with_input=False)

    @property
    def size(self) -> int:
        return self._system.n + len(self._basis)

    def close(self) -> KoopmanModel:
        waiting = deque({state: Fraction(1)} for state in self._states)
        for error in self._errors() if self._strategy.with_errors else ():
            waiting.extend(self._absorb(error))
        while waiting:
            function = waiting.popleft()
            images = [self._drift(function), *self._derivatives(function).values()]
            if self._strategy.through_input:
                images += self._input_factors(function)[0]
            for image in images:
                waiting.extend(self._absorb(image))
        self._algebra.budget = self._work + 100 * self.size
        return self._model()

    def _derivatives(self, function: Terms) -> dict[Expr, Terms]:
        """Along each noisy state that the function depends on."""
        if not self._slopes:
            return {}
        generators = self._algebra.generators
        used = {x for monomial in function for g, _ in monomial for x in generators[g].free_symbols}
        return {x: slope(function) for x, slope in self._slopes.items() if x in used}

    def _kicks(self, functions: list[Terms], column: dict[Monomial, int]) -> "LiftedKicks | None":
        if not self._slopes:
            return None
        import scipy.sparse  # Slow to import, and most plants have no noise.

        from koopman_gym.koopman.kicks import LiftedKicks

        size, system = len(column), self._system
        deviations = dict(zip(system.state_symbols, system.kicks.tolist(), strict=True))
        shifts = {x: scipy.sparse.dok_array((size, size)) for x in self._slopes}
        for row, function in enumerate(functions):
            for x, slope in self._derivatives(function).items():
                for monomial in slope.keys() & column.keys():
                    shifts[x][row, column[monomial]] = deviations[x] * float(slope[monomial])
        return LiftedKicks([shift.tocsr() for shift in shifts.values()], size)

    def _errors(self) -> list[Terms]:
        """The cost terms' errors, less their parts that are linear in the inputs."""
        errors = (self._algebra.terms(term.error) for term in self._system.terms.values())
        inputs = set(self._system.input_symbols)
        parts = [{m: c for m, c in error.items() if m not in self._inputs} for error in errors]
        generators = self._algebra.generators
        if any(generators[g].free_symbols & inputs for part in parts for m in part for g, _ in m):
            raise ValueError("An input enters an error nonlinearly.")
        return parts

    def _term_weights(self, pivots: list[Monomial]) -> Array | None:
        try:
            if any(map(self._outside, self._errors())):
                return None
            columns = [*pivots, *self._inputs]
            weights = np.zeros((len(self._system.terms), len(columns)))
            for row, term in zip(weights, self._system.terms.values(), strict=True):
                error = self._algebra.terms(term.residual)
                row[:] = [error.get(monomial, 0) for monomial in columns]
        except INTRACTABLE:
            return None
        return weights

    def _outside(self, terms: Terms) -> Terms:
        rest = {monomial: c for monomial, c in terms.items() if monomial not in self._given}
        for pivot in [monomial for monomial in rest if monomial in self._basis]:
            self._algebra.add(rest, self._basis[pivot], -rest[pivot])
        return rest

    def _absorb(self, image: Terms) -> Iterable[Terms]:
        rest = self._outside(image)
        parts = [rest] if self._strategy.whole_functions else [{m: c} for m, c in rest.items()]
        for part in filter(None, parts):
            if self.size >= self._strategy.limit:
                raise OutOfBudget
            pivot = min(part, key=_order)
            function = self._algebra.add({}, part, 1 / part[pivot])
            for other in self._basis.values():
                if pivot in other:
                    self._algebra.add(other, function, -other[pivot])
            self._basis[pivot] = function
            yield dict(function)

    def _input_factors(self, function: Terms) -> tuple[list[Terms], bool]:
        """What multiplies each input in the function's image, and whether that is all."""
        system, generators = self._system, self._algebra.generators
        inputs = set(system.input_symbols)
        factors: list[Terms] = [{} for _ in inputs]
        affine = True
        effect = self._algebra.add(self._forced(function), self._drift(function), -1)
        for monomial, coefficient in effect.items():
            forced = [(g, p) for g, p in monomial if generators[g].free_symbols & inputs]
            if len(forced) == 1 and forced[0][1] == 1 and generators[forced[0][0]] in inputs:
                rest = tuple(factor for factor in monomial if factor != forced[0])
                factors[forced[0][0] - system.n][rest] = coefficient
            else:
                affine = False
        return factors, affine

    def _model(self) -> KoopmanModel:
        system = self._system
        pivots = [*self._states, *sorted(self._basis, key=_order)]
        functions = [self._basis.get(pivot, {pivot: Fraction(1)}) for pivot in pivots]
        drifts = [self._drift(function) for function in functions]
        if self._slopes or any(ONE in drift for drift in drifts):
            pivots.append(ONE)
            functions.append({ONE: Fraction(1)})
            drifts.append(self._drift(functions[-1]))
        column = {pivot: index for index, pivot in enumerate(pivots)}
        size = len(pivots)
        K, B, N = (
            np.zeros((size, size)),
            np.zeros((size, system.m)),
            np.zeros((system.m, size, size)),
        )

        def fill(row: Any, terms: Terms) -> None:
            for monomial in terms.keys() & column.keys():
                row[column[monomial]] = terms[monomial]

        invariant = True
        for i, (function, drift) in enumerate(zip(functions, drifts, strict=True)):
            fill(K[i], drift)
            factors, affine = self._input_factors(function)
            invariant &= affine and not any(map(self._outside, factors))
            for j, factor in enumerate(factors):
                B[i, j] = factor.pop(ONE, 0)
                fill(N[j, i], factor)
        kind: InputKind = "nonlinear" if not invariant else "bilinear" if N.any() else "linear"
        expressions = tuple(map(self._algebra.expression, functions))
        names = tuple(map(_name, expressions))
        weights, kicks = self._term_weights(pivots), self._kicks(functions, column)
        return KoopmanModel(system, names, expressions, K, B, N, kind, weights, kicks)


def _order(monomial: Monomial) -> tuple[Any, ...]:
    """Lowest degree first; then x1^2, x1*x2, x2^2."""
    return sum(abs(power) for _, power in monomial), [(g, -power) for g, power in monomial]


def _name(expression: Expr) -> str:
    small = expression.is_Add and len(expression.args) <= 10 and expression.is_polynomial()
    forms = [expression]
    if small and sympy.total_degree(expression) <= 8:
        forms.append(sympy.factor(expression))
    return min(map(format_expression, forms), key=len)
