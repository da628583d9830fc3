"""System: the one definition from which steps, models, controllers and optima are derived.

    flow:  x' = f(x, u),      J = integral of e'Qe + v'Rv
    map:   x+ = f(x, u),      J = sum of e'Qe + v'Rv

with e = x - target and v = u - holding_input.
"""

import copy
import hashlib
import os
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from pathlib import Path
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np
import sympy
from numpy.typing import ArrayLike

from koopman_gym import values
from koopman_gym.errors import InputError, unknown
from koopman_gym.expressions.codegen import ArrayFunction, numbered
from koopman_gym.expressions.functions import Expr, exact, quadratic_form, to_native
from koopman_gym.expressions.parser import parse
from koopman_gym.systems import fields
from koopman_gym.systems.bounds import UNSTATED_REACH, Rule, catalogue_reach
from koopman_gym.systems.equilibrium import holding_input
from koopman_gym.systems.exchange import nonlinear_system
from koopman_gym.systems.scales import typical_scales
from koopman_gym.systems.system_file import write_definition
from koopman_gym.values import Array

MAX_VARIABLES = 500
MAX_STEPS = 10_000_000
MAX_TEXT = 500_000
SETTINGS = ("dt", "steps", "Q", "R", "start", "limits", "bounds", "target")

# Gymnasium's max_episode_steps lengthens an episode without telling the environment.
_HORIZON_COVERED = 10_000

T = TypeVar("T")


