"""System: the one definition from which steps, models, controllers and optima are derived.

    flow:  x' = f(x, u),      J = integral of e'Qe + v'Rv + terms,  + e'Qf e at the horizon
    map:   x+ = f(x, u),      J = sum of e'Qe + v'Rv + terms,       + e'Qf e at the horizon

with e = x - target, v = u - holding_input, and each term weight * error(x, u)^2.
"""

import copy
import hashlib
import math
import os
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from koopman_gym import values
from koopman_gym.errors import InputError, unknown
from koopman_gym.expressions.codegen import ArrayFunction, numbered
from koopman_gym.expressions.functions import Expr, quadratic_form, to_native
from koopman_gym.systems import angles, cost, definition, fields
from koopman_gym.systems.bounds import check_inside, complete_bounds, stated_bounds
from koopman_gym.systems.definition import SETTINGS as SETTINGS
from koopman_gym.systems.exchange import nonlinear_system
from koopman_gym.systems.names import Names
from koopman_gym.systems.noise import read_noise
from koopman_gym.systems.observer import read_observer
from koopman_gym.systems.references import find_references
from koopman_gym.systems.scales import typical_scales
from koopman_gym.systems.starts import checked_starts, read_starts
from koopman_gym.systems.system_file import write_definition
from koopman_gym.systems.targets import operating_point, read_targets, rests_for_free
from koopman_gym.values import Array

MAX_VARIABLES = 500
MAX_STEPS = 10_000_000
MAX_TEXT = 500_000

T = TypeVar("T")


