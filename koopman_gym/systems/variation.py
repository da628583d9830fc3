"""The parameters that are drawn anew for each episode, each uniformly in its range."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from koopman_gym.errors import InputError, brief, unknown
from koopman_gym.expressions.codegen import ArrayFunction
from koopman_gym.expressions.functions import Expr
from koopman_gym.systems import fields
from koopman_gym.systems.equations import MAX_VARIABLES, Equations
from koopman_gym.values import Array, Mask, whole_number

_EXAMPLE = "{'m': (0.15, 0.25)}"
_PROBES = 64  # Of the draws, inside the ranges and at their corners


@dataclass(frozen=True, eq=False)
class Variation:
    """`box` (q, 2) and `nominal` (q,), for the parameters in `names`.

    In `equations` they are further states, which stay put.
    """

    names: tuple[str, ...]
    box: Array
    nominal: Array
    equations: Equations

    @classmethod
    def of(cls, equations: Equations, values: Mapping[str, Any]) -> "Variation":
        """From the fields' values."""
        ranges = values["vary"]
        nominal = np.array([equations.parameters[name] for name in ranges], dtype=np.float64)
        box = np.array([*ranges.values()], dtype=np.float64).reshape(-1, 2)
        return cls(tuple(ranges), box, nominal, equations.with_as_states(ranges))

    @cached_property
    def symbols(self) -> tuple[Expr, ...]:
        return tuple(self.equations.names.meanings[name] for name in self.names)

    def at(self, uniforms: Sequence[Any]) -> list[Any]:
        """The draws for numbers in [0, 1), which may be traced."""
        ranges = zip(self.box.tolist(), uniforms, strict=False)
        return [low + (high - low) * uniform for (low, high), uniform in ranges]

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """(count, q)."""
        return rng.uniform(self.box[:, 0], self.box[:, 1], (count, len(self.names)))

    def __str__(self) -> str:
        ranges = zip(self.names, self.box.tolist(), strict=True)
        return ", ".join(f"{name} in [{low:g}, {high:g}]" for name, (low, high) in ranges)


class Domain:
    """For which draws the equations and the sensors are defined.

    They are tried at some states (k, n), the target first, where the nominal plant is defined.
    """

    def __init__(
        self, variation: Variation, readings: Sequence[Expr], states: Array, holding_input: Array
    ) -> None:
        self._variation, self._states, self._input = variation, states, holding_input
        self._expressions = [*variation.equations.expressions[: states.shape[1]], *readings]
        self._values = ArrayFunction(self._expressions, variation.equations.symbols)

    def check_ranges(self) -> None:
        variation = self._variation
        used = _symbols_in(self._expressions)
        shares = np.random.default_rng(0).random((_PROBES, len(variation.names)))
        draws = np.array(variation.at(list(np.vstack([shares, shares.round()]).T))).T
        # Each alone first, so that the message can name the one at fault.
        for i, name in enumerate(variation.names):
            if variation.symbols[i] not in used:
                raise InputError(
                    f"vary.{name}: no equation or sensor uses {name}, so a draw would change "
                    "nothing. The cost, target, limits and bounds stay nominal. Remove it."
                )
            alone = np.where(np.arange(len(variation.names)) == i, draws, variation.nominal)
            self._check_range(alone, [i])
        self._check_range(draws, range(len(variation.names)))

    def check(self, draws: Array, label: str) -> None:
        """Of given values (count, q)."""
        if (undefined := self._undefined(draws, self._states[:1])).any():
            shown = dict(zip(self._variation.names, draws[undefined.argmax()], strict=True))
            raise InputError(
                f"{label}: the equations or the sensors are undefined for {fields.listed(shown)}. "
                "Give other values."
            )

    def _check_range(self, draws: Array, columns: Sequence[int]) -> None:
        names = self._variation.names
        keys = ", ".join(f"vary.{names[i]}" for i in columns)
        if (undefined := self._undefined(draws, self._states)).any():
            shown = {names[i]: draws[undefined.argmax(), i] for i in columns}
            raise InputError(
                f"{keys}: the equations or the sensors are undefined for the draw "
                f"{fields.listed(shown)}. Narrow the range, or leave it out of `vary`."
            )
        signs = np.sign(self._divisors(self._points(draws, self._states[:1])))[:, 0]
        if (signs.min(axis=0) < signs.max(axis=0)).any():
            raise InputError(
                f"{keys}: the equations or the sensors are undefined for some draw, as they divide "
                "by zero inside the range. Narrow it."
            )

    def _undefined(self, draws: Array, states: Array) -> Mask:
        usually = np.isfinite(self._values(self._points(self._variation.nominal[None], states)))
        is_defined = np.isfinite(self._values(self._points(draws, states)))
        return np.asarray((usually & ~is_defined).any(axis=(1, 2)))

    @cached_property
    def _divisors(self) -> ArrayFunction:
        powers = {power for row in self._expressions for power in row.atoms(sympy.Pow)}
        bases = [power.base for power in powers if power.exp.is_negative]
        return ArrayFunction(bases, self._variation.equations.symbols)

    def _points(self, draws: Array, states: Array) -> Array:
        """(draws, states, n + q + m)."""
        parts = (states[None], draws[:, None], self._input[None, None])
        shape = (len(draws), len(states))
        return np.dstack([np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts])


