"""System: the one definition from which steps, models, controllers and optima are derived.

    flow:  x' = f(x, u),      J = integral of e'Qe + v'Rv + terms,  + e'Qf e at the horizon
    map:   x+ = f(x, u),      J = sum of e'Qe + v'Rv + terms,       + e'Qf e at the horizon

with e = x - target, v = u - holding_input, and each term weight * error(x, u)^2.

It is made of a Plant, its Starts, a Cost, Sensors and a Variation, none of which knows of System.
Its keywords are the rows of `field_table`.
"""

import dataclasses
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
from koopman_gym.errors import InputError
from koopman_gym.expressions.codegen import numbered
from koopman_gym.expressions.functions import Expr, to_native
from koopman_gym.systems import fields
from koopman_gym.systems.bounds import Rule, complete_bounds, given_box
from koopman_gym.systems.cost import Cost
from koopman_gym.systems.definition import Definition, changed, later_keywords, plain_keywords
from koopman_gym.systems.equilibrium import Equilibria
from koopman_gym.systems.exchange import nonlinear_system
from koopman_gym.systems.field_table import SETTINGS as SETTINGS
from koopman_gym.systems.observer import Observer
from koopman_gym.systems.periodicity import check_periodic
from koopman_gym.systems.plant import Plant
from koopman_gym.systems.scales import typical_scales
from koopman_gym.systems.sensors import Sensors
from koopman_gym.systems.starts import Starts, check_inside, rows_of_starts
from koopman_gym.systems.system_file import file_content, write_definition
from koopman_gym.systems.targets import AUTO, operating_point
from koopman_gym.systems.variation import Domain, Variation
from koopman_gym.values import Array

_FREE = 1e-20  # Of a typical step's cost: what round-off leaves of a term that is zero
_INPUT_REACH = 10.0  # In scales; a step of such an input costs as much as 100 far from the target.
_DOMAIN_STARTS = 8
_LEAST_WEIGHT = 1e-40  # Of a discounted step, so that the optimiser never divides by zero
_NOTHING_HIDDEN = {"system.sensors": None, "system.vary": None}

T = TypeVar("T")


