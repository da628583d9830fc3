"""Episodes under a network's law, and the gradient of their cost in its weights.

This is backpropagation through time: Pontryagin's costates, run backward along each episode. The
episodes are smooth stand-ins for the environment's, which can be differentiated: they take fixed
Runge-Kutta substeps, and a penalty near a bound stands in for the crash there.
"""

from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from koopman_agents.arrays import Array, Mask, Singles
from koopman_agents.hjb.network.architecture import Architecture, quadratic
from koopman_agents.hjb.network.mlp import MLP, ForwardPass, gradients
from koopman_agents.trials import can_settle
from koopman_gym import System, design

_SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16)
_TOLERANCE = 2e-3  # A step's error, in state scales
_ACCURATE_SHARE = 0.99  # Of the steps, which must be within that
_CLEARANCE = 0.1  # Of the way from a bound to the target. The penalty begins here.
_DIVERGED = 50.0  # In state scales
_CRASH_COST = 50.0  # In typical costs, when networks are compared
_LATE_PENALTY = 0.1  # For ending where LQR's cost-to-go does not hold
_UNSETTLED = 0.1  # In typical costs. An episode that ends with more cost to go has gone wrong.
_OVERFLOWING = 1e15  # The square of such a gradient is near the largest in single precision.


@dataclass(frozen=True, eq=False)
class _RecordedStep:
    forward: ForwardPass
    outputs: Array
    inputs: Array
    states: list[Array]  # At the start of each substep
    running: Mask


