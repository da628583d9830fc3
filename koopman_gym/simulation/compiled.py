"""The episode's Programs in machine code: many steps at once, or many whole episodes."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopman_gym.compiler.jit import Kernel, compile_for, header, module_text
from koopman_gym.compiler.llvm_code import Lanes
from koopman_gym.compiler.locks import ScratchLock
from koopman_gym.compiler.machine_code import NativeFunction, lanes_for
from koopman_gym.compiler.program import Program
from koopman_gym.compiler.python_code import array_function
from koopman_gym.cores import usable_cores
from koopman_gym.errors import InputError
from koopman_gym.simulation import kicks
from koopman_gym.simulation.closed_form import closed_form_step
from koopman_gym.simulation.crashes import NO_CRASH, UNDEFINED, UNRESOLVED
from koopman_gym.simulation.episode import EpisodePrograms
from koopman_gym.simulation.kicks import Keys
from koopman_gym.simulation.law import FeedbackLaw, with_memory
from koopman_gym.simulation.layout import (
    LANES,
    OUTCOME,
    Batch,
    Beginnings,
    Histories,
    LaneSolver,
    LawCode,
    StepCode,
    Totals,
)
from koopman_gym.simulation.narrow_features import NarrowFeatures
from koopman_gym.simulation.outcomes import Outcomes
from koopman_gym.simulation.splitmix import FOR_RESET
from koopman_gym.simulation.stepper import NO_HORIZON, Stepper
from koopman_gym.simulation.trajectory import Trajectory, simulate
from koopman_gym.systems.informed import informed_system
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask

_BLOCK = 4 * LANES  # Episodes that run side by side; their arrays stay in the processor's cache.
_SHARE = 16 * _BLOCK  # Episodes that a thread takes at once


class _MachineCode:
    """All that a step may need is compiled at once, so that no later step has to wait."""

    def __init__(self, system: System) -> None:
        programs, moving = system.derived(EpisodePrograms), informed_system(system)
        # In a smooth flow, a round-off changes the result by no more than a round-off.
        rounded = system.discrete or not moving.derived(NarrowFeatures).is_only_angles
        self._step = _in_lanes(programs.step, rounded=rounded)
        self._conclusion = self._trial = None
        self._system, self._lanes = system, 0
        if moving.derived(closed_form_step) is None:
            from koopman_gym.simulation.adaptive import trial_program  # CasADi is slow to import.

            trial = trial_program(system)
            self._lanes = lanes_for(trial)
            lanes = Lanes({*trial.arguments, *trial.results}, self._lanes, stride=self._lanes)
            self._trial = NativeFunction(trial, lanes, rounded)
            self._conclusion = NativeFunction(programs.conclusion, rounded=rounded)

    def for_a_thread(self) -> StepCode:
        """With scratch arrays of its own."""
        n, held, lanes = self._system.n, self._system.m + len(self._system.vary), self._lanes
        arrays = np.zeros((held, lanes)), np.zeros((n + 1, lanes)), *np.zeros((3, lanes))
        solver = LaneSolver(_address(self._trial), np.zeros(lanes, np.int64), *arrays)
        return StepCode(self._step.address, _address(self._conclusion), solver)


class CompiledStepper:
    """Steps many episodes at once. Get it with `system.derived(CompiledStepper)`."""

    def __init__(self, system: System) -> None:
        self._system, self._programs = system, system.derived(EpisodePrograms)
        self._code, self._scratch = system.derived(_MachineCode).for_a_thread(), ScratchLock()
        example = (self._code, Batch.empty(self._programs, 0, False), np.empty((0, system.m)), 0)
        self._kernel = _kernel("step_rows", *example).unchecked

    def begin(self, starts: Array, keys: Keys | None, step: int, horizon: float) -> Batch:
        count = len(starts)
        _check_shape(starts, (count, self._system.n))
        batch = Batch.empty(self._programs, count, keys is not None)
        batch.state[:count] = starts
        batch.clock[:, 0], batch.clock[:, 1] = step, horizon
        batch.drawn[:count] = drawn_parameters(self._system, keys, count)
        if keys is not None:
            batch.keys[:count] = keys
        return batch

    def observe(self, batch: Batch, count: int) -> Array:
        """The readings (count, p), in a new array."""
        if address := observe_address(self._system):
            _kernel("observe_rows", address, batch, count)(address, batch, count)
        return batch.readings[:count].copy()

    def advance(self, batch: Batch, actions: Array, count: int) -> None:
        """Step the first `count` rows, in place. Every step is then finished."""
        action = _whole_lanes(actions, count, self._system.m)
        with self._scratch.lock:
            is_unusual = self._kernel(self._code, batch, action, count)
        if is_unusual and batch.ending[:count].min() <= UNDEFINED:
            for row in np.flatnonzero(batch.ending[:count] <= UNDEFINED).tolist():
                self._again_in_python(batch, row, action[row])

    def step(
        self, states: Array, actions: Array, keys: Keys | None = None, step: int = 0
    ) -> tuple[Array, Array, Mask]:
        """Next states (count, n), costs and crashes, with no terminal cost. With `keys`, each row
        has the kick that its episode gets in this `step`."""
        batch, count = self.begin(states, keys, step, NO_HORIZON), len(states)
        self.advance(batch, actions, count)
        return batch.state[:count], batch.cost[:count], batch.ending[:count] != NO_CRASH

    def _again_in_python(self, batch: Batch, row: int, action: Array) -> None:
        clock = batch.clock[row] - (1, 0)
        given = (batch.state[row], clock, action, batch.drawn[row], batch.step_random[row])
        results = self._system.derived(Stepper).advance(*(array.tolist() for array in given))
        batch.state[row], _, batch.cost[row], batch.ending[row], _ = results


class CompiledRollout:
    """Whole episodes under a feedback law."""

    def __init__(self, system: System, law: FeedbackLaw) -> None:
        law.check_fits(system)
        self._system, self._law = system, law
        self._native_law = _native_law(law.program, rounded=not law.is_long)
        example = self._arguments(law, self._beginnings(np.zeros((0, system.n)), None, 0), 0)
        self._kernel = _kernel("roll_out", *example)

    def run(self, starts: Array, keys: Keys | None = None, first_step: int = 0) -> Outcomes:
        """On all cores. An episode with a NaN cost has to be run again in Python."""
        every = self._beginnings(starts, keys, first_step)

        def run_share(first: int) -> Outcomes:
            rows = slice(first, first + _SHARE)
            share = every._replace(
                state=every.state[rows], drawn=every.drawn[rows], keys=every.keys[rows]
            )
            return self._run(self._law, share, 0)[0]

        if len(starts) <= _SHARE:
            return run_share(0)
        with ThreadPoolExecutor(usable_cores()) as pool:
            return np.concatenate(list(pool.map(run_share, range(0, len(starts), _SHARE))))

    def trajectory(self, start: Array, table: Array) -> Trajectory:
        """One episode without noise, with these numbers in place of the law's own table."""
        law = FeedbackLaw(self._law.program, table, self._law.memory)
        (outcome,), histories = self._run(law, self._beginnings(start[None], None, 0), 1)
        if np.isnan(outcome["cost"]):
            return simulate(self._system, start, law)
        steps, diverged = outcome["steps"], bool(outcome["ending"] != NO_CRASH)
        states, inputs, costs = (array[0] for array in histories)
        return Trajectory(states[: steps + 1], inputs[:steps], costs[:steps], diverged)

    def _beginnings(self, starts: Array, keys: Keys | None, step: int) -> Beginnings:
        system, states = self._system, np.array(starts, dtype=np.float64, order="C")
        _check_shape(states, (len(states), system.n))
        drawn = drawn_parameters(system, keys, len(states))
        given = np.array([] if keys is None else keys, dtype=np.uint64)
        return Beginnings(states, drawn, given, step, system.steps, system._discount)

    def _run(
        self, law: FeedbackLaw, beginnings: Beginnings, keep: int
    ) -> tuple[Outcomes, Histories]:
        arguments = self._arguments(law, beginnings, keep)
        self._kernel(*arguments)
        *_, outcomes, histories = arguments
        return outcomes, histories

    def _arguments(self, law: FeedbackLaw, beginnings: Beginnings, keep: int) -> tuple[Any, ...]:
        """Of the kernel's `roll_out`."""
        system = self._system
        n, m, steps = system.n, system.m, system.steps
        histories = Histories(
            np.empty((keep, steps + 1, n)), np.empty((keep, steps, m)), np.empty((keep, steps))
        )
        histories.states[:, 0] = beginnings.state[:keep]
        law_code = LawCode(
            address=self._native_law.address,
            table=np.require(law.table, np.float64, ["C", "W"]),
            first_memory=np.array([law.memory], dtype=np.float64),
            step=np.empty(1),
            memory=np.empty((_BLOCK, len(law.memory))),
            action=np.empty((_BLOCK, m)),
        )
        return (
            system.derived(_MachineCode).for_a_thread(),
            observe_address(system),
            law_code,
            beginnings,
            system.target[None].copy(),
            Batch.empty(system.derived(EpisodePrograms), _BLOCK, len(beginnings.keys) > 0),
            Totals(*np.empty((3, _BLOCK))),
            np.zeros(len(beginnings.state), OUTCOME),
            histories,
        )