class System:
    """A plant, its quadratic cost, its limits and its starts. Immutable; see `replace`.

    Args:
        equations: For each state, its derivative (or next value), as text or SymPy.
        start: The box of starting states: `(low, high)` for all states, or a dict or list of them.
            `{"mean": 0, "deviation": 2}` in place of a range is a Gaussian.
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
        sensors: The observation, by name: `{"reads": text, "noise": deviation}`, or for a state
            just its deviation. By default it is the state.
        vary: Parameters that each episode draws: `(low, high)` by name, or one share for all.
        observer: Estimates the states that no sensor shows. An identified model supplies it.
        name: Shown in tables and plots.
        note: A caveat to show beside every score.
    """

    _discount = 1.0  # The weight of a step's cost, over that of the step before; see `_discounted`.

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
        sensors: Mapping[str, Any] | None = None,
        vary: Any = None,
    ) -> None:
        definition = Definition.read(locals())
        parsed, read = definition.equations, definition.values
        plant = Plant.of(parsed, read)
        box = given_box(plant, read["bounds"])
        starts = Starts.of(read, box)
        check_periodic(plant, starts)
        x, u, remark = operating_point(plant, starts, read["R"], read["target"], box)
        cost = Cost.of(plant, starts, x, u, read)
        self.plant, self.starts, self.cost = plant, starts, cost
        self.scales = typical_scales(cost, starts)
        self.bounds, self.bounds_stated = complete_bounds(
            plant, read["bounds"], starts, x, self.scales.states
        )
        self.variation = Variation.of(parsed, read)
        self.sensors = Sensors.of(parsed, self.variation, read)
        self.observer: Observer | None = read["observer"]
        self.name: str = read["name"]
        self.note: str = f"{note} {remark}".strip() if remark else read["note"]

        self.states, self.inputs, self.n, self.m = parsed.states, parsed.inputs, plant.n, plant.m
        self.state_symbols, self.input_symbols = parsed.state_symbols, parsed.input_symbols
        self.equation_texts, self.expressions = parsed.texts, parsed.expressions
        self.parameters, self.definitions = parsed.parameters, parsed.definitions
        self.meanings: Mapping[str, Expr] = MappingProxyType(parsed.names.meanings)
        self.discrete, self.dt, self.step_duration = parsed.discrete, plant.dt, plant.step_duration
        self.start, self.limits = starts.box, plant.limits
        self.angle, self.references = plant.angle, parsed.references
        self.noise, self.kicks, self.is_noisy = plant.noise, plant.kicks, bool(plant.noise.any())
        self.target, self.holding_input, self.steps = cost.target, cost.holding_input, cost.steps
        self.Q, self.R, self.Qf, self.terms = cost.Q, cost.R, cost.Qf, cost.terms
        self.readings = self.sensors.names
        self.vary = MappingProxyType({k: tuple(v.tolist()) for k, v in read["vary"].items()})
        self.is_hidden = bool(self.vary) or self.sensors.declared
        self.is_random = self.is_noisy or bool(self.vary) or bool(self.sensors.noise.any())
        self.sensors.check_defined(x)
        if self.vary:
            self.domain.check_ranges()
        for array in (*vars(self).values(), self.scales.states, self.scales.inputs):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False
        self._derived: dict[Callable[[System], Any], Any] = {}
        self._definition = definition

    @cached_property
    def equations(self) -> Mapping[str, Expr]:
        """Each state's right-hand side in SymPy, with the parameters' values filled in."""
        return MappingProxyType(
            dict(zip(self.states, map(to_native, self.expressions), strict=True))
        )

    @cached_property
    def nominal(self) -> "System":
        """This System with no sensors and no drawn parameters."""
        return self.replace(**_NOTHING_HIDDEN) if self.is_hidden else self

    @cached_property
    def domain(self) -> Domain:
        starts = self.sample_starts(np.random.default_rng(0), _DOMAIN_STARTS)
        states = np.vstack([self.target, starts])
        return Domain(self.variation, self.sensors.expressions, states, self.holding_input)

    def f(self, x: ArrayLike, u: ArrayLike) -> Array:
        """The right-hand side at states (..., n) and inputs (..., m), with no clipping."""
        return self.plant.f(*self._checked(x, u))

    def _checked(self, x: ArrayLike, u: ArrayLike) -> tuple[Array, Array]:
        x, u = np.atleast_1d(values.unmasked(x)), np.atleast_1d(values.unmasked(u))
        if x.shape[-1] != self.n or u.shape[-1] != self.m:
            raise InputError(
                f"f takes shapes (..., {self.n}) and (..., {self.m}), got {x.shape} and {u.shape}."
            )
        return x, u

    def wrapped(self, x: Array, centre: Array | None = None) -> Array:
        """States (..., n) with each angle within pi of the target, or of `centre`."""
        return self.plant.wrapped(x, self.target if centre is None else centre)

    def difference(self, x: Array, other: Array) -> Array:
        """x - other, the short way round for angles."""
        return self.plant.difference(x, other)

    @cached_property
    def observation_box(self) -> Array:
        """(n, 2): the bounds, and for an angle the turn around its target."""
        turns = self.target[:, None] + [-math.pi, math.pi]
        return np.where(self.angle[:, None], turns, self.bounds)

    @property
    def error_cost(self) -> Expr:
        """e'Qe and the terms."""
        return self.cost.error_rate

    @property
    def input_cost(self) -> Expr:
        """v'Rv over one whole step."""
        return self.cost.of_input

    def term_errors(self, x: ArrayLike, u: ArrayLike) -> Array:
        """(..., terms): each term's error, times the root of its weight."""
        return self.cost.residuals(*self._checked(x, u))

    def state_costs(self, x: Array) -> Array:
        """What it costs to stay for one step at each of the states (..., n)."""
        return self.cost.stage(np.atleast_1d(x), self.holding_input)

    def terminal_costs(self, x: Array) -> Array:
        """e'Qf e at states (..., n). It is added to an episode's last step, unless that crashes."""
        return np.asarray(self.cost.terminal(self.wrapped(np.atleast_1d(x))))

    def _discounted(self, gamma: float) -> "System":
        """The oracle's copy, whose optimum and episodes' totals discount the cost by gamma a step.

        Each step costs what it did. The terminal cost is part of the last, and has its weight.
        """
        return self if gamma == self._discount else _rebuild(self._keywords(), gamma)

    def _step_weights(self, steps: int) -> Array:
        return np.asarray(np.maximum(self._discount ** np.arange(steps), _LEAST_WEIGHT))

    def _total(self, costs: Array) -> float:
        """Of the costs of consecutive steps."""
        return float((self._step_weights(len(costs)) * costs).sum())

    @cached_property
    def crash_cost(self) -> float:
        """What a step that leaves the bounds costs: more than any episode inside them."""
        return self.cost.of_crash(self.observation_box)

    @cached_property
    def equilibria(self) -> Equilibria:
        """Those at which every state rests but the references."""
        return Equilibria(self.plant, self.starts, self.R, resting=~self.references)

    @cached_property
    def rests(self) -> bool:
        """Whether the plant can stay at its target, references and all, and at no cost."""
        is_free = self.state_costs(self.target) <= _FREE * self.scales.cost
        complete = dataclasses.replace(self.equilibria, resting=np.ones(self.n, dtype=bool))
        return bool(is_free) and complete.holds(self.target, self.holding_input)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of everything that decides an episode's course and cost from a given start."""
        # Stored agents hold fingerprints, so version 1's fields keep this layout.
        arrays = (self.Q, self.R, self.limits, self.bounds, self.target, self.holding_input)
        texts = (self.inputs, dict(self.equation_texts), dict(self.parameters))
        numbers = (self.discrete, self.dt, self.steps, *(array.tolist() for array in arrays))
        content = (texts, numbers, *later_keywords(self._definition.values).items())
        discount = () if self._discount == 1 else (self._discount,)
        return hashlib.sha256(repr(content + discount).encode()).hexdigest()

    def variable_names(self, state_prefix: str) -> dict[Expr, str]:
        """The names that stand for the states and the inputs in generated source."""
        names = numbered(state_prefix, self.n) + numbered("u", self.m)
        return dict(zip(self.state_symbols + self.input_symbols, names, strict=True))

    def sample_starts(self, rng: np.random.Generator, count: int) -> Array:
        """`count` random starts, of shape (count, n)."""
        return self.wrapped(self.starts.at(rng.random((count, self.n))))

    def check_starts(self, x0: object, label: str = "x0") -> Array:
        """One start or several, as an array (count, n) inside the bounds."""
        starts = self.wrapped(rows_of_starts(x0, self.states, label))
        check_inside(starts, self.bounds, self.states, label)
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
        return _rebuild(changed(self._keywords(), changes), self._discount) if changes else self

    def with_steps(self, steps: int) -> "System":
        """This System with another horizon; itself, with all that it has derived, if the same."""
        if steps == self.steps:
            return self
        return _rebuild(self._keywords() | {"steps": steps}, self._discount)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a system file."""
        if states := self._definition.moving_bounds():
            warnings.warn(
                f"The catalogue's bounds of {', '.join(states)} follow the start and the target, "
                "but are saved as numbers. Give `bounds`, if they are to follow a parameter.",
                stacklevel=2,
            )
        write_definition(self.plain_definition(), Path(path))

    def file_content(self) -> dict[str, Any]:
        """What a system file holds, ready for JSON too."""
        return file_content(self.plain_definition())

    def plain_definition(self, *, evaluated: bool = False) -> dict[str, Any]:
        """The arguments that rebuild this System, in plain numbers, text, lists and dicts.

        Settings that are `evaluated` are numbers, and no longer follow the parameters.
        """
        plain = plain_keywords(self._definition.values) if evaluated else self._keywords()
        for i, name in enumerate(self.states):
            if evaluated and plain["target"][name] != AUTO:
                plain["target"][name] = self.target.item(i)
            if plain["bounds"].get(name) is Rule.CATALOGUE:
                plain["bounds"][name] = self.bounds[i].tolist()
                if self.angle[i]:
                    del plain["bounds"][name]
        return plain

    def _keywords(self) -> dict[str, Any]:
        return plain_keywords(self._definition.written)

    def to_control(self) -> Any:
        """The plant as a python-control nonlinear system, with no input limits."""
        return nonlinear_system(self.plant.equations, self.dt, self.name)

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
        return _rebuild, (self._keywords(), self._discount)

    def __deepcopy__(self, memo: object) -> "System":
        return self

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, System)
            and self.fingerprint == other.fingerprint
            and np.array_equal(self.start, other.start)
            and np.array_equal(self.starts.deviation, other.starts.deviation)
        )

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return f"<System {self.name}: states {self.states}, inputs {self.inputs}>"

    def __str__(self) -> str:
        noise = self._definition.values["noise"]
        lines = [str(self.plant.equations)]
        if noise:
            lines.append(f"noise on {fields.listed(noise)}")
        if self.vary:
            lines.append(f"each episode draws {self.variation}")
        if self.sensors.declared:
            lines.append(f"sensors read {self.sensors}")
        return "\n".join(lines)


def usual_inputs(system: System, reach: Array | None = None) -> Array:
    """The limits (m, 2), drawn in to within `reach` (m,) of the holding input.

    By default that only narrows limits that are far wider than a controller would ever go.
    """
    if reach is None:
        reach = _INPUT_REACH * system.scales.inputs
    low, high = np.hsplit(system.limits, 2)
    return np.clip(system.holding_input[:, None] + np.outer(reach, [-1, 1]), low, high)


def _rebuild(arguments: Mapping[str, Any], discount: float = 1.0) -> System:
    system = System(**arguments)
    vars(system)["_discount"] = discount
    return system
