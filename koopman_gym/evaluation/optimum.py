"""The optimal cost of an episode: exact where that holds, numerical elsewhere."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from koopman_gym.envs.common import system_of
from koopman_gym.errors import SolverError
from koopman_gym.evaluation.numerical import NumericalOptimum
from koopman_gym.evaluation.progress import progress_bar
from koopman_gym.optimum.exact import ExactOptimum, has_exact_optimum
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.systems.system import System
from koopman_gym.systems.values import Array, Mask


@dataclass(frozen=True, eq=False)
class Optimum:
    """An entry a start. A cost is NaN where the solve failed; `failure` then says why."""

    costs: Array
    exact: Mask
    failure: str | None = None

    @property
    def kind(self) -> str:
        return "exact" if self.exact.all() else "numerical"

    @property
    def unsolved(self) -> int:
        return int(np.isnan(self.costs).sum())


def optimal_cost(env: object, x0: ArrayLike) -> float:
    """The least cost of one episode from `x0`, at the environment's dt, horizon and limits.

    `env` is an environment, its id or a System. Raises SolverError if no optimum is found.
    """
    system = system_of(env)
    optimum = solve_optimum(system, system.check_start(x0)[None], progress=False)
    if optimum.failure:
        raise SolverError(optimum.failure)
    return float(optimum.costs[0])


def solve_optimum(system: System, starts: Array, progress: bool | None = None) -> Optimum:
    if has_exact_optimum(system):
        costs, exact = system.derived(ExactOptimum).costs(starts)
    else:
        costs, exact = np.empty(len(starts)), np.zeros(len(starts), dtype=bool)
    failure = None
    remaining = np.flatnonzero(~exact)
    with progress_bar("optimum", len(remaining), progress) as advance:
        for index in remaining:
            try:
                costs[index] = system.derived(NumericalOptimum).trajectory(starts[index]).cost
            except SolverError as error:
                costs[index], failure = np.nan, failure or str(error)
            advance(1)
    return Optimum(costs, exact, failure)


def optimal_trajectory(system: System, start: Array) -> Trajectory:
    if has_exact_optimum(system) and system.derived(ExactOptimum).costs(start[None])[1][0]:
        return Trajectory(*system.derived(ExactOptimum).trajectory(start))
    return system.derived(NumericalOptimum).trajectory(start)