def drawn_parameters(system: System, keys: Keys | None, count: int) -> Array:
    """What `reset` draws for each of `count` episodes, a row each."""
    programs = system.derived(EpisodePrograms)
    drawn = np.empty((count, len(programs.nominal)))
    columns: Any = programs.nominal
    if keys is not None:
        _check_shape(keys, (count,))
        random = kicks.uniforms(keys, FOR_RESET, 0, programs.reset.arguments["random"])
        _, columns = system.derived(_reset_on_arrays)(np.zeros(system.n), random)
    for i, column in enumerate(columns):
        drawn[:, i] = column
    return drawn


def observe_address(system: System) -> int:
    """As the kernels take it: 0 where the readings are the state."""
    return _address(system.derived(_native_observe))


def _reset_on_arrays(system: System) -> Any:
    return array_function(system.derived(EpisodePrograms).reset)


def _native_observe(system: System) -> NativeFunction | None:
    programs = system.derived(EpisodePrograms)
    return None if programs.observes_state else _in_lanes(programs.observe, rounded=True)


@functools.lru_cache(maxsize=16)
def _native_law(program: Program, rounded: bool) -> NativeFunction:
    return _in_lanes(with_memory(program), rounded=rounded)


def _address(function: NativeFunction | None) -> int:
    return 0 if function is None else function.address