def read_vary(given: Any, equations: Equations) -> dict[str, Array]:
    """A range for each drawn parameter, in the order of the parameters."""
    if given is None:
        return {}
    ranges = _ranges(given, equations) if isinstance(given, Mapping) else _shares(given, equations)
    if ranges:
        label = "vary: the number of states and drawn parameters"
        whole_number(len(equations.states) + len(ranges), label, most=MAX_VARIABLES)
    return {name: ranges[name] for name in equations.parameters if name in ranges}


def _ranges(given: Mapping[Any, Any], equations: Equations) -> dict[str, Array]:
    ranges = {}
    for name, entry in fields.named(given, "vary", _EXAMPLE).items():
        place = f"vary.{name}"
        if name in equations.definitions:
            raise InputError(f"{place} is a definition. Vary the parameters that it is made of.")
        if name not in equations.parameters:
            raise InputError(f"{place}: {unknown('parameter', name, equations.parameters)}")
        if not fields.is_sequence(entry):  # It could be a share, a width or a value.
            raise InputError(
                f"{place} must be a range [low, high], got {brief(entry)}. For 10 % either way, "
                f'write ["0.9*{name}", "1.1*{name}"].'
            )
        ranges[name] = fields.interval(entry, equations.names.constants, place, wide=False)
    return ranges


def _shares(given: Any, equations: Equations) -> dict[str, Array]:
    """Each parameter of the equations, moved by this share of itself."""
    if fields.is_sequence(given) or isinstance(given, bool):
        raise InputError(f"vary must be a share such as 0.1, or {_EXAMPLE}; got {brief(given)}.")
    share = fields.constant(given, equations.names.constants, "vary")
    if not 0 <= share < 1:
        raise InputError(
            f"vary must be a share from 0 to under 1, such as 0.1 for 10 %; got {share:g}. For "
            f"wider ranges, name them: {_EXAMPLE}."
        )
    if share == 0:
        return {}
    values = {name: value for name, value in equations.parameters.items() if value}
    right_sides = equations.with_as_states(values).expressions[: len(equations.states)]
    used = set(map(str, _symbols_in(right_sides)))
    if used.isdisjoint(values):
        raise InputError(
            f"vary = {share:g} has nothing to move: the equations have no parameter other than 0. "
            "Name their numbers under `parameters`, or give a load a range of its own."
        )
    moved = np.array([1 - share, 1 + share])
    return {name: np.sort(value * moved) for name, value in values.items() if name in used}


def _symbols_in(expressions: Iterable[Expr]) -> set[Expr]:
    return {symbol for expression in expressions for symbol in expression.free_symbols}
