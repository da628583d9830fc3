"""Many steps, or many whole episodes, in machine code."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopman_gym.compiler.jit import Kernel, compile_for, header, module_text
from koopman_gym.compiler.llvm_code import Lanes
from koopman_gym.compiler.locks import ScratchLock
from koopman_gym.compiler.machine_code import NativeFunction, has_wide_vectors
from koopman_gym.compiler.program import Program
from koopman_gym.cores import usable_cores
from koopman_gym.errors import InputError
from koopman_gym.simulation.closed_form import closed_form_step
from koopman_gym.simulation.crashes import NO_CRASH, UNDEFINED, UNRESOLVED
from koopman_gym.simulation.kicks import Keys, counter_at, pair_count, splitmix_source
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.simulation.layout import CODE, LANES, OUTCOME, Block, Recording, Rows, Scratch
from koopman_gym.simulation.stepper import Stepper
from koopman_gym.simulation.trajectory import Trajectory, simulate
from koopman_gym.simulation.transition import Transition
from koopman_gym.simulation.watch import Watch
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask

_TRIALS = 2000  # Substeps. A step that needs more is left to `adaptive`, which finds out why.
_SHORT_TRIAL = 300  # Operations. So few mostly wait for each other, and more lanes come free.
_NARROW_PASS = 8  # Lanes at a time without AVX-512. More would not fit the registers.
_BLOCK = 4 * LANES  # Episodes that run side by side; their arrays stay in the processor's cache.
_SHARE = 16 * _BLOCK  # Episodes that a thread takes at once
_NO_KICKS = np.zeros(0, np.uint64)


class _MachineCode:
    """All of it is compiled at once, so that no later step has to wait."""

    def __init__(self, system: System) -> None:
        transition = system.derived(Transition)
        self.codes = np.zeros(1, CODE)
        self._system, self._trial_lanes = system, LANES
        # In a smooth flow, a round-off changes the result by no more than a round-off.
        rounded = system.discrete or not system.derived(Watch).is_only_angles
        self._functions = {"step": _in_lanes(transition.step, rounded=rounded)}
        if system.derived(closed_form_step) is None:
            from koopman_gym.simulation.adaptive import refinement  # CasADi is slow to import.

            trial = refinement(system)
            if len(trial.operations) < _SHORT_TRIAL:
                self._trial_lanes = 3 * LANES
            lanes = self._trial_lanes
            for name, program in (("refinement", trial), ("conclusion", transition.conclusion)):
                self._functions[name] = _in_lanes(program, lanes, lanes, rounded)
            self.codes["trials"] = _TRIALS
        if system.is_noisy:
            self._functions["kick"] = _in_lanes(transition.kick)
        for name, function in self._functions.items():
            self.codes[name] = function.address

    def scratch(self) -> Scratch:
        system = self._system
        return Scratch.zeros(system.n, system.m, self._trial_lanes, pair_count(system))


class CompiledStepper:
    """Steps many environments at once. Get it with `system.derived(CompiledStepper)`."""

    def __init__(self, system: System) -> None:
        self._system, self._code = system, system.derived(_MachineCode)
        self._work, self._scratch = self._code.scratch(), ScratchLock()
        out = Rows.empty(0, system.n, system.m)
        self._kernel = _kernel(
            "step_rows", self._code.codes, out.state, out.input, _NO_KICKS, out, self._work, 0
        ).unchecked

    def step(
        self, states: Array, actions: Array, counters: Keys | None = None
    ) -> tuple[Array, Array, Mask]:
        """Next states (count, n), costs and crashes, from finite arrays. Kicks need `counters`."""
        system, count = self._system, len(states)
        x, action = _whole_lanes(states, count, system.n), _whole_lanes(actions, count, system.m)
        out = Rows.empty(len(x), system.n, system.m)
        given = _NO_KICKS if counters is None else _counters(system, counters, count)
        with self._scratch.lock:
            is_unusual = self._kernel(self._code.codes, x, action, given, out, self._work, count)
        reached, costs, endings = out.state[:count], out.cost[:count], out.ending[:count]
        crashed = endings != NO_CRASH
        if is_unusual and endings.min() <= UNDEFINED:
            hard = np.flatnonzero(endings <= UNDEFINED)
            theirs = given[hard] if len(given) else None
            again = system.derived(Stepper).step_rows(states[hard], actions[hard], theirs)
            reached[hard], costs[hard], crashed[hard] = again
        return reached, costs, crashed


class CompiledRollout:
    """Whole episodes under a feedback law."""

    def __init__(self, system: System, law: FeedbackLaw) -> None:
        law.check_fits(system)
        self._system, self._law, self._code = system, law, system.derived(_MachineCode)
        self._native_law = _in_lanes(law.program, rounded=not law.is_long)
        example = self._arguments(np.zeros((0, system.n)), _NO_KICKS, 0, law.table, 0)
        self._kernel = _kernel("roll_out", *example)

    def run(self, starts: Array, keys: Keys | None = None, first_step: int = 0) -> NDArray[Any]:
        """An OUTCOME for each start, on all cores. A NaN cost has to be run in plain Python."""
        system = self._system
        is_kicked = keys is not None and system.is_noisy
        counters = _NO_KICKS
        if is_kicked:
            counters = _counters(system, counter_at(system, keys, first_step), len(starts))

        def run_share(first: int) -> NDArray[Any]:
            share = slice(first, first + _SHARE)
            return self._run(starts[share], counters[share], first_step, self._law.table, 0)[0]

        with ThreadPoolExecutor(usable_cores()) as pool:
            return np.concatenate(list(pool.map(run_share, range(0, len(starts), _SHARE))))

    def trajectory(self, start: Array, table: Array) -> Trajectory:
        """One episode, with these numbers in place of the law's own table."""
        law = FeedbackLaw(self._law.program, table)
        (outcome,), recording = self._run(start[None], _NO_KICKS, 0, law.table, 1)
        if np.isnan(outcome["cost"]):
            return simulate(self._system, start, lambda step, x: law.function(x, step))
        steps, diverged = outcome["steps"], bool(outcome["ending"] != NO_CRASH)
        states, inputs, costs = (array[0] for array in recording)
        return Trajectory(states[: steps + 1], inputs[:steps], costs[:steps], diverged)

    def _run(
        self, starts: Array, counters: Keys, first_step: int, table: Array, keep: int
    ) -> tuple[NDArray[Any], Recording]:
        states = np.array(starts, dtype=np.float64, order="C")
        _check_shape(states, (len(states), self._system.n))
        arguments = self._arguments(states, counters, first_step, table, keep)
        self._kernel(*arguments)
        *_, outcomes, recording, _, _, _ = arguments
        if self._system.Qf.any():
            charges = self._system.terminal_costs(states) * (outcomes["ending"] == NO_CRASH)
            outcomes["cost"] += charges
            recording.costs[:, -1] += charges[:keep]
        return outcomes, recording

    def _arguments(
        self, starts: Array, counters: Keys, first_step: int, table: Array, keep: int
    ) -> tuple[Any, ...]:
        n, m, steps = self._system.n, self._system.m, self._system.steps
        recording = Recording(
            np.empty((keep, steps + 1, n)), np.empty((keep, steps, m)), np.empty((keep, steps))
        )
        recording.states[:, 0] = starts[:keep]
        block = Block(
            x=np.empty((_BLOCK, n)),
            action=np.empty((_BLOCK, m)),
            running=np.empty(_BLOCK),
            costs=np.empty(_BLOCK),
            at_limit=np.empty(_BLOCK),
            step=np.empty(1),
            target=self._system.target[None].copy(),
        )
        law = (self._native_law.address, np.require(table, np.float64, ["C", "W"]))
        work = (block, Rows.empty(_BLOCK, n, m), self._code.scratch())
        return (
            self._code.codes,
            *law,
            starts,
            counters,
            first_step,
            steps,
            np.zeros(len(starts), OUTCOME),
            recording,
            *work,
        )


def _in_lanes(
    program: Program, count: int = LANES, stride: int | None = None, rounded: bool = False
) -> NativeFunction:
    arrays = {*program.arguments, *program.results} - {"step", "table"}
    width = count if has_wide_vectors() else _NARROW_PASS
    return NativeFunction(program, Lanes(arrays, width, stride, count // width), rounded)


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


def _counters(system: System, counters: Keys, count: int) -> Keys:
    """As the kernel takes them. A plant without noise has no code for kicks."""
    if not system.is_noisy:
        return _NO_KICKS
    _check_shape(counters, (count,))
    is_ready = counters.dtype == np.uint64 and counters.flags.carray
    return counters if is_ready else counters.astype(np.uint64, order="C")


def _kernel(name: str, *example: Any) -> Kernel:
    return compile_for(_source(), name, example)


@functools.cache
def _source() -> str:
    return "\n".join(
        [
            header(fused=True),
            splitmix_source(),
            module_text("koopman_gym.simulation", "kernel"),
            f"# {LANES, NO_CRASH, UNDEFINED, UNRESOLVED}",  # Its imports belong in its cache key.
        ]
    )
