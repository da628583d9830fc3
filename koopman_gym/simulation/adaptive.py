"""One step of a flow by adaptive substeps: for fast motion, kinks, stiffness and blow-up."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from koopman_gym.compiler import traced
from koopman_gym.compiler.from_casadi import program_of
from koopman_gym.compiler.locks import ScratchLock
from koopman_gym.compiler.program import Program
from koopman_gym.compiler.python_code import float_function
from koopman_gym.errors import SolverError
from koopman_gym.simulation.casadi_guard import casadi_guard
from koopman_gym.simulation.narrow_features import NarrowFeatures
from koopman_gym.simulation.root_edges import RootEdges
from koopman_gym.simulation.schemes import DORMAND_PRINCE, PRINCE_DORMAND_8, RODAS, Scheme
from koopman_gym.simulation.step_size import accept_or_reject, even_share
from koopman_gym.simulation.substep import can_be_implicit, substep
from koopman_gym.simulation.symbolic import SymbolicModel
from koopman_gym.systems.informed import informed_system
from koopman_gym.systems.system import System
from koopman_gym.values import Array

TOLERANCE = 1e-8  # Of each substep. The promise for the whole step is 100 times this.

_EIGHTH_ORDER_SLACK = 4.0  # In tolerances. Its true error is then that of the fifth order.
EXPLICIT_TRIALS = 200  # A step that needs more is probably stiff.
_STIFF = 300.0  # A decay rate times dt, from which the implicit scheme is tried first
_LANE_TRIALS = 2000  # A step that needs more is left to Python, which finds out why.
MAX_TRIALS = 200_000
_ESCAPED = 1e4  # In widths of the bounds: from this far out the state has blown up.
_TOUCHING = 1e-6  # In scales

# In straight-line Python, which spares each substep a dozen calls
_rule = float_function(traced.trace(lambda given: {"next": accept_or_reject(*given)}, given=3))


def first_scheme(system: System) -> Scheme:
    """A high order pays, and its error estimate holds, only where the rates are smooth."""
    if system.derived(SymbolicModel).stiffness > _STIFF and can_be_implicit(system):
        return RODAS
    return PRINCE_DORMAND_8 if system.derived(NarrowFeatures).is_smooth else DORMAND_PRINCE


def _trial_function(
    system: System, equations: Any, scheme: Scheme, tolerance: float = TOLERANCE
) -> Any:
    """A CasADi Function from a `point` (state, input, share) to a substep's `result` (state, cost,
    and the error as `accept_or_reject` takes it). Call it inside `casadi_guard`."""
    step = substep(system, equations, scheme)
    error = step.squared_error / tolerance**2
    if scheme is PRINCE_DORMAND_8:  # The root, as the rule is for schemes of about half this order
        error = casadi.sqrt(error) / _EIGHTH_ORDER_SLACK
    return replace(step, squared_error=error).function()


def trial_program(system: System, tolerance: float = TOLERANCE) -> Program:
    """One substep, accepted or rejected. It renews the state and then the cost `reached`, the
    `share` to try, what is `left` of the step, and the count of `trials`. `u` is the
    input, and then the drawn parameters.

    It is for the compiled kernel or JAX to repeat, and knows nothing of roots' edges.
    """
    n, m, moving = system.n, system.m, informed_system(system)
    with casadi_guard():
        equations = moving.derived(SymbolicModel).f
        substep = program_of(_trial_function(moving, equations, first_scheme(moving), tolerance))

    def trial(u: Any, reached: Any, share: Any, left: Any, trials: Any) -> dict[str, list[Any]]:
        *x, cost = reached
        *y, more, error = traced.run(substep, {"point": [*x, *u[m:], *u[:m], *share]})["result"]
        accepted, share, left = accept_or_reject(error, share[0], left[0])
        pairs = zip([*y[:n], cost + more], reached, strict=True)
        return {
            "next_reached": [traced.where(accepted, new, old) for new, old in pairs],
            "next_share": [share],
            "next_left": [traced.where(trials[0] < _LANE_TRIALS, left, math.nan)],
            "next_trials": [trials[0] + 1.0],
        }

    return traced.trace(trial, u=m + len(system.vary), reached=n + 1, share=1, left=1, trials=1)


def escape_box(system: System) -> Array:
    """(n, 2). Outside it the state has blown up."""
    return np.asarray(system.bounds + _ESCAPED * np.diff(system.bounds) * [-1, 1])


class AdaptiveStepper:
    """Get it with `system.derived(AdaptiveStepper)`."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._scratch = ScratchLock()
        self._point, self._result = np.empty(system.n + system.m + 1), np.empty(system.n + 2)
        self._first_trial = _Trial(system, first_scheme(system), self._point, self._result)
        self._far = escape_box(system)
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
        for count in range(1, MAX_TRIALS):
            point[-1] = share
            trial.run()
            squared_error = result.item(-1)
            if self._has_edges and squared_error <= 1:
                crossed = np.stack([reached < self._domain[:, 0], reached > self._domain[:, 1]], 1)
                if (crossed & ((state[:, None] - self._edges) * [-1, 1] >= 0)).any():
                    return self._where_it_ended(np.array(x)), math.nan
                if crossed.any():  # Go up to the edge first, to see whether the solution stays.
                    share = even_share(share / 2, left)
                    continue
                reached.clip(*self._edges.T, out=reached)
            ((accepted, share, left),) = _rule((squared_error, share, left))
            if accepted:
                state[:] = reached
                cost += result.item(-2)
            if left <= 0:
                return tuple(state.tolist()), cost
            is_slow = count % EXPLICIT_TRIALS == 0
            if math.isnan(left) or (is_slow and _outside(state, self._far)):
                return self._where_it_ended(np.array(x)), math.nan
            if is_slow:
                trial = self._stiff_trial
        raise SolverError(
            f"{self._system.name}: one step of dt = {self._system.dt:g} needs more than "
            f"{MAX_TRIALS:,} solver steps. Use a smaller dt, or smooth the equations."
        )

    @cached_property
    def _stiff_trial(self) -> "_Trial":
        if not can_be_implicit(self._system):
            return self._first_trial
        return _Trial(self._system, RODAS, self._point, self._result)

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


class _Trial:
    """`run` takes one substep from `point` into `result`, with little overhead."""

    def __init__(self, system: System, scheme: Scheme, point: Array, result: Array) -> None:
        with casadi_guard():
            function = _trial_function(system, system.derived(RootEdges).f, scheme)
            self._buffer, self.run = function.buffer()
            self._buffer.set_arg(0, point.data)
            self._buffer.set_res(0, result.data)


def _outside(state: Array, box: Array) -> bool:
    return bool(((state < box[:, 0]) | (state > box[:, 1])).any())
