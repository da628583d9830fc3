"""Episodes under a network's law, and the slope of their cost along its weights.

The slope comes from Pontryagin's costates, run backward along the closed loop's own paths.
"""

from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from koopman_agents.arrays import Array, Mask, Singles
from koopman_agents.hjb.blend import Blend, quadratic
from koopman_agents.hjb.network import Network, Pass, gradients
from koopman_gym import System, design

_SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16)
_ACCURATE = 2e-3  # A step's error, in sizes of the states
_MOSTLY = 0.99  # The share of steps that must be that accurate
_CLEARANCE = 0.1  # Of the way from a bound to the target. The charge for coming near begins here.
_LOST = 50.0  # In sizes of the states
_CRASH = 50.0  # In typical costs; what a crash counts for when networks are compared
_LATE = 0.1  # The charge for ending where LQR's cost-to-go does not hold
_ASTRAY = 0.1  # In typical costs. An episode that ends with more to pay has gone wrong.
_OVERFLOWING = 1e15  # The square of such a slope is near the largest in single precision.


@dataclass(frozen=True, eq=False)
class _Step:
    run: Pass
    outputs: Array
    inputs: Array
    states: list[Array]  # Before each substep
    running: Mask


class ClosedLoop:
    """Costs are in units of a typical one. Past `horizon` steps, LQR's cost-to-go stands in.

    An episode's slope counts for no more than the quantile `usual` of them all.
    """

    def __init__(self, blend: Blend, horizon: int, substeps: int, usual: float) -> None:
        self._usual = usual
        self._blend, self.horizon, self.substeps = blend, horizon, substeps
        system = blend.system
        self._settles = system.rests and not system.is_noisy and horizon < system.steps
        step = _substep(system, substeps)
        with design.casadi_guard():
            x, u = casadi.SX.sym("x", system.n), casadi.SX.sym("u", system.m)
            reached, cost = step(
                x, casadi.fmin(casadi.fmax(u, system.limits[:, 0]), system.limits[:, 1])
            )
            cost = cost / blend.cost + _nearness_to_bounds(system, reached) / substeps
            self._step = design.batched(casadi.Function("step", [x, u], [reached, cost]))
            errors = blend.errors(x.elements(), casadi)
            self._end = design.batched(
                casadi.Function("end", [x], [quadratic(system.Qf / blend.cost, errors)])
            )
            if horizon == system.steps:
                rest = quadratic(system.Qf / blend.cost, errors)
            else:
                left = quadratic(blend.cost_to_go / blend.cost, errors)
                late = casadi.log(1 + (left / blend.linear_level) ** 2)
                rest = casadi.log(1 + left) + _LATE * late  # Far out, `left` would swamp all else.
            self._rest = design.batched(casadi.Function("rest", [x], [rest]))

    def costs(self, network: Network, starts: Array, rng: np.random.Generator) -> Array:
        """Of whole episodes, with a charge for a crash."""
        ends, costs, _, failed = self._run(network, starts, rng, None)
        return np.asarray(np.minimum(costs + self._end(ends)[0][:, 0], _CRASH) + _CRASH * failed)

    def gradients(
        self, network: Network, starts: Array, rng: np.random.Generator
    ) -> tuple[list[Singles], Array]:
        """They are known only up to a factor. With them come states to practise from: the
        starts of episodes that went wrong, and states on their way."""
        steps = list[_Step]()
        ends, _, running, failed = self._run(network, starts, rng, steps)
        with np.errstate(all="ignore"):
            along = _tamed(self._slopes(network, steps, ends), self._usual)
        given = [np.vstack(part) for part in zip(*(step.run.given for step in steps), strict=True)]
        late = (self._blend.still_to_pay(ends) > _ASTRAY) & self._settles
        halfway = steps[self.horizon // 2].states[0]
        hard = np.vstack([starts[failed | late], halfway[failed & running], ends[late & ~failed]])
        low, high = self._blend.system.bounds.T
        return gradients(given, along), hard[((low < hard) & (hard < high)).all(axis=1)]

    def _slopes(self, network: Network, steps: list[_Step], ends: Array) -> list[Singles]:
        """Of each episode's cost along what each matrix gave: (steps, episodes, width) each."""
        blend, slopes = self._blend, []
        (costate,) = self._rest.pull_back([ends], [steps[-1].running[:, None].astype(float)])
        for step in reversed(steps):
            counted = step.running[:, None].astype(float)
            along_inputs = np.zeros(step.inputs.shape)
            for x in reversed(step.states):
                costate, more = self._step.pull_back([x, step.inputs], [costate, counted])
                along_inputs += more
            direct, along_outputs = blend.inputs.pull_back([x, step.outputs], [along_inputs])
            slopes.append(network.pull_back(step.run, along_outputs))
            along_features = network.along_features(slopes[-1]).astype(float)
            costate += direct + blend.features.pull_back([x], [along_features])[0]
        return [np.array(part[::-1]) for part in zip(*slopes, strict=True)]

    def _run(
        self, network: Network, x: Array, rng: np.random.Generator, steps: list[_Step] | None
    ) -> tuple[Array, Array, Mask, Mask]:
        """The last states, the costs, which episodes can still be followed, and which crashed."""
        blend, system = self._blend, self._blend.system
        costs, running = np.zeros(len(x)), np.ones(len(x), dtype=bool)
        crashed, (low, high) = np.zeros(x.shape, dtype=bool), system.bounds.T
        per_size = np.where(system.angle | system.references, 0, 1 / (_LOST * blend.sizes))
        for _ in range(system.steps if steps is None else self.horizon):
            run = network.run(blend.features(x)[0])
            outputs = run.outputs.astype(float)
            (inputs,), states, cost = blend.inputs(x, outputs), [], np.zeros((len(x), 1))
            for _ in range(self.substeps):
                states.append(x)
                x, more = self._step(x, inputs)
                cost += more
            if system.is_noisy:
                x += system.kicks * rng.standard_normal(x.shape)
            with np.errstate(all="ignore"):
                running = running & (np.abs(x - system.target) @ per_size < system.n**0.5)
            if not running.all():
                for lost in (x, *states[1:]):  # They go on from the target, and count for nothing.
                    lost[~running] = system.target
                cost[~running] = 0
            costs += cost[:, 0]
            crashed |= (x < low) | (x > high)
            if steps is not None:
                steps.append(_Step(run, outputs, inputs, states, running))
        return x, costs, running, crashed.any(axis=1) | ~running


def _tamed(slopes: list[Singles], quantile: float) -> list[Singles]:
    """As rows. An episode on the edge between two fates has a huge slope, which holds for no
    other, so it is cut to the size of this quantile."""
    sizes = np.sqrt(np.square(slopes[-1], dtype=float).sum(axis=(0, 2)))
    usable = sizes < _OVERFLOWING
    usual = np.quantile(sizes[usable], quantile) if usable.any() else 0.0
    weights = np.where(usable & (sizes > 0), np.minimum(1 / sizes, 1 / usual), 0)
    for part in slopes:
        part[:, ~usable] = 0
        part *= weights[:, None].astype(np.float32)
    return [part.reshape(-1, part.shape[2]) for part in slopes]


def enough_substeps(blend: Blend, states: Array, inputs: Array) -> int | None:
    """The fewest that follow the plant from these states; None if it is too stiff for any."""
    system = blend.system
    if system.discrete:
        return 1
    exact = np.array(
        [design.step(system, *pair).state for pair in zip(states, inputs, strict=True)]
    )
    for substeps in _SUBSTEPS:
        with design.casadi_guard():
            reached = design.casadi_step(system, substeps)(states.T, inputs.T)[0].full().T
        with np.errstate(all="ignore"):
            errors = np.abs(system.difference(reached, exact) / blend.sizes).max(axis=1)
        if np.mean(errors < _ACCURATE) >= _MOSTLY:
            return substeps
    return None


def _substep(system: System, substeps: int) -> Any:
    shorter = system if substeps == 1 else system.replace(**{"system.dt": system.dt / substeps})
    return design.casadi_step(shorter, 1)


def _nearness_to_bounds(system: System, x: Any) -> Any:
    """A step on a bound is charged a quarter of a typical episode."""
    charge = 0.0
    for i, side in np.argwhere(np.isfinite(system.bounds)):
        bound, start = system.bounds[i, side], system.start[i, side]
        room = _CLEARANCE * (bound - system.target[i])
        if abs(bound - start) >= abs(room) > 0:  # Else episodes have to come nearer than that.
            depth = casadi.fmax(0, (x[int(i)] - bound) / room + 1)
            charge += depth**2 / (2 + 2 * depth)
    return charge
