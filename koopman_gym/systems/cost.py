"""The cost: a rate e'Qe + v'Rv + terms for `steps` steps, and e'Qf e at the horizon.

Here e = x - target, v = u - holding_input, and each term is weight * error(x, u)^2.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import sympy

from koopman_gym.errors import InputError, brief
from koopman_gym.expressions.codegen import ArrayFunction
from koopman_gym.expressions.functions import FUNCTIONS, Expr, exact, quadratic_form, unwrapped
from koopman_gym.files.toml import table
from koopman_gym.systems import fields
from koopman_gym.systems.equations import Equations, joined
from koopman_gym.systems.periodicity import changed_by_a_turn
from koopman_gym.systems.plant import Plant
from koopman_gym.systems.starts import Starts
from koopman_gym.values import Array, weight_matrix, whole_number

MAX_TERMS = 1000

# Gymnasium's max_episode_steps lengthens an episode without telling the environment.
_HORIZON_COVERED = 10_000
_PROBES = 256  # Of a term's largest value within the bounds
_HUGE = 1e100  # A term counts as no more than this, so that the cost of a crash stays finite.


@dataclass(frozen=True)
class Term:
    """Adds weight x error^2 to the cost rate. `text` is the error as it was written."""

    text: str
    error: Expr
    weight: float

    @property
    def is_linear(self) -> bool:
        """In the states and inputs, while no angle passes pi."""
        return fields.is_linear(unwrapped(self.error))

    @property
    def residual(self) -> Expr:
        """What is squared."""
        return exact(math.sqrt(self.weight)) * self.error


@dataclass(frozen=True, eq=False)
class Cost:
    plant: Plant
    target: Array
    holding_input: Array
    steps: int
    Q: Array
    R: Array
    Qf: Array
    terms: Mapping[str, Term]

    @classmethod
    def of(
        cls, plant: Plant, starts: Starts, x: Array, u: Array, values: Mapping[str, Any]
    ) -> "Cost":
        """About the target x and the holding input u, from the fields' values."""
        terms = {}
        for name, term in values["terms"].items():
            place = f"cost.terms.{name}.error"
            error = plant.equations.names.parse(term["error"], place)
            error = _with_reported_angles(plant, starts, x, error)
            if not np.isfinite(ArrayFunction([error], plant.equations.symbols)(joined(x, u))).all():
                raise InputError(f"{place} is not finite at the target. Move the target.")
            terms[name] = Term(term["error"], error, term["weight"])
        weights = (values["Q"], values["R"], values["Qf"])
        return cls(plant, x, u, values["steps"], *weights, MappingProxyType(terms))

    @cached_property
    def reported(self) -> Mapping[Expr, Expr]:
        """Each state's symbol, and the state as the environment reports it."""
        symbols = self.plant.equations.state_symbols
        return {x: _reported(self.plant, self.target, i) for i, x in enumerate(symbols)}

    @cached_property
    def error_rate(self) -> Expr:
        """e'Qe and the terms."""
        terms = (exact(term.weight) * term.error**2 for term in self.terms.values())
        return sympy.Add(quadratic_form(self.Q, [*self.reported.values()], self.target), *terms)

    @cached_property
    def of_input(self) -> Expr:
        """v'Rv over one whole step."""
        weight = self.R * self.plant.step_duration
        return quadratic_form(weight, self.plant.equations.input_symbols, self.holding_input)

    @cached_property
    def _residuals(self) -> ArrayFunction:
        residuals = [term.residual for term in self.terms.values()]
        return ArrayFunction(residuals, self.plant.equations.symbols)

    def residuals(self, x: Array, u: Array) -> Array:
        """(..., terms): each term's error, times the root of its weight."""
        return self._residuals(joined(x, u))

    def stage(self, x: Array, u: Array) -> Array:
        """What it costs to stay for one step at states (..., n) with inputs (..., m)."""
        rates = _quadratic(self.plant.difference(x, self.target), self.Q)
        rates = rates + _quadratic(u - self.holding_input, self.R)
        if self.terms:
            rates = rates + np.sum(self.residuals(x, u) ** 2, axis=-1)
        return np.asarray(rates * self.plant.step_duration)

    def terminal(self, x: Any) -> Any:
        """e'Qf e at states (..., n) as the environment reports them, which may be traced."""
        weighted = self.Qf.any(axis=0)
        errors = np.asarray(x)[..., weighted] - self.target[weighted]
        return _quadratic(errors, self.Qf[np.ix_(weighted, weighted)]) + 0.0

    def of_crash(self, box: Array) -> float:
        """More than any episode costs whose states stay within `box` (n, 2)."""
        error = np.abs(box - self.target[:, None]).max(axis=1)
        effort = np.abs(self.plant.limits - self.holding_input[:, None]).max(axis=1)
        worst = error @ np.abs(self.Q) @ error + effort @ np.abs(self.R) @ effort
        if self.terms:
            worst += self._worst_terms(np.vstack([box, self.plant.limits]))
        duration = max(self.steps, _HORIZON_COVERED) * self.plant.step_duration
        return float(2 * worst * duration + 2 * error @ np.abs(self.Qf) @ error)

    def _worst_terms(self, box: Array) -> float:
        """Sampled towards random corners of the box of (x, u), at every order of magnitude."""
        rng = np.random.default_rng(0)
        centre = np.append(self.target, self.holding_input)
        corners = box[np.arange(len(box)), rng.integers(2, size=(_PROBES, len(box)))]
        shares = np.logspace(-8, 0, 17)[:, None, None]
        residuals = self._residuals(centre + shares * (corners - centre))
        errors = np.minimum(np.nan_to_num(np.abs(residuals)), _HUGE)
        return float((errors.max(axis=(0, 1)) ** 2).sum())


