"""The parts of a cost: the weights Q, R and Qf, and the terms weight x error^2."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from koopman_gym import values
from koopman_gym.errors import InputError, brief
from koopman_gym.expressions.codegen import ArrayFunction
from koopman_gym.expressions.functions import Expr, exact, quadratic_form, unwrapped
from koopman_gym.files.toml import table
from koopman_gym.systems import angles, fields
from koopman_gym.systems.names import Names
from koopman_gym.values import Array

if TYPE_CHECKING:
    from koopman_gym.systems.system import System

MAX_TERMS = 1000

# Gymnasium's max_episode_steps lengthens an episode without telling the environment.
_HORIZON_COVERED = 10_000
_PROBES = 256  # Of a term's largest value within the bounds
_HUGE = 1e100  # A term counts as no more than this, so that the charge for a crash stays finite.


@dataclass(frozen=True)
class Term:
    """Adds weight x error^2 to the cost rate. `text` is the error as it was written."""

    text: str
    error: Expr
    weight: float
    written_weight: float | str

    @property
    def is_linear(self) -> bool:
        """In the states and inputs, while no angle passes pi."""
        return _is_linear(unwrapped(self.error))

    @property
    def residual(self) -> Expr:
        """What is squared."""
        return exact(math.sqrt(self.weight)) * self.error


def _is_linear(node: Expr) -> bool:
    varying = [part for part in node.args if part.free_symbols]
    if node.is_Add or (node.is_Mul and len(varying) == 1):
        return all(map(_is_linear, varying))
    return not varying


def read_weight(
    value: Any, size: int, label: str, constants: Mapping[str, Expr], *, definite: bool = False
) -> Array:
    """A number, a diagonal or a matrix, whose entries may be expressions in the parameters."""

    def numbers(entry: Any, depth: int) -> Any:
        if isinstance(entry, list | tuple) and depth < 2:
            return [numbers(part, depth + 1) for part in entry]
        is_text = isinstance(entry, str | sympy.Expr)
        return fields.constant(entry, constants, label) if is_text else entry

    return values.weight_matrix(numbers(value, 0), size, label, definite=definite)


def read_terms(system: "System", given: Any, names: Names) -> dict[str, Term]:
    example = "{'tip': {'error': 'sin(x) - 0.2', 'weight': 5}}"
    if not isinstance(given, Mapping):
        raise InputError(f"cost.terms must be a dict such as {example}, got {brief(given)}.")
    values.whole_number(len(given), "The number of cost terms", 0, MAX_TERMS)
    terms = {}
    for name, entry in given.items():
        place = f"cost.terms.{name}"
        if not isinstance(entry, Mapping):
            raise InputError(f"{place} must have an error and a weight, as in {example}.")
        parts = table(dict(entry), place, {"error": 'error = "x1 - x2"'}, ("weight",))
        text = fields.equation_text(parts["error"], f"{place}.error")
        written = parts.get("weight", 1)
        weight = fields.constant(written, names.constants, f"{place}.weight")
        if weight < 0:
            raise InputError(f"{place}.weight must be 0 or more, got {weight:g}. Drop the sign.")
        error = _with_reported_angles(system, names.parse(text, f"{place}.error"))
        at_target = ArrayFunction([error], system.state_symbols + system.input_symbols)(
            np.append(system.target, system.holding_input)
        )
        if not np.isfinite(at_target).all():
            raise InputError(f"{place}.error is not finite at the target. Move the target.")
        terms[str(name)] = Term(text, error, weight, fields.plain(written, depth=0))
    return terms


def _with_reported_angles(system: "System", error: Expr) -> Expr:
    """An error sees each angle as the environment reports it, also in the middle of a step."""
    evaluate = ArrayFunction([error], system.state_symbols + system.input_symbols)

    def function(x: Array, u: Array) -> Array:
        return evaluate(np.hstack([x, u]))

    changes = {
        system.state_symbols[i]: angles.reported(system, system.state_symbols[i])
        for i in np.flatnonzero(system.angle).tolist()
        if angles.changed_by_a_turn(system, function, i).any()
    }
    return error.xreplace(changes)


def error_cost(system: "System") -> Expr:
    reported = [angles.reported(system, symbol) for symbol in system.state_symbols]
    terms = (exact(term.weight) * term.error**2 for term in system.terms.values())
    return sympy.Add(quadratic_form(system.Q, reported, system.target), *terms)


def crash_cost(system: "System") -> float:
    """What a step that leaves the bounds costs: more than any episode inside them."""
    error = np.abs(system.observation_box - system.target[:, None]).max(axis=1)
    effort = np.abs(system.limits - system.holding_input[:, None]).max(axis=1)
    worst = error @ np.abs(system.Q) @ error + effort @ np.abs(system.R) @ effort
    if system.terms:
        worst += _worst_terms(system)
    duration = max(system.steps, _HORIZON_COVERED) * system.step_duration
    return float(2 * worst * duration + 2 * error @ np.abs(system.Qf) @ error)


def _worst_terms(system: "System") -> float:
    """Sampled towards random corners of the bounds and limits, at every order of magnitude."""
    rng = np.random.default_rng(0)
    box = np.vstack([system.observation_box, system.limits])
    centre = np.append(system.target, system.holding_input)
    corners = box[np.arange(len(box)), rng.integers(2, size=(_PROBES, len(box)))]
    shares = np.logspace(-8, 0, 17)[:, None, None]
    x, u = np.split(centre + shares * (corners - centre), [system.n], axis=-1)
    errors = np.minimum(np.nan_to_num(np.abs(system.term_errors(x, u))), _HUGE)
    return float((errors.max(axis=(0, 1)) ** 2).sum())
