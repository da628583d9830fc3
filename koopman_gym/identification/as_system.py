"""The System that a model makes.

Past samples become further states: after a column's latest sample come its changes from each
sample to the next, `dy_1 = y - y[-1]` and so on. They are zero at rest, which is where episodes
start, and whatever the target.
"""

import inspect
import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, unknown
from koopman_gym.expressions.parser import NAME
from koopman_gym.identification.equations import ModelEquations
from koopman_gym.identification.rig import DEVIATION, OPTIONS, Rig
from koopman_gym.identification.target import TargetSearch
from koopman_gym.systems import cost, fields
from koopman_gym.systems.families import sum_text
from koopman_gym.systems.observer import Observer
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_SAMPLE = re.compile(rf"(?<![\w.])({NAME.pattern})(?:\[([-+]\d+)\])?(?![\w(])")
_SENTENCE_END = re.compile(r"(?<=[a-z])\. ")
_LONGEST_SUM = 15_000  # Characters, which keeps below the parser's limit
_NOTE = (
    "These equations were identified from measurements, so scores are scores on the model, not on "
    "the real plant."
)
_PINNED = (
    "The target is an equilibrium to within the model's error, and constants were added to the "
    "equations to make it an exact one."
)


@dataclass
class _Layout:
    """`samples` names each (column, lag); `held` has the input that each state remembers,
    and `loads` the parameter that adds to each input."""

    taken: set[str]
    samples: dict[tuple[str, int], str] = field(default_factory=dict)
    equations: dict[str, str] = field(default_factory=dict)
    definitions: dict[str, str] = field(default_factory=dict)
    held: dict[str, str] = field(default_factory=dict)
    loads: dict[str, str] = field(default_factory=dict)

    def fresh(self, name: str) -> str:
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name

    def remember(self, newcomers: Mapping[str, str], lag: int, count: int) -> None:
        """Keep `count` samples from before `lag`, of columns whose sample at `lag` is a state with
        this next value."""
        steps = {c: f"{new} - {self.samples[c, lag]}" for c, new in newcomers.items()}
        sums = {column: self.samples[column, lag] for column in newcomers}
        for back in range(1, count + 1):
            for column in newcomers:
                state = self.fresh(f"d{column}_{back}")
                self.equations[state], steps[column] = steps[column], state
                sums[column] += f" - {state}"
                self.samples[column, lag + back] = self.fresh(f"{self.samples[column, lag]}_{back}")
                self.definitions[self.samples[column, lag + back]] = sums[column]

    def remember_inputs(self, inputs: tuple[str, ...], lag: int, count: int) -> None:
        """Keep `count` samples of each, from `lag` back."""
        if count:
            for u in inputs:
                last = self.samples[u, lag] = self.fresh(f"last_{u}")
                self.equations[last] = self.held[last] = u
            self.remember({u: u for u in inputs}, lag, count - 1)

    def loaded_sample(self, column: str, lag: int) -> str:
        sample = self.samples[column, lag]
        return f"({sample} + {self.loads[column]})" if column in self.loads else sample

    def summed(self, name: str, terms: list[tuple[float, str]]) -> str:
        """Text for the sum; in named parts, if it is long."""
        if len(text := sum_text(terms)) <= _LONGEST_SUM or len(terms) == 1:
            return text
        parts = []
        for half in (terms[: len(terms) // 2], terms[len(terms) // 2 :]):
            parts.append(self.fresh(f"{name}_part{len(self.definitions)}"))
            self.definitions[parts[-1]] = self.summed(name, half)
        return " + ".join(parts)


def system_from_model(
    model: ModelEquations, name: str, settings: Mapping[str, Any], rig: Rig, error: float
) -> System:
    """`error` is the model's in a step, in the log's deviations. A target may drift by that."""
    settings, n = dict(settings), len(model.states)
    box = _box(model, rig, settings.pop("start", None), settings.pop("limits", None))
    columns = dict(zip(model.states + model.inputs, box.tolist(), strict=True))
    ranges = box if model.ranges is None else model.ranges
    wanted, usual = rig.split_target(settings.pop("target", None), columns)
    limits = np.array([[usual[u]] * 2 if u in usual else columns[u] for u in model.inputs])
    at_rest, dt = _terms(model, lambda column, _: column), None if model.discrete else model.dt
    names = (*model.all_equations, *model.inputs)
    search = TargetSearch(names, n, at_rest, dt, model.with_hidden(ranges), limits.reshape(-1, 2))
    target, resting = search.choose(wanted)
    layout = _layout(model, rig)
    unmeasured = list(layout.equations)[n:]
    settled = {x: resting[x] for x in model.hidden}
    settled |= {x: resting[u] for x, u in layout.held.items() if u not in usual}
    remembered = {x: usual[u] for x, u in layout.held.items() if u in usual}
    arguments: dict[str, Any] = {
        "equations": layout.equations,
        "definitions": layout.definitions | dict(settings.pop("definitions", None) or {}),
        "start": {
            x: columns.get(x, [(settled | remembered).get(x, 0.0)] * 2) for x in layout.equations
        },
        "limits": {u: columns[u] for u in rig.inputs},
        "target": target | dict.fromkeys(settled, "auto") | usual | remembered,
        "time": "discrete" if model.discrete else "continuous",
        "dt": model.dt,
        "steps": int(np.clip(model.episode_steps, 100, 500)),
        "name": name,
        "angle": list(model.periodic_states),
        "note": _note(model, search.outside(target, model.periodic_states), rig.note),
    }
    if unmeasured or rig.holds_target:
        observer = _observer(model, ranges)
        if rig.holds_target:
            observer = rig.observer(observer, ranges, layout.loads)
            arguments |= rig.keywords(observer, settings.pop("parameters", None))
        arguments["observer"] = observer.plain()
        for key, depth in (("bounds", 1), ("noise", 0)):
            settings[key] = fields.by_name(settings.get(key), model.states, key, depth=depth)
        for key, default in (("Q", 1.0), ("Qf", 0.0)):
            weight = cost.read_weight(settings.get(key, default), n, key, {})
            settings[key] = np.pad(weight, (0, len(unmeasured)))
    known = [*inspect.signature(System).parameters, *OPTIONS]
    for key in settings.keys() - known:
        raise InputError(unknown("keyword", key, known))
    arguments |= settings
    drift, size = search.drift(resting)
    if wanted is None or not size <= error * 2 * DEVIATION:
        return System(**arguments)
    with suppress(InputError):
        system = System(**arguments)
        if all(
            isinstance(v, str) or float(v) == system.target[i]
            for i, v in enumerate(target.values())
        ):
            return system
    return System(**_at_rest(arguments, layout, dict(zip(model.all_equations, drift, strict=True))))


def _at_rest(arguments: dict[str, Any], layout: _Layout, drifts: dict[str, float]) -> Any:
    """With each drift taken from its equation."""
    texts = {key: dict(arguments[key]) for key in ("equations", "definitions")}
    for state, drift in drifts.items():
        home, key = "definitions", layout.equations[state]
        if key not in texts[home]:
            home, key = "equations", state
        if drift:
            texts[home][key] += f" {'-' if drift > 0 else '+'} {abs(float(drift))!r}"
    return arguments | texts | {"note": f"{arguments['note']} {_PINNED}".strip()}


def _box(model: ModelEquations, rig: Rig, start: Any, limits: Any) -> Array:
    """(n + m, 2): the starts and the limits, which are the data's ranges unless given."""
    started = model.states + rig.disturbances * isinstance(start, Mapping)
    given = fields.by_name(start, started, "start", depth=1) | rig.read_limits(limits)
    columns = model.states + model.inputs
    known = {} if model.ranges is None else dict(zip(columns, model.ranges, strict=True))
    if missing := [column for column in columns if column not in given | known]:
        raise InputError(
            f"This model's file is too old to hold the range of {', '.join(missing)}. Give `start` "
            "and `limits`, or identify the model again."
        )
    return np.array([fields.interval((known | given)[c], {}, c, wide=False) for c in columns])


def _terms(
    model: ModelEquations, sample: Callable[[str, int], str]
) -> list[list[tuple[float, str]]]:
    """Each equation's terms, with `sample(column, lag)` in place of each sample."""
    columns = {*model.all_equations, *model.inputs}

    def written(match: re.Match[str]) -> str:
        is_column = match[1] in columns
        return sample(match[1], -int(match[2] or 0)) if is_column else match[0]

    return [
        [(weight, _SAMPLE.sub(written, model.expression(term))) for term, weight in terms.items()]
        for terms in model.all_equations.values()
    ]


def _layout(model: ModelEquations, rig: Rig) -> _Layout:
    """An input that acts within its own sample is the action that leads to that sample. Such
    a disturbance is not yet known, and is taken to stay as it is."""
    outputs = tuple(model.all_equations)
    lags, layout = model.lags, _Layout({*outputs, *model.inputs})
    layout.samples = {(y, 0): y for y in outputs} | {(u, -lags.lead): u for u in model.inputs}
    layout.samples |= {(w, 0): w for w in rig.disturbances}
    following = {y: layout.fresh(f"{y}_next") for y in outputs}
    layout.equations |= following
    layout.remember(following, 0, lags.outputs - 1)
    layout.equations |= {w: w if model.discrete else "0" for w in rig.disturbances}
    layout.remember_inputs(rig.inputs, 1 - lags.lead, lags.inputs + lags.lead)
    layout.remember_inputs(rig.disturbances, 1, lags.inputs)
    layout.loads = {u: layout.fresh(f"load_{u}") for u in rig.inputs if rig.offset_free}
    for y, terms in zip(outputs, _terms(model, layout.loaded_sample), strict=True):
        if lags.outputs > 1:
            layout.definitions[following[y]] = layout.summed(y, terms)
        else:
            layout.equations[y] = layout.summed(y, terms)
    return layout


def _observer(model: ModelEquations, ranges: Array) -> Observer:
    """The model's own, in changes from sample to sample."""
    n, count = len(model.all_equations), model.lags.outputs
    observer = model.observer
    if observer is None:
        middle, spread = ranges[:n].mean(axis=1), np.diag(np.diff(ranges[:n])[:, 0])
        root = np.kron(np.triu(np.ones((count, count))), spread).astype(float)
        observer = Observer(np.zeros(n), np.tile(middle, count), root, root[:n])
    changes = np.eye(count, k=1) - np.eye(count)
    changes[0, 0] = 1
    T = np.kron(changes, np.eye(n))
    return replace(
        observer, mean=observer.mean @ T, spread=observer.spread @ T, kicks=observer.kicks @ T
    )


def _note(model: ModelEquations, outside: str, on_rig: str) -> str:
    if outside:
        warnings.warn(outside, stacklevel=4)
    doubts = [_SENTENCE_END.split(note)[0].rstrip(".") + "." for note in model.notes]
    return " ".join(filter(None, [_NOTE, *doubts, model.system_caveat, outside, on_rig]))
