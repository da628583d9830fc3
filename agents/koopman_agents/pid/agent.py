"""PID control, with one loop for each input, tuned in simulation on the task's own cost."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from koopman_agents.arrays import Array
from koopman_agents.pid.loops import GAINS, Loops
from koopman_agents.pid.signals import Signal, controlled_signals, named_signal
from koopman_agents.pid.tuning import Tuner
from koopman_agents.trials import CheckedLaw
from koopman_gym import DesignError, InputError, System, design
from koopman_gym.design import FeedbackAgent

_MOST_INPUTS = 12
_TRIALS = 40
_HOPELESS = 0.75  # Of those. If so many fail, and some by diverging, there is no agent.
_GOOD_ENOUGH = 1.0  # A gap
_REMEDY = "One loop an input is too little here; try lqr or nmpc, or other `pairs`."


class PID(FeedbackAgent):
    """It has a filtered derivative and anti-windup, acts on the plain readings, and prints as its
    gains.

    Args:
        pairs: For some or all inputs, the name of the reading, definition or cost term that it
            controls: `{"power": "T"}`, or the text `"power:T"`.
        gains: For each input, `{"kp": 2, "ki": 0.1, "kd": 0, "tf": 0}`, in place of tuning.

    Attributes: `pairs` and `gains`, in the same forms; `warning`, from its trials, or None.
    """

    _needs_no_observer = True

    def __init__(self, env: object, *, pairs: Any = None, gains: Any = None) -> None:
        super().__init__(env)
        if self.system.m == 0:
            raise DesignError("The system has no input, so there is no loop to close.")
        plant = _as_measured(self.system)
        given, choices = _read_pairs(plant, pairs), controlled_signals(plant)
        if len(given) < plant.m and not choices:
            raise DesignError(
                "No PID can do this task: no input moves a reading that the cost weighs. Name what "
                "each input is to control in `pairs`."
            )
        if gains is None:
            loops, numbers = _tuned(plant, given, choices)
        else:
            loops, numbers = (
                Loops(plant, _all_paired(plant, given, choices)),
                _read_gains(plant, gains),
            )
        self.pairs = {u: signal.name for u, signal in zip(plant.inputs, loops.signals, strict=True)}
        self._aims = [str(signal) for signal in loops.signals]
        rows = zip(plant.inputs, numbers.tolist(), strict=True)
        self.gains = {u: dict(zip(GAINS, row, strict=True)) for u, row in rows}
        self.law = Loops(self.system, loops.signals).law(numbers)
        starts = loops.system.sample_starts(design.random_stream("pid check"), _TRIALS)
        trials = CheckedLaw(loops.system, starts, loops.law(numbers), "", ignores_end=True)
        self.warning = _failure(trials, loops.growth(numbers), is_tuned=gains is None)
        if self.warning:
            warnings.warn(self.warning, RuntimeWarning, stacklevel=2)

    def details(self) -> dict[str, Any]:
        facts = {"law": str(self).replace("\n", "; ")}
        return facts | {"warning": self.warning} if self.warning else facts

    def __str__(self) -> str:
        def line(name: str, aim: str) -> str:
            gains = ", ".join(f"{key} = {value:.4g}" for key, value in self.gains[name].items())
            return f"{name} holds {aim}: {gains}"

        return "\n".join(map(line, self.system.inputs, self._aims))


def _as_measured(system: System) -> System:
    """An identified System shows its whole state, of which a rig has only the first entries."""
    if system.observer is None or system.sensors.declared:
        return system
    noise = dict.fromkeys(system.observer.readings(system.states), 0.0)
    noise |= zip(system.states, system.observer.noise.tolist(), strict=False)
    return system.replace(**{"system.sensors": noise})


def _tuned(
    plant: System, given: Mapping[int, Signal], choices: list[Signal]
) -> tuple[Loops, Array]:
    if plant.m > _MOST_INPUTS:
        raise DesignError(
            f"{plant.m} loops are too many to tune; the limit is {_MOST_INPUTS}. Give `pairs` and "
            "`gains`, or try lqr."
        )
    loads = None
    if (observer := plant.observer) and observer.holds_target:
        # The input's cost has to count from what holds the target, or an offset would pay. So the
        # plant stays nominal, and an integral that begins wrong stands for a load.
        usual = {w: [plant.target[plant.states.index(w)]] * 2 for w in observer.disturbances}
        plant = plant.replace(**{"system.vary": None, "system.start": usual})
        loads = np.array([*observer.loads.values()]) if observer.loads else None
    tuned = Tuner(plant, loads).tune(given, choices)
    if not tuned.is_stable:
        raise DesignError(
            f"No PID was found that can do this task: no gains make the target stable. {_REMEDY}"
        )
    return tuned.loops, tuned.gains


def _failure(law: CheckedLaw, growth: float, is_tuned: bool) -> str | None:
    # In a short episode even the optimum may end far from the target.
    if not law.failures or (not law.many.diverged.any() and (law.gap or 0.0) < _GOOD_ENOUGH):
        return "Under these gains the target is unstable." if growth else None
    if not is_tuned:
        return f"With these gains, {law.failures}."
    if not (law.diverged or law.unsettled):
        return f"It fails from a few starts: {law.failures}."
    message = f"No PID was found that can do this task: {law.failures}. {_REMEDY}"
    if law.diverged and law.diverged + law.unsettled > _HOPELESS * _TRIALS:
        raise DesignError(message)
    return message


def _read_pairs(system: System, pairs: Any) -> dict[int, Signal]:
    if isinstance(pairs, str) and all(":" in pair for pair in pairs.split(",")):
        pairs = dict(map(str.strip, pair.split(":", 1)) for pair in pairs.split(","))  # type: ignore[misc]
    if not isinstance(pairs, Mapping | None):
        raise InputError(
            f"pairs must say what each input controls, as in '{system.inputs[0]}:"
            f"{system.readings[0]}' or a dict; got {pairs!r:.80}."
        )
    return {
        system.inputs.index(design.check_choice(u, "input in pairs", system.inputs)): named_signal(
            system, name, f"reading in pairs.{u}"
        )
        for u, name in (pairs or {}).items()
    }


def _all_paired(system: System, given: Mapping[int, Signal], choices: list[Signal]) -> list[Signal]:
    if len(given) < system.m and len(choices) > 1:
        raise InputError(
            "With `gains`, give `pairs` for every input too. The choices are "
            f"{', '.join(signal.name for signal in choices[:10])}."
        )
    return [given.get(j) or choices[0] for j in range(system.m)]


def _read_gains(system: System, gains: Any) -> Array:
    """A loop's are a dict or a list in order, and those that are left out are 0."""
    if system.m == 1 and not (isinstance(gains, Mapping) and system.inputs[0] in gains):
        gains = {system.inputs[0]: gains}
    if not isinstance(gains, Mapping) or set(gains) != set(system.inputs):
        raise InputError(f"gains needs an entry for each of ({', '.join(system.inputs)}).")
    numbers = np.zeros((system.m, len(GAINS)))
    for row, name in zip(numbers, system.inputs, strict=True):
        own = gains[name]
        if isinstance(own, Sequence | np.ndarray) and len(own) <= len(GAINS):
            own = dict(zip(GAINS, own, strict=False))
        for key, value in (own if isinstance(own, Mapping) else {"kp": own}).items():
            column = GAINS.index(design.check_choice(str(key).lower(), "gain", GAINS))
            row[column] = design.check_number(value, f"gains.{name}.{key}")
        if row[-1] < 0:
            raise InputError(
                f"gains.{name}.tf is the filter's time constant, and cannot be negative."
            )
    return numbers
