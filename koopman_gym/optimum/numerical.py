"""Numerical optima for many starts: from the cache, or solved on all cores."""

import contextlib
import functools
import threading
from collections import deque
from collections.abc import Generator
from concurrent.futures import Future, ThreadPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from koopman_gym.cores import usable_cores
from koopman_gym.errors import SolverError
from koopman_gym.files import cache
from koopman_gym.optimum.search.solution import NumericalSolution
from koopman_gym.provenance import code_digest
from koopman_gym.simulation.crashes import crash_cause, crossed_sides
from koopman_gym.simulation.policy import ByStep
from koopman_gym.simulation.trajectory import Trajectory, simulate
from koopman_gym.systems.system import System
from koopman_gym.values import Array

if TYPE_CHECKING:
    from koopman_gym.optimum.search.solver import Candidate

MAX_SIZE = 200_000_000  # In steps x (states + inputs)^3, which the solver's work grows with.
MAX_STEPS = 100_000

_QUEUED_A_CORE = 8  # Enough that one slow start leaves no core idle
_PACKAGES = ("expressions", "compiler", "systems", "koopman", "simulation", "optimum")
_LIBRARIES = ("casadi", "llvmlite", "numba", "numpy", "scipy", "sympy")


def numerical_optima(
    system: System, starts: Array
) -> Generator[tuple[int, NumericalSolution], None, None]:
    """Each start's index with its solution. One depends only on the System and its own start."""
    problem = (problem_key(system), _method())
    entries = [_entry(problem, start) for start in starts]
    missing = []
    for index, entry in enumerate(entries):
        if (stored := entry.read()) is None:
            missing.append(index)
        else:
            yield index, stored
    with contextlib.closing(solve_afresh(system, starts[missing])) as solutions:
        for index, solution in zip(missing, solutions, strict=True):
            entries[index].write(solution)
            yield index, solution.without_trajectory()


def solve_afresh(system: System, starts: Array) -> Generator[NumericalSolution, None, None]:
    """A solution for each start in turn, with its trajectory."""
    obvious = [_without_search(system, start) for start in starts]
    hard = np.array([solution is None for solution in obvious], dtype=bool)
    with contextlib.closing(_search(system, starts[hard])) as searched:
        for solution in obvious:
            yield solution or next(searched)


def _without_search(system: System, start: Array) -> NumericalSolution | None:
    if np.array_equal(start, system.target) and system.rests:
        states = np.tile(start, (system.steps + 1, 1))
        inputs = np.tile(system.holding_input, (system.steps, 1))
        return NumericalSolution(0.0, trajectory=Trajectory(states, inputs, np.zeros(system.steps)))
    if system.m == 0:
        free = simulate(system, start, ByStep(lambda *_: ()))
        if not free.diverged:
            return NumericalSolution(system._total(free.costs), trajectory=free)
        cause = crash_cause(system, int(crossed_sides(system, free.states[-1:])[0]))
        return NumericalSolution(
            failure=f"There is no input, and from {start.tolist()} the episode ends {cause}."
        )
    if not is_small_enough(system):
        return NumericalSolution(
            failure=f"{system.steps:,} steps of {system.n} states are too many to solve "
            "numerically. Use fewer steps, or limits so wide that an exact optimum holds."
        )
    return None


def is_small_enough(system: System) -> bool:
    return system.steps <= MAX_STEPS and system.steps * (system.n + system.m) ** 3 <= MAX_SIZE


def _search(system: System, starts: Array) -> Generator[NumericalSolution, None, None]:
    """Threads search. This one compiles and runs IPOPT, so that Ctrl-C can stop those too."""
    from koopman_gym.optimum.search.solver import Solver  # numba and CasADi are slow to import.

    stop, own = np.zeros(1, dtype=np.uint8), threading.local()
    finisher, cores = Solver(system, stop), usable_cores()

    def search(start: Array) -> "Candidate":
        if not hasattr(own, "solver"):
            own.solver = Solver(system, stop)
        solver: Solver = own.solver
        return solver.search(start)

    def finish(future: "Future[Candidate]") -> NumericalSolution:
        try:
            return finisher.finish(future.result())
        except SolverError as error:  # The environment itself could not take a step.
            return NumericalSolution(failure=str(error))

    pool, queued = ThreadPoolExecutor(cores), deque["Future[Candidate]"]()
    try:
        for start in starts:
            queued.append(pool.submit(search, start))
            if len(queued) > _QUEUED_A_CORE * cores:
                yield finish(queued.popleft())
        while queued:
            yield finish(queued.popleft())
    finally:
        stop[0] = 1
        pool.shutdown(cancel_futures=True)


def problem_key(system: System) -> tuple[object, ...]:
    """All that a stored optimum or reference takes from its System."""
    starts = system.start.tolist(), system.starts.deviation.tolist()
    return system.fingerprint, starts, system.bounds_stated.tolist()


def _entry(problem: object, start: Array) -> cache.Entry[NumericalSolution]:
    encode, decode = NumericalSolution.to_bytes, NumericalSolution.from_bytes
    return cache.Entry("optima", problem, start.tolist(), encode=encode, decode=decode)


@functools.cache
def _method() -> str:
    """A hash of all the code behind a solution, so that no change to it can serve a stale one."""
    code = code_digest(*(Path(__file__).parents[1] / package for package in _PACKAGES))
    return cache.content_key(code, [metadata.version(library) for library in _LIBRARIES])