def read_weight(
    value: Any, size: int, label: str, constants: Mapping[str, Expr], *, definite: bool = False
) -> Array:
    """A number, a diagonal or a matrix, whose entries may be expressions in the parameters."""

    def numbers(entry: Any, depth: int) -> Any:
        if isinstance(entry, list | tuple) and depth < 2:
            return [numbers(part, depth + 1) for part in entry]
        is_text = isinstance(entry, str | sympy.Expr)
        return fields.constant(entry, constants, label) if is_text else entry

    return weight_matrix(numbers(value, 0), size, label, definite=definite)


def read_state_weight(given: Any, equations: Equations) -> Array:
    return read_weight(given, len(equations.states), "Q", equations.names.constants)


def read_input_weight(given: Any, equations: Equations) -> Array:
    return read_weight(given, len(equations.inputs), "R", equations.names.constants, definite=True)


def read_terminal_weight(given: Any, equations: Equations) -> Array:
    given = 0 if given is None else given
    return read_weight(given, len(equations.states), "Qf", equations.names.constants)


def read_terms(given: Any, equations: Equations) -> dict[str, dict[str, Any]]:
    """Each term's `error` as text, and its `weight` as a number."""
    given, example = given or {}, "{'tip': {'error': 'sin(x) - 0.2', 'weight': 5}}"
    if not isinstance(given, Mapping):
        raise InputError(f"cost.terms must be a dict such as {example}, got {brief(given)}.")
    whole_number(len(given), "The number of cost terms", 0, MAX_TERMS)
    terms = {}
    for name, entry in given.items():
        place = f"cost.terms.{name}"
        if not isinstance(entry, Mapping):
            raise InputError(f"{place} must have an error and a weight, as in {example}.")
        parts = table(dict(entry), place, {"error": 'error = "x1 - x2"'}, ("weight",))
        text = fields.equation_text(parts["error"], f"{place}.error")
        constants = equations.names.constants
        weight = fields.constant(parts.get("weight", 1), constants, f"{place}.weight")
        if weight < 0:
            raise InputError(f"{place}.weight must be 0 or more, got {weight:g}. Drop the sign.")
        terms[str(name)] = {"error": text, "weight": weight}
    return terms


def _quadratic(vectors: Any, weight: Array) -> Any:
    return np.sum(vectors @ weight * vectors, axis=-1)


def _reported(plant: Plant, target: Array, i: int) -> Expr:
    symbol = plant.equations.state_symbols[i]
    if not plant.angle[i]:
        return symbol
    return exact(target[i]) + FUNCTIONS["wrap"](symbol - exact(target[i]))


def _with_reported_angles(plant: Plant, starts: Starts, target: Array, error: Expr) -> Expr:
    """An error sees each angle as the environment reports it, also in the middle of a step."""
    function = ArrayFunction([error], plant.equations.symbols)
    changes = {
        plant.equations.state_symbols[i]: _reported(plant, target, i)
        for i in np.flatnonzero(plant.angle).tolist()
        if changed_by_a_turn(plant, starts, function, i).any()
    }
    return error.xreplace(changes)