class System:
    """A plant, its quadratic cost, its limits and its starts. Immutable; see `replace`.

    Args:
        equations: For each state, its derivative (or next value), as text or SymPy.
        start: The box of starting states: `(low, high)` for all states, or a dict or list of them.
        limits: `(low, high)` for each input, keyed by the input's name.
        parameters: Named numbers that the other arguments may use.
        time: `"continuous"` or `"discrete"`.
        dt: How long an input is held. For a map it only labels time, and defaults to 1.
        steps: The length of an episode.
        Q, R: Cost weights: a number, a diagonal or a matrix.
        target: The state to reach, as a dict or list; the origin by default.
        bounds: Leaving these ends an episode. Given like `start`; by default they are
            so far away that only a runaway reaches them.
        name: Shown in tables and plots.
        note: A caveat to show beside every score.
    """

    def __init__(
        self,
        equations: Mapping[Any, Any],
        *,
        start: Any,
        limits: Mapping[Any, Any] | None = None,
        parameters: Mapping[Any, float] | None = None,
        time: str = "continuous",
        dt: float | None = None,
        steps: int = 400,
        Q: ArrayLike = 1.0,
        R: ArrayLike = 1.0,
        target: Any = None,
        bounds: Any = None,
        name: str = "Custom",
        note: str = "",
    ) -> None:
        equations = fields.named(equations, "equations", "{'x': 'x^2 + u'}")
        limits = fields.named({} if limits is None else limits, "limits", "{'u': (-1, 1)}")
        given = fields.named({} if parameters is None else parameters, "parameters", "{'mu': 1}")
        fields.check_distinct(states=equations, inputs=limits, parameters=given)
        self.name, self.note = str(name), str(note)
        self.states, self.inputs = tuple(equations), tuple(limits)
        self.n = values.whole_number(len(equations), "The number of states", most=MAX_VARIABLES)
        self.m = values.whole_number(len(limits), "The number of inputs", 0, MAX_VARIABLES)
        self.parameters: Mapping[str, float] = MappingProxyType(
            {key: fields.constant(value, {}, f"parameters.{key}") for key, value in given.items()}
        )
        if time not in ("continuous", "discrete"):
            raise InputError(unknown("time", time, ["continuous", "discrete"]))
        self.discrete = time == "discrete"
        if dt is None and not self.discrete:
            raise InputError("dt is missing. Give the time for which an input is held: dt = 0.05.")
        self.dt = 1.0 if dt is None else values.positive_number(dt, "dt")
        self.step_duration = 1.0 if self.discrete else self.dt  # What a cost rate is multiplied by
        self.steps = values.whole_number(steps, "steps", most=MAX_STEPS)
        self.Q = values.weight_matrix(Q, self.n, "Q", definite=False)
        self.R = values.weight_matrix(R, self.m, "R", definite=True)

        constants = {key: exact(value) for key, value in self.parameters.items()}
        self._read_equations(equations, constants)
        self._read_boxes(start, limits, target, constants)
        self.holding_input = holding_input(self)
        self.scales = typical_scales(self)
        self._read_bounds(bounds, constants)
        for array in (*vars(self).values(), self.scales.states, self.scales.inputs):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False
        self._derived: dict[Callable[[System], Any], Any] = {}
        self._definition: dict[str, Any] = {
            "equations": dict(self.equation_texts),
            "parameters": dict(self.parameters),
            **copy.deepcopy({"start": start, "limits": limits, "target": target, "bounds": bounds}),
            "time": time,
            "dt": dt,
            "steps": steps,
            "Q": self.Q,
            "R": self.R,
            "name": name,
            "note": note,
        }

    def _read_equations(self, equations: Mapping[str, Any], constants: Mapping[str, Expr]) -> None:
        texts = {k: fields.equation_text(v, f"states.{k}.equation") for k, v in equations.items()}
        values.whole_number(sum(map(len, texts.values())), "The equations' length", 0, MAX_TEXT)
        symbols = {name: sympy.Symbol(name) for name in self.states + self.inputs}
        names = {**symbols, **constants}
        self.equation_texts: Mapping[str, str] = MappingProxyType(texts)
        self.state_symbols = tuple(symbols[name] for name in self.states)
        self.input_symbols = tuple(symbols[name] for name in self.inputs)
        self.expressions = tuple(parse(v, names, f"states.{k}.equation") for k, v in texts.items())
        self._rates = ArrayFunction(self.expressions, list(symbols.values()))

    def _read_boxes(
        self, start: Any, limits: Any, target: Any, constants: Mapping[str, Expr]
    ) -> None:
        starts = fields.by_name(start, self.states, "start", depth=1)
        targets = fields.by_name(target, self.states, "target", depth=0)
        self.start, self.target = np.empty((self.n, 2)), np.empty(self.n)
        self.limits = np.empty((self.m, 2))
        for j, (name, limit) in enumerate(limits.items()):
            self.limits[j] = fields.interval(limit, constants, f"inputs.{name}.limits", wide=True)
        for i, name in enumerate(self.states):
            place = f"states.{name}"
            if name not in starts:
                raise InputError(f"{place}.start is missing. Give a range such as [-1, 1].")
            self.start[i] = fields.interval(starts[name], constants, f"{place}.start", wide=False)
            self.target[i] = fields.constant(targets.get(name, 0), constants, f"{place}.target")

    def _read_bounds(self, bounds: Any, constants: Mapping[str, Expr]) -> None:
        given = fields.by_name(bounds, self.states, "bounds", depth=1)
        self.bounds = np.empty((self.n, 2))
        self.bounds_stated = np.array([name in given for name in self.states])
        for i, name in enumerate(self.states):
            place, sides = f"states.{name}", np.array([-1.0, 1.0])
            if name not in given:
                wall = self.target[i] + sides * UNSTATED_REACH * self.scales.states[i]
            elif given[name] is Rule.CATALOGUE:
                farthest = np.abs(self.start[i] - self.target[i]).max()
                wall = self.target[i] + sides * catalogue_reach(farthest)
            else:
                wall = given[name]
            low, high = fields.interval(wall, constants, f"{place}.bounds", wide=True)
            self.bounds[i] = low, high
            for part, points in (("start", self.start[i]), ("target", self.target[i : i + 1])):
                if points.min() < low or points.max() > high:
                    raise InputError(
                        f"{place}.{part} is outside the bounds [{low:g}, {high:g}]. "
                        f"Widen the bounds or move the {part}."
                    )

    @cached_property
    def equations(self) -> Mapping[str, Expr]:
        """Each state's right-hand side in SymPy, with the parameters' values filled in."""
        return MappingProxyType(
            dict(zip(self.states, map(to_native, self.expressions), strict=True))
        )

    def f(self, x: ArrayLike, u: ArrayLike) -> Array:
        """The right-hand side at states (..., n) and inputs (..., m), with no clipping."""
        x, u = np.atleast_1d(x), np.atleast_1d(u)
        if x.shape[-1] != self.n or u.shape[-1] != self.m:
            raise InputError(
                f"f takes shapes (..., {self.n}) and (..., {self.m}), got {x.shape} and {u.shape}."
            )
        batch = np.broadcast_shapes(x.shape[:-1], u.shape[:-1])
        parts = [np.broadcast_to(part, (*batch, part.shape[-1])) for part in (x, u)]
        return self._rates(np.concatenate(parts, axis=-1))

    @cached_property
    def state_cost(self) -> Expr:
        """e'Qe."""
        return quadratic_form(self.Q, self.state_symbols, self.target)

    def state_costs(self, x: Array) -> Array:
        """What it costs to stay for one step at each of the states (..., n)."""
        errors = x - self.target
        return np.asarray(np.sum(errors @ self.Q * errors, axis=-1) * self.step_duration)

    @cached_property
    def input_cost(self) -> Expr:
        """v'Rv over one whole step."""
        weight = self.R * self.step_duration
        return quadratic_form(weight, self.input_symbols, self.holding_input)

    @cached_property
    def crash_cost(self) -> float:
        """What a step that leaves the bounds costs: more than any episode inside them."""
        error = np.abs(self.bounds - self.target[:, None]).max(axis=1)
        effort = np.abs(self.limits - self.holding_input[:, None]).max(axis=1)
        worst = error @ np.abs(self.Q) @ error + effort @ np.abs(self.R) @ effort
        duration = max(self.steps, _HORIZON_COVERED) * self.step_duration
        return float(2 * worst * duration)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of everything that decides an episode's course and cost from a given start."""
        arrays = (self.Q, self.R, self.limits, self.bounds, self.target, self.holding_input)
        texts = (self.inputs, dict(self.equation_texts), dict(self.parameters))
        numbers = (self.discrete, self.dt, self.steps, *(array.tolist() for array in arrays))
        return hashlib.sha256(repr((texts, numbers)).encode()).hexdigest()

    def variable_names(self, state_prefix: str) -> dict[Expr, str]:
        """The names that stand for the states and the inputs in generated source."""
        names = numbered(state_prefix, self.n) + numbered("u", self.m)
        return dict(zip(self.state_symbols + self.input_symbols, names, strict=True))

    def sample_starts(self, rng: np.random.Generator, count: int) -> Array:
        """`count` starts, uniform in the box, of shape (count, n)."""
        starts = rng.random((count, self.n))
        starts *= self.start[:, 1] - self.start[:, 0]
        starts += self.start[:, 0]
        return starts

    def check_starts(self, x0: object) -> Array:
        """One start or several, as an array (count, n) inside the bounds."""
        starts = values.finite_array(x0, "x0")
        shape = starts.shape
        if starts.ndim < 2:
            starts = starts.reshape((-1, 1) if self.n == 1 else (1, -1))
        if starts.ndim != 2 or starts.shape[1] != self.n or len(starts) == 0:
            raise InputError(
                f"x0 must have shape ({self.n},) or (starts, {self.n}), one number for each of "
                f"({', '.join(self.states)}); got shape {shape}."
            )
        outside = (starts < self.bounds[:, 0]) | (starts > self.bounds[:, 1])
        if outside.any():
            row, i = np.argwhere(outside)[0]
            raise InputError(
                f"x0 has {self.states[i]} = {starts[row, i]:g}, outside the bounds "
                f"[{self.bounds[i, 0]:g}, {self.bounds[i, 1]:g}]. Start inside or widen `bounds`."
            )
        return starts

    def check_start(self, x0: object) -> Array:
        """Exactly one start inside the bounds, of shape (n,)."""
        start: Array = self.check_starts(values.vector(x0, self.states, "x0"))[0]
        return start

    def replace(self, /, **changes: Any) -> "System":
        """A copy with other parameter values or settings.

        A parameter that shares a setting's name is reached as `parameters.R`, the setting as
        `system.R`.
        """
        definition = {**self._definition, "parameters": dict(self.parameters)}
        for key, value in changes.items():
            group, _, name = key.rpartition(".")
            is_parameter = name in self.parameters and group in ("", "parameters")
            is_setting = name in SETTINGS and group in ("", "system")
            if is_parameter and is_setting:
                raise InputError(
                    f"{key} is both a parameter and a setting. Write parameters.{key} or "
                    f"system.{key}."
                )
            if is_parameter:
                definition["parameters"][name] = value
            elif not is_setting:
                raise InputError(unknown("keyword", key, [*self.parameters, *SETTINGS]))
            elif name in ("start", "limits", "bounds", "target"):
                names = self.inputs if name == "limits" else self.states
                entries = partial(fields.by_name, names=names, label=name, depth=name != "target")
                definition[name] = entries(definition[name]) | entries(value)
            else:
                definition[name] = value
        return _rebuild(definition) if changes else self

    def with_steps(self, steps: int) -> "System":
        """This System with another horizon; itself, with all that it has derived, if the same."""
        return self if steps == self.steps else _rebuild({**self._definition, "steps": steps})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a system file."""
        write_definition(self.plain_definition(), Path(path))

    def plain_definition(self) -> dict[str, Any]:
        """The arguments that rebuild this System, in plain numbers, text, lists and dicts."""
        bounds = zip(self.states, self.bounds.tolist(), self.bounds_stated, strict=True)
        return {
            "equations": dict(self.equation_texts),
            "parameters": dict(self.parameters),
            "start": dict(zip(self.states, self.start.tolist(), strict=True)),
            "target": dict(zip(self.states, self.target.tolist(), strict=True)),
            "bounds": {name: ends for name, ends, stated in bounds if stated},
            "limits": dict(zip(self.inputs, self.limits.tolist(), strict=True)),
            "time": "discrete" if self.discrete else "continuous",
            "dt": self.dt,
            "steps": self.steps,
            "Q": self.Q.tolist(),
            "R": self.R.tolist(),
            "name": self.name,
            "note": self.note,
        }

    def to_control(self) -> Any:
        """The plant as a python-control nonlinear system, with no input limits."""
        return nonlinear_system(self)

    def derived(self, build: Callable[["System"], T]) -> T:
        """`build(self)`, computed once for this System."""
        if build not in self._derived:
            self._derived.setdefault(build, build(self))  # Racing threads all get the first.
        result: T = self._derived[build]
        return result

    def __setattr__(self, name: str, value: object) -> None:
        if "_definition" in self.__dict__:
            raise AttributeError(f"A System is immutable. Use system.replace({name}=...).")
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self._definition,)

    def __deepcopy__(self, memo: object) -> "System":
        return self

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, System)
            and self.fingerprint == other.fingerprint
            and np.array_equal(self.start, other.start)
        )

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return f"<System {self.name}: states {self.states}, inputs {self.inputs}>"

    def __str__(self) -> str:
        mark = "+" if self.discrete else "'"
        lines = [f"{name}{mark} = {text}" for name, text in self.equation_texts.items()]
        if self.parameters:
            lines.append("with " + ", ".join(f"{k} = {v:g}" for k, v in self.parameters.items()))
        return "\n".join(lines)


def _rebuild(definition: Mapping[str, Any]) -> System:
    return System(**definition)