class DifferentiableLoop:
    """Costs are in units of a typical one. Past `horizon` steps, LQR's cost-to-go stands in.

    Each episode's gradient is clipped to the quantile `clip_quantile` of all their norms.
    """

    def __init__(
        self, architecture: Architecture, horizon: int, substeps: int, clip_quantile: float
    ) -> None:
        self._architecture, self._system = architecture, architecture.system
        self.horizon, self.substeps, self._clip_quantile = horizon, substeps, clip_quantile
        self._should_settle = can_settle(self._system) and horizon < self._system.steps
        self._substep = _substep(architecture, substeps)
        self._final_cost = _final_cost(architecture, horizon)

    def costs(self, network: MLP, starts: Array, rng: np.random.Generator) -> Array:
        """Of whole episodes, with a penalty for a crash."""
        ends, costs, _, failed = self._run(network, starts, rng, None)
        costs += self._system.terminal_costs(ends) / self._architecture.typical_cost
        return np.asarray(np.minimum(costs, _CRASH_COST) + _CRASH_COST * failed)

    def gradients(
        self, network: MLP, starts: Array, rng: np.random.Generator
    ) -> tuple[list[Singles], Array]:
        """They are known only up to a factor. With them come states to replay: the starts of
        episodes that went wrong, and states on their way."""
        steps = list[_RecordedStep]()
        ends, _, running, failed = self._run(network, starts, rng, steps)
        with np.errstate(all="ignore"):
            deltas = _clipped(self._deltas(network, steps, ends), self._clip_quantile)
        by_matrix = zip(*(step.forward.layer_inputs for step in steps), strict=True)
        layer_inputs = [np.vstack(rows) for rows in by_matrix]

        late = (self._architecture.lqr_value(ends) > _UNSETTLED) & self._should_settle
        halfway = steps[self.horizon // 2].states[0]
        hard = np.vstack([starts[failed | late], halfway[failed & running], ends[late & ~failed]])
        low, high = self._system.bounds.T
        return gradients(layer_inputs, deltas), hard[((low < hard) & (hard < high)).all(axis=1)]

    def _deltas(self, network: MLP, steps: list[_RecordedStep], ends: Array) -> list[Singles]:
        """For each matrix, those of each episode's cost: (steps, episodes, width)."""
        features, inputs, deltas = self._architecture.features, self._architecture.inputs, []
        (costate,) = self._final_cost.pull_back([ends], [steps[-1].running[:, None].astype(float)])
        for step in reversed(steps):
            counted = step.running[:, None].astype(float)
            input_gradient = np.zeros(step.inputs.shape)
            for x in reversed(step.states):
                costate, more = self._substep.pull_back([x, step.inputs], [costate, counted])
                input_gradient += more
            through_gate, output_gradient = inputs.pull_back([x, step.outputs], [input_gradient])
            deltas.append(network.backward(step.forward, output_gradient))
            feature_gradient = network.feature_gradient(deltas[-1]).astype(float)
            (through_network,) = features.pull_back([x], [feature_gradient])
            costate += through_gate + through_network
        return [np.array(part[::-1]) for part in zip(*deltas, strict=True)]

    def _run(
        self, network: MLP, x: Array, rng: np.random.Generator, steps: list[_RecordedStep] | None
    ) -> tuple[Array, Array, Mask, Mask]:
        """The last states, the costs, which episodes can still be followed, and which crashed."""
        architecture, system = self._architecture, self._system
        costs, running = np.zeros(len(x)), np.ones(len(x), dtype=bool)
        crashed, (low, high) = np.zeros(x.shape, dtype=bool), system.bounds.T
        can_diverge = ~(system.angle | system.references)
        weights = np.where(can_diverge, 1 / (_DIVERGED * architecture.state_scales), 0)
        for _ in range(system.steps if steps is None else self.horizon):
            forward = network.forward(architecture.features(x)[0])
            outputs = forward.outputs.astype(float)
            (inputs,) = architecture.inputs(x, outputs)
            states, cost = [], np.zeros((len(x), 1))
            for _ in range(self.substeps):
                states.append(x)
                x, more = self._substep(x, inputs)
                cost += more
            if system.is_noisy:  # A draw that adds nothing would still change the next starts.
                x += system.kicks * rng.standard_normal(x.shape)
            with np.errstate(all="ignore"):
                running = running & (np.abs(x - system.target) @ weights < system.n**0.5)
            if not running.all():  # The others go on from the target, and count for nothing.
                for state in (x, *states[1:]):
                    state[~running] = system.target
                cost[~running] = 0
            costs += cost[:, 0]
            crashed |= (x < low) | (x > high)
            if steps is not None:
                steps.append(_RecordedStep(forward, outputs, inputs, states, running))
        return x, costs, running, crashed.any(axis=1) | ~running


def enough_substeps(architecture: Architecture, states: Array, inputs: Array) -> int | None:
    """The fewest that follow the plant from these states; None if it is too stiff for any."""
    system = architecture.system
    if system.discrete:
        return 1
    exact = np.array([design.step(system, x, u).state for x, u in zip(states, inputs, strict=True)])
    for substeps in _SUBSTEPS:
        with design.casadi_guard():
            reached = design.casadi_step(system, substeps)(states.T, inputs.T)[0].full().T
        with np.errstate(all="ignore"):
            errors = np.abs(system.difference(reached, exact) / architecture.state_scales)
        if np.mean(errors.max(axis=1) < _TOLERANCE) >= _ACCURATE_SHARE:
            return substeps
    return None


def _clipped(deltas: list[Singles], quantile: float) -> list[Singles]:
    """As rows. An episode on the edge between two outcomes has a huge gradient, which holds for
    no other episode, so each norm is cut to this quantile of them all."""
    norms = np.sqrt(np.square(deltas[-1], dtype=float).sum(axis=(0, 2)))
    usable = norms < _OVERFLOWING
    largest = np.quantile(norms[usable], quantile) if usable.any() else 0.0
    weights = np.where(usable & (norms > 0), np.minimum(1 / norms, 1 / largest), 0)
    for part in deltas:
        part[:, ~usable] = 0
        part *= weights[:, None].astype(np.float32)
    return [part.reshape(-1, part.shape[2]) for part in deltas]


def _substep(architecture: Architecture, substeps: int) -> Any:
    """From states and unclipped inputs, to the next states and the cost with its penalty."""
    system = architecture.system
    shorter = system if substeps == 1 else system.replace(**{"system.dt": system.dt / substeps})
    step, (low, high) = design.casadi_step(shorter, 1), system.limits.T
    with design.casadi_guard():
        x, u = casadi.SX.sym("x", system.n), casadi.SX.sym("u", system.m)
        reached, cost = step(x, casadi.fmin(casadi.fmax(u, low), high))
        cost = cost / architecture.typical_cost + _bound_penalty(system, reached) / substeps
        return design.batched(casadi.Function("step", [x, u], [reached, cost]))


def _final_cost(architecture: Architecture, horizon: int) -> Any:
    """What the state after `horizon` steps counts for."""
    system = architecture.system
    with design.casadi_guard():
        x = casadi.SX.sym("x", system.n)
        errors = architecture.errors(x.elements(), casadi)
        if horizon == system.steps:
            cost = quadratic(system.Qf / architecture.typical_cost, errors)
        else:
            value = quadratic(architecture.cost_to_go / architecture.typical_cost, errors)
            late = casadi.log(1 + (value / architecture.linear_level) ** 2)
            cost = casadi.log(1 + value) + _LATE_PENALTY * late  # Far out, `value` would swamp all.
        return design.batched(casadi.Function("final_cost", [x], [cost]))


def _bound_penalty(system: System, x: Any) -> Any:
    """A step on a bound costs a quarter of a typical episode."""
    penalty = 0.0
    for i, side in np.argwhere(np.isfinite(system.bounds)):
        bound, start = system.bounds[i, side], system.start[i, side]
        room = _CLEARANCE * (bound - system.target[i])
        starts_are_clear = abs(bound - start) >= abs(room)
        if room and starts_are_clear:
            depth = casadi.fmax(0, (x[int(i)] - bound) / room + 1)
            penalty += depth**2 / (2 + 2 * depth)
    return penalty
