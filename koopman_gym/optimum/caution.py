"""Keeps an action from an uncertain state back from a runaway.

An optimal plan may run along a cliff, where it needs all of its input to stop one. From an
estimate, it then falls off about as often as not. So where an unstable plant's input is near a
limit, the action is tried on a line of states through the estimate, each with a plan of its own for
the later steps. If the cost jumps along the line, the action moves to where the expected cost is
least. Elsewhere the estimate is taken for the truth, which is certainty equivalence.
"""

from dataclasses import dataclass

import numpy as np

from koopman_gym.koopman.sizes import growth_rates
from koopman_gym.optimum.ddp.plan import Plan
from koopman_gym.optimum.receding_horizon import Memory, RecedingHorizon
from koopman_gym.simulation.compiled import CompiledStepper
from koopman_gym.simulation.policy import Estimate
from koopman_gym.simulation.root_edges import RootEdges
from koopman_gym.simulation.stepper import Stepper
from koopman_gym.simulation.symbolic import SymbolicModel
from koopman_gym.systems.system import System
from koopman_gym.values import Array

_DEVIATIONS = np.array([1.2, 2.4, 3.6])  # From the estimate to the states on each side
# Those of a wider Gaussian, since each state's plan is made as if the next step revealed the truth.
_WEIGHTS = np.exp(-((_DEVIATIONS / 1.5) ** 2) / 2)
_JUMP = 2.0  # Times the cost that the nearer states lead one to expect
_LOOK_AHEAD = 8  # An error's growth is followed for an episode over this.
_SMALL = 1e-3  # Deviations. So small an error grows linearly.


def backed_off(
    controller: RecedingHorizon, memory: Memory, estimate: Estimate, action: Array
) -> Array:
    """`action` is the first of the plan in `memory`. A solve that finds no work left counts as a
    crash, so another action is then never preferred for it."""
    (x, root, limits), system, plan = estimate, controller.system, memory.plan
    if plan is None or len(plan.inputs) < 2 or not system.derived(_is_unstable):
        return action
    answers = plan.gains @ root.T  # Of the inputs, to each row of the root
    reach = _DEVIATIONS[-1] * np.linalg.norm(answers, axis=2)
    is_near = (plan.inputs - reach <= limits[:, 0]) | (plan.inputs + reach >= limits[:, 1])
    gain = next((gain for gain in answers if gain.any()), None)  # When they are next free to answer
    if gain is None or not is_near.any():
        return action
    direction = _fastest_growing(system, plan, x, root)
    push = np.sign(gain @ direction) * np.linalg.norm(gain, axis=1)
    return _Line(controller, plan, memory.step, x, direction @ root).safest(action, push)


@dataclass(frozen=True, eq=False)
class _Line:
    """The states x plus or minus `error` times each of the _DEVIATIONS."""

    controller: RecedingHorizon
    plan: Plan
    step: int
    x: Array
    error: Array

    def safest(self, action: Array, push: Array) -> Array:
        """`push` is the change of action that `error` would call for."""
        costs = self._costs(action)
        if not _jumps(costs):
            return action
        costlier = np.sign(_WEIGHTS @ (costs[0, 1:] - costs[1, 1:]))
        others = action + np.outer(costlier * _DEVIATIONS, push)
        best, least = action, _expected(costs)
        for other in np.unique(np.clip(others, *self.controller.system.limits.T), axis=0):
            if (other != action).any() and (cost := _expected(self._costs(other))) < least:
                best, least = other, cost
        return best

    def _costs(self, action: Array) -> Array:
        """A row for each side, from x outwards. A state with no plan counts as a crash."""
        costs = np.full((2, 1 + len(_DEVIATIONS)), self.controller.system.crash_cost)
        if (middle := self._after(action, self.x, self.plan.after_one_step())) is None:
            return costs
        costs[:, 0] = middle[0]
        for row, side in zip(costs, (self.error, -self.error), strict=True):
            nearer = middle[1]
            for column, size in enumerate(_DEVIATIONS, 1):
                if (found := self._after(action, self.x + size * side, nearer)) is None:
                    break
                row[column], nearer = found
        return costs

    def _after(self, action: Array, x: Array, guess: Plan) -> tuple[float, Plan] | None:
        """The whole cost of this action from x, and the plan that follows it."""
        system = self.controller.system
        start = tuple(_inside(system, x).tolist())
        reached, cost, crashed = system.derived(Stepper).step(start, action.tolist())
        plan = (
            None if crashed else self.controller.improved(np.array(reached), guess, self.step + 1)
        )
        return (cost + plan.cost, plan) if plan and plan.feasible else None


def _expected(costs: Array) -> float:
    """But for a constant factor."""
    return float(costs[0, 0] + np.sum(costs[:, 1:] @ _WEIGHTS))


def _jumps(costs: Array) -> bool:
    """Without a cliff a cost is about quadratic, and so its root goes on in a straight line."""
    sizes = np.sqrt(np.hstack([costs[::-1, 1:2], costs]))
    expected = np.maximum(sizes[:, 1:-1], 2 * sizes[:, 1:-1] - sizes[:, :-2])
    return bool((costs[:, 1:] > _JUMP * expected**2).any())


def _is_unstable(system: System) -> bool:
    """Whether, at the target or at some starts, an error grows e-fold within an episode."""
    eigenvalues = system.derived(SymbolicModel).rates / system.dt
    growth = growth_rates(eigenvalues.ravel(), system.discrete).max()
    return bool(growth * system.step_duration * system.steps > 1)


def _fastest_growing(system: System, plan: Plan, x: Array, root: Array) -> Array:
    """The mix of the root's rows that grows most under the plan's inputs, with no feedback."""
    states = _inside(system, x + _SMALL * np.vstack([0 * x, root]))
    for action in plan.inputs[: 1 + system.steps // _LOOK_AHEAD]:
        actions = np.tile(action, (len(states), 1))
        reached, _, crashed = system.derived(CompiledStepper).step(states, actions)
        if crashed.any():
            break
        states = reached
    apart = system.difference(states[1:], states[0]) / system.scales.states
    return np.asarray(np.linalg.svd(apart.T[~system.references], full_matrices=False)[2][0])


def _inside(system: System, states: Array) -> Array:
    defined = np.clip(system.wrapped(states), *system.derived(RootEdges).box.T)
    return np.asarray(np.clip(defined, *system.bounds.T))
