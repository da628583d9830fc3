"""Keeps the optimiser's plans inside the bounds, by a penalty and multipliers between rounds."""

from typing import NamedTuple

import numpy as np

from koopman_gym.optimum.ddp.plan import Accuracy, Plan
from koopman_gym.optimum.ddp.roots import ContinuedRoots
from koopman_gym.optimum.ddp.workspace import Workspace
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_FIRST_PENALTY = 10.0  # In typical steps' costs, for a state one scale past its bound
_GROWTH = 5.0
_GOOD_PROGRESS = 0.1  # If a round shrinks the miss by this factor, the penalty is large enough.
_LEAST_MARGIN = 0.9
_NEGLIGIBLE_STAKE = 10.0  # In cost tolerances


class Feasibility(NamedTuple):
    """`met` also asks that the plan is not held farther inside than it need be."""

    inside: bool
    met: bool
    miss: float


_UNTOUCHED = Feasibility(inside=True, met=True, miss=0.0)


class AugmentedLagrangian:
    def __init__(self, system: System, work: Workspace) -> None:
        self._work, self._roots = work, system.derived(ContinuedRoots)
        self._first_penalty = _FIRST_PENALTY * system.scales.cost
        self._last_miss = 0.0
        self._has_multipliers = False

    def keep_clear(self, margin: float) -> None:
        inward = margin * self._roots.bound_sizes * [1, -1]
        self._work.problem.bounds[:] = self._roots.bounds + inward

    def begin(self, earlier: Plan | None) -> None:
        multipliers = self._work.policy.multipliers
        multipliers.fill(0)
        self._work.request["bound_penalty"] = self._first_penalty
        self._last_miss = 0.0
        self._has_multipliers = earlier is not None and bool(earlier.multipliers.any())
        if earlier is not None and self._has_multipliers:
            multipliers[: len(earlier.multipliers)] = earlier.multipliers
            self._work.request["bound_penalty"] = earlier.penalty

    def judge(self, accuracy: Accuracy, cost: float) -> Feasibility:
        if not (self._has_multipliers or self._work.report["bound_cost"]):
            return _UNTOUCHED
        states, multipliers = self._plan()
        per_size, (low, high) = np.sqrt(self._work.problem.bound_weights), self._roots.bounds.T
        inside = (np.maximum(low - states, states - high) * per_size).max() <= accuracy.slack
        forces, allowed = self._forces()
        misses = np.abs(states - allowed)
        # To first order, this is what it would cost or save to end exactly on the bounds that bind.
        stake = (np.maximum(np.abs(forces), np.abs(multipliers)) * misses).sum()
        met = inside and stake <= _NEGLIGIBLE_STAKE * accuracy.cost_tolerance * cost
        # A margin that is cheap to keep has a small stake, but the next step needs it all the same.
        clearance = np.minimum(states[0] - low, high - states[0])
        needed = _LEAST_MARGIN * self._work.policy.margins[1]
        met = met and (clearance >= needed)[needed > 0].all()
        return Feasibility(bool(inside), bool(met), float((misses * per_size).max()))

    def tighten(self, feasibility: Feasibility, cost: float) -> None:
        request, multipliers = self._work.request, self._work.policy.multipliers
        forces, _ = self._forces()
        multipliers.fill(0)
        multipliers[1 : len(forces) + 1] = forces
        if feasibility.miss > _GOOD_PROGRESS * self._last_miss:
            request["bound_penalty"] = max(request["bound_penalty"] * _GROWTH, cost)
        self._last_miss, self._has_multipliers = feasibility.miss, True

    def _plan(self) -> tuple[Array, Array]:
        """The states after the start, and their multipliers."""
        steps = slice(1, self._work.report["length"] + 1)
        return self._work.policy.states[steps], self._work.policy.multipliers[steps]

    def _forces(self) -> tuple[Array, Array]:
        """How hard the bounds push back now, and where they would have each state."""
        problem, (states, multipliers) = self._work.problem, self._plan()
        stiffness = self._work.request["bound_penalty"] * problem.bound_weights
        shifted = states + multipliers / stiffness
        margins, (low, high) = self._work.policy.margins[1 : len(states) + 1], problem.bounds.T
        allowed = np.minimum(np.maximum(shifted, low + margins), high - margins)
        return stiffness * (shifted - allowed), allowed