class System:
    """A plant, its quadratic cost, its limits and its starts. Immutable; see `replace`.

    Args:
        equations: For each state, its derivative (or next value), as text or SymPy.
        start: The box of starting states: `(low, high)` for all states, or a dict or list of them.
        limits: `(low, high)` for each input, keyed by the input's name.
        parameters: Named numbers that the other arguments may use.
        definitions: Named expressions, each of which may use the ones before it.
        time: `"continuous"` or `"discrete"`.
        dt: How long an input is held. For a map it only labels time, and defaults to 1.
        steps: The length of an episode.
        Q, R, Qf: Cost weights: a number, a diagonal or a matrix. Qf counts once, at the horizon.
        terms: Further costs by name, each `{"error": text, "weight": number}`.
        target: The state to reach, as a dict or list; the origin by default. "auto" is solved for.
        bounds: Leaving these ends an episode. Given like `start`; a side that is infinite or not
            given is so far away that only a runaway reaches it.
        angle: The names of the states that are angles.
        noise: For all states or each: a kick after each step has this deviation, times sqrt(dt).
        observer: Estimates the states that no sensor shows. An identified model supplies it.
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
        Q: Any = 1.0,
        R: Any = 1.0,
        target: Any = None,
        bounds: Any = None,
        name: str = "Custom",
        note: str = "",
        definitions: Mapping[Any, Any] | None = None,
        angle: Any = None,
        Qf: Any = 0.0,
        terms: Mapping[str, Any] | None = None,
        noise: Any = None,
        observer: Any = None,
    ) -> None:
        equations = fields.named(equations, "equations", "{'x': 'x^2 + u'}")
        limits = fields.named({} if limits is None else limits, "limits", "{'u': (-1, 1)}")
        given = fields.named({} if parameters is None else parameters, "parameters", "{'mu': 1}")
        defined = fields.named(definitions or {}, "definitions", "{'J': 'm*l^2'}")
        fields.check_distinct(
            states=equations, inputs=limits, parameters=given, definitions=defined
        )
        self.name = str(name)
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

        names = self._read_equations(equations, defined)
        self.Q = cost.read_weight(Q, self.n, "Q", names.constants)
        self.R = cost.read_weight(R, self.m, "R", names.constants, definite=True)
        self.Qf = cost.read_weight(0 if Qf is None else Qf, self.n, "Qf", names.constants)
        self.start = read_starts(self, start, names.constants)
        self.limits = fields.input_limits(limits, names.constants)
        self.angle = angles.read_angles(angle, self.states)
        self._angles = np.flatnonzero(self.angle)
        angles.check_periodic(self)
        self.references = find_references(self)
        self.noise = read_noise(noise, self.states, names.constants)
        self.kicks = self.noise * math.sqrt(self.step_duration)  # Their standard deviations
        self.is_noisy = bool(self.noise.any())
        self.observer = read_observer(observer, self.n, self.discrete)

        walls = fields.by_name(bounds, self.states, "bounds", depth=1)
        stated = stated_bounds(self, walls, names.constants)
        written, self._auto = read_targets(self, target, names.constants)
        self.target, self.holding_input, remark = operating_point(self, written, self._auto, stated)
        self.note = f"{note} {remark}".strip() if remark else str(note)
        self.terms = MappingProxyType(cost.read_terms(self, terms or {}, names))
        self.scales = typical_scales(self)
        self.bounds, self.bounds_stated = complete_bounds(self, walls, stated)
        check_inside(self, self.bounds)
        for array in (*vars(self).values(), self.scales.states, self.scales.inputs):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False
        self._derived: dict[Callable[[System], Any], Any] = {}
        settings = {"start": start, "limits": limits, "target": target, "bounds": bounds}
        settings |= {"Q": Q, "R": R, "Qf": Qf, "terms": terms, "angle": angle, "noise": noise}
        self._definition: dict[str, Any] = {
            "equations": dict(self.equation_texts),
            "parameters": dict(self.parameters),
            "definitions": dict(self.definitions),
            **copy.deepcopy(settings),
            "observer": self.observer and self.observer.plain(),
            "time": time,
            "dt": dt,
            "steps": steps,
            "name": name,
            "note": note,
        }

    def _read_equations(self, equations: Mapping[str, Any], defined: Mapping[str, Any]) -> Names:
        texts = {k: fields.equation_text(v, f"states.{k}.equation") for k, v in equations.items()}
        meant = {k: fields.equation_text(v, f"definitions.{k}") for k, v in defined.items()}
        length = sum(map(len, [*texts.values(), *meant.values()]))
        values.whole_number(length, "The equations' length", 0, MAX_TEXT)
        names = Names(self.parameters, self.states + self.inputs, meant)
        self.equation_texts: Mapping[str, str] = MappingProxyType(texts)
        self.definitions: Mapping[str, str] = MappingProxyType(meant)
        self.meanings: Mapping[str, Expr] = MappingProxyType(names.meanings)
        self.state_symbols = tuple(names.meanings[name] for name in self.states)
        self.input_symbols = tuple(names.meanings[name] for name in self.inputs)
        self.expressions = tuple(names.parse(v, f"states.{k}.equation") for k, v in texts.items())
        self._rates = ArrayFunction(self.expressions, self.state_symbols + self.input_symbols)
        return names

    @cached_property
    def equations(self) -> Mapping[str, Expr]:
        """Each state's right-hand side in SymPy, with the parameters' values filled in."""
        return MappingProxyType(
            dict(zip(self.states, map(to_native, self.expressions), strict=True))
        )

    def f(self, x: ArrayLike, u: ArrayLike) -> Array:
        """The right-hand side at states (..., n) and inputs (..., m), with no clipping."""
        return self._rates(self._points(x, u))

    def _points(self, x: ArrayLike, u: ArrayLike) -> Array:
        x, u = np.atleast_1d(values.unmasked(x)), np.atleast_1d(values.unmasked(u))
        if x.shape[-1] != self.n or u.shape[-1] != self.m:
            raise InputError(
                f"f takes shapes (..., {self.n}) and (..., {self.m}), got {x.shape} and {u.shape}."
            )
        batch = np.broadcast_shapes(x.shape[:-1], u.shape[:-1])
        parts = [np.broadcast_to(part, (*batch, part.shape[-1])) for part in (x, u)]
        return np.concatenate(parts, axis=-1)

    def wrapped(self, x: Array, centre: Array | None = None) -> Array:
        """States (..., n) with each angle within pi of the target, or of `centre`."""
        if not len(self._angles):
            return x
        return angles.wrapped(x, self.target if centre is None else centre, self._angles)

    def difference(self, x: Array, other: Array) -> Array:
        """x - other, the short way round for angles."""
        return self.wrapped(x - other, np.zeros(self.n))

    @cached_property
    def observation_box(self) -> Array:
        """(n, 2): the bounds, and for an angle the turn around its target."""
        turns = self.target[:, None] + [-math.pi, math.pi]
        return np.where(self.angle[:, None], turns, self.bounds)

    @cached_property
    def error_cost(self) -> Expr:
        """e'Qe and the terms."""
        return cost.error_cost(self)

    @cached_property
    def input_cost(self) -> Expr:
        """v'Rv over one whole step."""
        weight = self.R * self.step_duration
        return quadratic_form(weight, self.input_symbols, self.holding_input)

    @cached_property
    def _errors(self) -> ArrayFunction:
        errors = [term.residual for term in self.terms.values()]
        return ArrayFunction(errors, self.state_symbols + self.input_symbols)

    def term_errors(self, x: ArrayLike, u: ArrayLike) -> Array:
        """(..., terms): each term's error, times the root of its weight."""
        return self._errors(self._points(x, u))

    def state_costs(self, x: Array) -> Array:
        """What it costs to stay for one step at each of the states (..., n)."""
        errors = self.difference(x, self.target)
        rates = np.sum(errors @ self.Q * errors, axis=-1)
        if self.terms:
            rates = rates + np.sum(self.term_errors(x, self.holding_input) ** 2, axis=-1)
        return np.asarray(rates * self.step_duration)

    def terminal_costs(self, x: Array) -> Array:
        """e'Qf e at states (..., n). An episode's last step is charged this, unless it crashes."""
        errors = self.difference(x, self.target)
        return np.asarray(np.sum(errors @ self.Qf * errors, axis=-1))

    @cached_property
    def crash_cost(self) -> float:
        """What a step that leaves the bounds costs: more than any episode inside them."""
        return cost.crash_cost(self)

    @cached_property
    def rests(self) -> bool:
        """Whether the plant can stay at its target, references and all, and at no cost."""
        return rests_for_free(self)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of everything that decides an episode's course and cost from a given start."""
        arrays = (self.Q, self.R, self.limits, self.bounds, self.target, self.holding_input)
        texts = (self.inputs, dict(self.equation_texts), dict(self.parameters))
        numbers = (self.discrete, self.dt, self.steps, *(array.tolist() for array in arrays))
        # Stored agents hold fingerprints, so what a System does not use leaves no trace here.
        content = (texts, numbers, *definition.additions(self).items())
        return hashlib.sha256(repr(content).encode()).hexdigest()

    def variable_names(self, state_prefix: str) -> dict[Expr, str]:
        """The names that stand for the states and the inputs in generated source."""
        names = numbered(state_prefix, self.n) + numbered("u", self.m)
        return dict(zip(self.state_symbols + self.input_symbols, names, strict=True))

    def sample_starts(self, rng: np.random.Generator, count: int) -> Array:
        """`count` starts, uniform in the box, of shape (count, n)."""
        starts = rng.random((count, self.n))
        starts *= self.start[:, 1] - self.start[:, 0]
        starts += self.start[:, 0]
        return self.wrapped(starts)

    def check_starts(self, x0: object) -> Array:
        """One start or several, as an array (count, n) inside the bounds."""
        return checked_starts(self, x0)

    def check_start(self, x0: object) -> Array:
        """Exactly one start inside the bounds, of shape (n,)."""
        start: Array = self.check_starts(values.vector(x0, self.states, "x0"))[0]
        return start

    def replace(self, /, **changes: Any) -> "System":
        """A copy with other parameter values or settings.

        A parameter that shares a setting's name is reached as `parameters.R`, the setting as
        `system.R`.
        """
        return _rebuild(definition.changed(self, self._definition, changes)) if changes else self

    def with_steps(self, steps: int) -> "System":
        """This System with another horizon; itself, with all that it has derived, if the same."""
        return self if steps == self.steps else _rebuild({**self._definition, "steps": steps})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a system file."""
        if states := definition.unsaved_bounds(self, self._definition):
            warnings.warn(
                f"The catalogue's bounds of {', '.join(states)} follow the start and the target, "
                "but are saved as numbers. Give `bounds`, if they are to follow a parameter.",
                stacklevel=2,
            )
        write_definition(self.plain_definition(), Path(path))

    def plain_definition(self, *, evaluated: bool = False) -> dict[str, Any]:
        """The arguments that rebuild this System, in plain numbers, text, lists and dicts.

        Settings that are `evaluated` are numbers, and no longer follow the parameters.
        """
        form = definition.evaluated if evaluated else definition.as_written
        return form(self, self._definition, self._auto)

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
        return definition.text(self)


def _rebuild(arguments: Mapping[str, Any]) -> System:
    return System(**arguments)
