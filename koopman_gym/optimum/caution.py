"""Receding-horizon control from an uncertain state.

An optimal plan often runs along a cliff: it touches a bound, or needs all of its input to stop a
runaway. From an estimate, it then falls off about as often as not. So where a limit or a bound is
near, the action is tried on a line of states through the estimate, each with a plan of its own for
the later steps. If the cost jumps along the line, the action moves to where the expected cost is
least. Elsewhere the estimate is taken for the truth, which is certainty equivalence.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from koopman_gym.koopman.sizes import growth_rates
from koopman_gym.optimum.ddp.plan import Plan
from koopman_gym.optimum.receding_horizon import Memory, RecedingHorizon, is_at_rest, is_free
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


@dataclass(frozen=True, eq=False)
class CautiousHorizon:
    """A Policy on an estimate: its mean (n,), and a root (k, n) of its covariance."""

    controller: RecedingHorizon

    def first_memory(self) -> Memory:
        return self.controller.first_memory()

    def step(self, memory: Memory, estimate: Estimate) -> tuple[Memory, Array]:
        (x, root, _), system = estimate, self.controller.system
        if memory.plan and is_at_rest(system, x) and is_free(system, memory.plan.cost):
            return self.controller.followed(memory, x)
        planned = self.controller.updated(memory, x)
        memory, action = self.controller.followed(planned, x)
        if (plan := planned.plan) is None or len(plan.inputs) < 2:
            return memory, action
        # How the inputs answer each row of the root, when they are next free to
        gain = next((gain for gain in plan.gains @ root.T if gain.any()), None)
        if gain is None:
            return memory, action
        for direction in _risky_directions(system, plan, x, root, gain):
            push = np.sign(gain @ direction) * np.linalg.norm(gain, axis=1)
            line = _Line(self.controller, plan, planned.step, x, direction @ root)
            action = line.safest(action, push)
        return memory, action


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
        return None if plan is None else (cost + plan.cost, plan)


def _expected(costs: Array) -> float:
    """But for a constant factor."""
    return float(costs[0, 0] + np.sum(costs[:, 1:] @ _WEIGHTS))


def _jumps(costs: Array) -> bool:
    """Without a cliff a cost is about quadratic, and so its root goes on in a straight line."""
    sizes = np.sqrt(np.hstack([costs[::-1, 1:2], costs]))
    expected = np.maximum(sizes[:, 1:-1], 2 * sizes[:, 1:-1] - sizes[:, :-2])
    return bool((costs[:, 1:] > _JUMP * expected**2).any())


def _risky_directions(
    system: System, plan: Plan, x: Array, root: Array, gain: Array
) -> Iterator[Array]:
    """Mixes of the root's rows: towards a runaway, and towards a bound, where either is near."""

    def is_near(values: Array, deviations: Array, box: Array) -> bool:
        reach = _DEVIATIONS[-1] * deviations
        return bool(((values - reach <= box[:, 0]) | (values + reach >= box[:, 1])).any())

    answers = np.linalg.norm(plan.gains @ root.T, axis=2)
    if system.derived(_is_unstable) and is_near(plan.inputs, answers, system.limits):
        yield _fastest_growing(system, plan, x, root)
    if is_near(plan.states, np.linalg.norm(root, axis=0), system.bounds):
        yield _main_direction(gain / system.scales.inputs[:, None])  # A near bound shapes the gain.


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
    return _main_direction(apart.T[~system.references])


def _main_direction(matrix: Array) -> Array:
    """The unit vector that it stretches most."""
    return np.asarray(np.linalg.svd(matrix, full_matrices=False)[2][0])


def _inside(system: System, states: Array) -> Array:
    defined = np.clip(system.wrapped(states), *system.derived(RootEdges).box.T)
    return np.asarray(np.clip(defined, *system.bounds.T))
