"""What `to_system` is told of the rig: that it has loads, and which inputs cannot be set.

Either gives the System sensors, so that its observation is the rig's. A load is a drawn parameter,
and a disturbance a state that stays put. `estimation.observed` holds the target against both.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, brief, unknown
from koopman_gym.identification.equations import ModelEquations
from koopman_gym.systems import fields
from koopman_gym.systems.observer import Observer
from koopman_gym.values import Array

OPTIONS = ("offset_free", "disturbances")

_TYPICAL_LOAD = 0.1  # Of its input's range in the log
DEVIATION = 0.3  # Of a column in a log, over its range
_STEP_ERRORS = (
    1e-6,
    3e-3,
)  # The least and the most, in those deviations
_NOTE = (
    "Agents hold the target against loads and disturbances. The optimum may accept an offset to "
    "save input, and holding the target then counts as a gap."
)


@dataclass(frozen=True, eq=False)
class Rig:
    """`inputs` are those that can be set. `error` is that of one step of the model, in the log's
    deviations, if its held-out error grew as a random walk does. It is NaN if that is unknown."""

    model: ModelEquations
    error: float
    offset_free: bool
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]

    @classmethod
    def read(cls, model: ModelEquations, error: float, offset_free: Any, given: Any) -> "Rig":
        if not isinstance(offset_free, int | np.bool_) or offset_free not in (True, False):
            raise InputError(f"offset_free must be true or false, got {brief(offset_free)}.")
        if isinstance(given, str):
            given = [name.strip() for name in given.split(",") if name.strip()]
        if not (given is None or fields.is_sequence(given)):
            raise InputError(f"disturbances must be a list of inputs' names, got {brief(given)}.")
        disturbances = tuple(dict.fromkeys(map(str, () if given is None else given)))
        for name in disturbances:
            if name not in model.inputs:
                raise InputError(
                    f"disturbances: {unknown('input', name, model.inputs)} Identify the model with "
                    "each disturbance among its inputs."
                )
        inputs = tuple(name for name in model.inputs if name not in disturbances)
        if (offset_free or disturbances) and not inputs:
            raise InputError(
                "No input is left that a controller could set. Log one, and leave it out of "
                "`disturbances`."
            )
        return cls(model, error, bool(offset_free), inputs, disturbances)

    @property
    def holds_target(self) -> bool:
        return self.offset_free or bool(self.disturbances)

    @property
    def note(self) -> str:
        return _NOTE if self.holds_target else ""

    def read_limits(self, given: Any) -> dict[str, Any]:
        for name in self.disturbances:
            if isinstance(given, Mapping) and name in given:
                raise InputError(
                    f"limits: {name} is a disturbance, which cannot be set and has no limits. Its "
                    "`start` gives the range that episodes draw it from."
                )
        limits = fields.by_name(given, self.inputs, "limits", depth=1)
        for name, entry in limits.items():
            if not np.diff(fields.interval(entry, {}, f"limits.{name}", wide=False)):
                raise InputError(
                    f"limits.{name} leaves no room to move. If {name} cannot be set, write "
                    f"disturbances=[{name!r}]."
                )
        return limits

    def split_target(self, given: Any, ranges: Mapping[str, Any]) -> tuple[Any, dict[str, float]]:
        """The target of the measured states, and the disturbances' values to design for."""
        usual = {name: float(np.mean(ranges[name])) for name in self.disturbances}
        if not (usual and isinstance(given, Mapping)):
            return given, usual
        usual |= {w: fields.constant(given[w], {}, f"target.{w}") for w in usual if w in given}
        return {name: value for name, value in given.items() if name not in usual} or None, usual

    def observer(self, own: Observer, ranges: Array, loads: Mapping[str, str]) -> Observer:
        """The model's `own`, with `loads` by input. `ranges` are those of the model's columns."""
        model, count = self.model, len(own.noise)
        widths = dict(zip(model.states + model.inputs, np.diff(ranges)[:, 0].tolist(), strict=True))
        kicks = own.kicks
        if not own.noise.any():
            # With exact sensors their size matters only beside a load, so a model may not know it.
            error = (
                np.clip(np.nan_to_num(self.error, nan=1), *_STEP_ERRORS)
                * DEVIATION
                * np.diff(ranges[:count])[:, 0]
            )
            kicks = kicks * min(1.0, np.max(error / np.linalg.norm(kicks[:, :count], axis=0)))
        sizes = {load: _TYPICAL_LOAD * widths[u] for u, load in loads.items()}
        return replace(own, kicks=kicks, loads=sizes, disturbances=self.disturbances)

    def keywords(self, observer: Observer, parameters: Any) -> dict[str, Any]:
        """Of System."""
        noise = dict(zip(self.model.states, observer.noise.tolist(), strict=True))
        return {
            "parameters": dict.fromkeys(observer.loads, 0.0) | dict(parameters or {}),
            "vary": {load: (-size, size) for load, size in observer.loads.items()},
            "sensors": noise | dict.fromkeys(self.disturbances, 0.0),
        }