def _in_lanes(program: Program, rounded: bool) -> NativeFunction:
    arrays = {*program.arguments, *program.results} - {"step", "table"}
    width = lanes_for(program)
    return NativeFunction(program, Lanes(arrays, width, passes=LANES // width), rounded)


def _check_shape(array: NDArray[Any], shape: tuple[int, ...]) -> None:
    """Machine code would read past the end of a shorter array."""
    if array.shape != shape:
        raise InputError(f"This step needs an array of shape {shape}, got {array.shape}.")


def _whole_lanes(rows: Array, count: int, width: int) -> Array:
    """Machine code reads LANES rows at a time, in place if it can."""
    _check_shape(rows, (count, width))
    if count % LANES == 0 and rows.dtype == np.float64 and rows.flags.carray:
        return rows
    padded = np.empty((count + -count % LANES, width))
    padded[:count], padded[count:] = rows, rows[-1:]
    return padded


def _kernel(name: str, *example: Any) -> Kernel:
    return compile_for(kernel_source(), name, example)


@functools.cache
def kernel_source() -> str:
    return "\n".join(
        [
            header(fused=True),
            kicks.splitmix_source(),
            module_text("koopman_gym.simulation", "kernel"),
            f"# {LANES, NO_CRASH, UNDEFINED, UNRESOLVED}",  # Its imports belong in its cache key.
        ]
    )
