"""How far a plan keeps from the bounds (constraint tightening).

At each step near a bound, the margin is the most that errors can push the state towards it, less
what later inputs could then do to push it back. Both are carried along the plan by the linearised
steps. So a current keeps one step's error from its bound, and a cart that brakes with all its force
keeps all that can add up while it brakes. The errors are the estimate's, the kicks, and the noise
and the bias in what was seen beyond those.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from koopman_gym.compiler.jit import Kernel, compile_for, header, module_text
from koopman_gym.errors import InputError, brief, unknown
from koopman_gym.optimum.ddp.plan import Plan
from koopman_gym.optimum.ddp.roots import ContinuedRoots
from koopman_gym.optimum.errors_seen import ErrorsSeen
from koopman_gym.simulation.fixed_step import ArrayStepper
from koopman_gym.simulation.policy import Estimate
from koopman_gym.systems.system import System, usual_inputs
from koopman_gym.values import Array, number

_DEVIATIONS = 5.0  # A plan may ride a bound for a hundred steps in each of many episodes.
_LARGEST_SEEN = 2.5  # Times the largest error so far, which is allowed for in any step
_BIAS_SEEN = 1.5  # Times the bias, which is allowed for in every step
_USABLE = 0.5  # Of an input's room. Other bounds may need the rest.
_ENOUGH = 0.8  # Of a margin
_WIDEST = 0.5  # Of the way from a bound to the target, or to the middle between two
_NEAR = 1.2  # Times that. A plan that stays further from every bound needs no margins.
_WITHIN_REACH = 20.0  # In scales
_NUDGE = 1e-4  # In scales, for derivatives by differences


class Margins:
    def __init__(self, system: System) -> None:
        self._system, self._bounds = system, system.derived(ContinuedRoots).bounds
        sizes = _bound_sizes(system)
        self._widest = _WIDEST * np.minimum(sizes, np.diff(self._bounds)[:, 0] / 2)
        self._widest[system.references | system.angle] = 0.0
        self._kernel: Kernel | None = None
        self._inputs = usual_inputs(system)
        if (sizes < _WITHIN_REACH * system.scales.states).any():  # It compiles now, not in a step.
            at_rest, nothing = np.array([system.target] * 2), np.zeros(system.n)
            inputs, errors = system.holding_input[None], (nothing[None], nothing, nothing)
            self._computed(0 * at_rest, at_rest, inputs, system.limits, errors)

    def __reduce__(self) -> tuple[Any, ...]:
        return Margins, (self._system,)

    def along(self, plan: Plan, estimate: Estimate, seen: ErrorsSeen) -> Array | None:
        """(k, n), for the first k states of the plan. None if it needs none."""
        (_, root, limits), (low, high) = estimate, self._bounds.T
        kicks = _DEVIATIONS * (self._system.kicks + seen.noise)
        if not (kicks.any() or root.any()):
            return None
        reach, states = _NEAR * self._widest, plan.states
        sides = 1.0 * (high - states < reach) - (states - low < reach)
        if not (steps := np.flatnonzero(sides.any(axis=1)).max(initial=0)):
            return None
        errors = (np.ascontiguousarray(_DEVIATIONS * root), kicks, _BIAS_SEEN * seen.bias)
        margins = self._computed(sides[: steps + 1], states, plan.inputs[:steps], limits, errors)
        # They never fall along the plan, or the next plan would meet the bound a little later.
        margins = np.maximum(np.maximum.accumulate(margins), _LARGEST_SEEN * seen.largest)
        return np.asarray(np.fmin(margins, self._widest))

    def widened(
        self, margins: Array | None, plan: Plan, estimate: Estimate, seen: ErrorsSeen
    ) -> Array | None:
        """Those that a plan was made with, grown to its own. None if it keeps most of its own."""
        if margins is None or not plan.multipliers.any():
            return None
        if (own := self.along(plan, estimate, seen)) is None:
            return None
        states, (low, high) = plan.states[1 : len(own)], self._bounds.T
        rows = np.arange(max(len(own), len(margins)))
        own, margins = (one[np.minimum(rows, len(one) - 1)] for one in (own, margins))
        kept = np.maximum(np.minimum(states - low, high - states), margins[1 : len(states) + 1])
        return (
            np.maximum(own, margins) if (kept < _ENOUGH * own[1 : len(states) + 1]).any() else None
        )

    def _computed(
        self, sides: Array, states: Array, inputs: Array, limits: Array, errors: tuple[Array, ...]
    ) -> Array:
        room = np.abs(limits - inputs[..., None])
        room = _USABLE * np.minimum(room, np.diff(self._inputs))
        slopes, margins = self._slopes(states[: len(inputs)], inputs), np.zeros(sides.shape)
        arguments = (sides, slopes, room, errors, np.empty((3, self._system.n)), margins)
        self._kernel = self._kernel or compile_for(_source(), "fill_margins", arguments)
        self._kernel(*arguments)
        return margins

    def _slopes(self, states: Array, inputs: Array) -> Array:
        """(k, n, n + m): of each step, by the state and the input."""
        system, n = self._system, self._system.n
        nudges = _NUDGE * np.append(system.scales.states, system.scales.inputs)
        points = np.hstack([states, inputs])[:, None]
        points = (points + np.vstack([0 * nudges, np.diag(nudges)])).reshape(-1, len(nudges))
        reached, _ = system.derived(ArrayStepper).step(points[:, :n], points[:, n:])
        reached = reached.reshape(len(states), -1, n)
        changes = system.difference(reached[:, 1:], reached[:, :1])
        return np.ascontiguousarray(np.nan_to_num(changes.mT / nudges, posinf=0, neginf=0))


def _source() -> str:
    return header(fused=True) + module_text("koopman_gym.optimum", "margin_kernel")


def read_margin(system: System, given: Any) -> Array:
    """(n,), from a share of the way from the target to each bound, or distances by state."""
    bounds, is_bounded = system.derived(ContinuedRoots).bounds, system.bounds_stated.any(axis=1)
    if not isinstance(given, Mapping):
        if not 0 <= (share := number(given, "margin")) < 1:
            raise InputError(
                f"margin must be a share from 0 to under 1, such as 0.05; got {brief(given)}. For "
                f"a distance in a state's units, name it: {{'{system.states[0]}': 0.5}}."
            )
        halves = np.diff(bounds)[:, 0] / 2
        return np.asarray(share * np.minimum(_bound_sizes(system), halves) * is_bounded)
    margin, names = np.zeros(system.n), np.array(system.states)[is_bounded].tolist()
    for name, entry in given.items():
        if name not in names:
            raise InputError(f"margin: {unknown('state with bounds', name, names)}")
        i = system.states.index(name)
        margin[i], most = number(entry, f"margin.{name}"), (bounds[i, 1] - bounds[i, 0]) / 2
        if not 0 <= margin[i] < most:
            raise InputError(f"margin.{name} must be from 0 to under {most:g}, got {entry:g}.")
    return margin


def _bound_sizes(system: System) -> Array:
    """(n,): from the target to the nearer bound, and at least a scale."""
    return np.asarray(system.derived(ContinuedRoots).bound_sizes.min(axis=1))
