"""One step of a flow by adaptive substeps: for kinks, stiffness, blow-up and NaN rates."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from koopman_gym.compiler import traced
from koopman_gym.compiler.from_casadi import program_of
from koopman_gym.compiler.locks import ScratchLock
from koopman_gym.compiler.program import Program
from koopman_gym.compiler.traced import where
from koopman_gym.errors import SolverError
from koopman_gym.simulation.casadi_guard import casadi_guard
from koopman_gym.simulation.root_edges import RootEdges
from koopman_gym.simulation.step_size import SMALLEST_SHARE, even_share, next_share
from koopman_gym.simulation.substep import can_be_implicit, substep
from koopman_gym.simulation.symbolic import SymbolicModel
from koopman_gym.systems.system import System
from koopman_gym.values import Array

TOLERANCE = 1e-8  # Of each substep. The promise for the whole step is 100 times this.

_EXPLICIT_TRIALS = 200  # A step that needs more is probably stiff.
_STIFF = 300.0  # A decay rate times dt, from which the implicit scheme is tried first
_MAX_TRIALS = 200_000
_ESCAPED = 1e4  # In widths of the bounds: from this far out the state has blown up.
_TOUCHING = 1e-6  # In scales


class AdaptiveStepper:
    """Get it with `system.derived(AdaptiveStepper)`."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._scratch = ScratchLock()
        self._point, self._result = np.empty(system.n + system.m + 1), np.empty(system.n + 2)
        self._first_trial = _Trial(system, _begins_implicit(system), self._point, self._result)
        self._implicit: _Trial | None = None
        self._far = system.bounds + _ESCAPED * np.diff(system.bounds) * [-1, 1]
        self._edges = system.derived(RootEdges).box
        self._has_edges = bool(np.isfinite(self._edges).any())
        self._domain = self._edges + np.outer(_TOUCHING * system.scales.states, [-1, 1])

    def advance(self, x: Sequence[float], u: Sequence[float]) -> tuple[tuple[float, ...], float]:
        """The next state and the step's cost. Where the solution ends within the step, the state
        is outside the bounds or NaN."""
        with self._scratch.lock:
            return self._advance(x, u)

    def _advance(self, x: Sequence[float], u: Sequence[float]) -> tuple[tuple[float, ...], float]:
        point, result, trial = self._point, self._result, self._first_trial
        state, reached = point[: len(x)], result[: len(x)]
        point[:-1] = *x, *u
        if self._has_edges and _outside(state, self._domain):
            return (math.nan,) * len(x), math.nan
        share, left, cost = 1.0, 1.0, 0.0
        for count in range(1, _MAX_TRIALS):
            point[-1] = share = even_share(share, left)
            trial.run()
            squared_error = result.item(-1) / TOLERANCE**2
            if self._has_edges and squared_error <= 1:
                crossed = np.stack([reached < self._domain[:, 0], reached > self._domain[:, 1]], 1)
                if (crossed & ((state[:, None] - self._edges) * [-1, 1] >= 0)).any():
                    return self._where_it_ended(np.array(x)), math.nan
                if crossed.any():  # Go up to the edge first, to see whether the solution stays.
                    share /= 2
                    continue
                reached.clip(*self._edges.T, out=reached)
            if squared_error <= 1:
                state[:] = reached
                cost += result.item(-2)
                left -= share
                if left <= 0:
                    return tuple(state.tolist()), cost
            share = next_share(share, squared_error)
            checks = count % _EXPLICIT_TRIALS == 0
            if share < SMALLEST_SHARE or (checks and _outside(state, self._far)):
                return self._where_it_ended(np.array(x)), math.nan
            if count == _EXPLICIT_TRIALS:
                trial = self._stiff_trial()
        raise SolverError(
            f"{self._system.name}: one step of dt = {self._system.dt:g} needs more than "
            f"{_MAX_TRIALS:,} solver steps. Use a smaller dt, or smooth the equations."
        )

    def _stiff_trial(self) -> "_Trial":
        if self._implicit is None:
            implicit = can_be_implicit(self._system)
            self._implicit = _Trial(self._system, implicit, self._point, self._result)
        return self._implicit

    def _where_it_ended(self, first: Array) -> tuple[float, ...]:
        """A pole or the edge of a root's domain often lies on a bound; that bound was then hit."""
        system = self._system
        state, margin = self._point[: system.n].copy(), _TOUCHING * system.scales.states
        below, above = state < system.bounds[:, 0] + margin, state > system.bounds[:, 1] - margin
        if not (below | above).any():
            return (math.nan,) * system.n
        on_stated = (below & system.bounds_stated[:, 0]) | (above & system.bounds_stated[:, 1])
        if on_stated.any():
            # Other states may have run away on the approach, but they are not the cause.
            runaways = (below | above) & ~on_stated
            state[runaways], below, above = first[runaways], below & ~runaways, above & ~runaways
        return tuple(np.select([below, above], [-np.inf, np.inf], state).tolist())


def refinement(system: System) -> Program:
    """One trial of `advance`, for the compiled kernel to repeat. It knows nothing of roots' edges.

    It takes the input `u`, and renews the state and then the cost `reached`, the `share` to try,
    and what is `left` of the step.
    """
    with casadi_guard():
        equations = system.derived(SymbolicModel).f
        trial = program_of(substep(system, equations, _begins_implicit(system)).function())

    def refine(u: Any, reached: Any, share: Any, left: Any) -> dict[str, list[Any]]:
        (*x, cost), (share,), (left,) = reached, share, left
        *y, charge, error = traced.run(trial, {"point": [*x, *u, share]})["result"]
        squared_error = error / TOLERANCE**2
        accepted = (squared_error <= 1) & (left > 0)
        left = where(accepted, left - share, left)
        share = next_share(share, squared_error)
        left = where((left > 0) & (share < SMALLEST_SHARE), math.nan, left)
        pairs = zip([*y, cost + charge], reached, strict=True)
        return {
            "next_reached": [where(accepted, new, old) for new, old in pairs],
            "next_share": [where(left > 0, even_share(share, left), 1.0)],
            "next_left": [left],
        }

    return traced.trace(refine, u=system.m, reached=system.n + 1, share=1, left=1)


def _begins_implicit(system: System) -> bool:
    return system.derived(SymbolicModel).stiffness > _STIFF and can_be_implicit(system)


class _Trial:
    """`run` takes one substep from `point` into `result`, with little overhead."""

    def __init__(self, system: System, implicit: bool, point: Array, result: Array) -> None:
        with casadi_guard():
            step = substep(system, system.derived(RootEdges).f, implicit)
            self._buffer, self.run = step.function().buffer()
            self._buffer.set_arg(0, point.data)
            self._buffer.set_res(0, result.data)


def _outside(state: Array, box: Array) -> bool:
    return bool(((state < box[:, 0]) | (state > box[:, 1])).any())
