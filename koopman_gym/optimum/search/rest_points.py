"""The equilibria, other than the target, at which it is cheapest to stay.

A plant may reach the same weighted states with other inputs, or find it dearer to leave a well
than to stay in it. The optimal episode then spends most of its time at such a point.
"""

import itertools
from typing import NamedTuple

import numpy as np

from koopman_gym import streams
from koopman_gym.optimum.ddp.roots import ContinuedRoots
from koopman_gym.systems.system import System, usual_inputs
from koopman_gym.values import Array

_SPREAD = 2.0  # In scales: how far from the target the guesses lie
_APART = 0.3  # In scales. Nearer points are neighbours.
_TOWARDS_HOME = 0.9
_MOST = 6


class RestPoint(NamedTuple):
    state: Array
    inputs: Array
    cost: float  # Of one step


def rest_points(system: System) -> list[RestPoint]:
    """The cheapest first. Each is the cheapest of its neighbours. Get it with `system.derived`."""
    scales, rng = system.scales, streams.generator("rest points")
    count = system.equilibria.affordable_guesses
    inputs = usual_inputs(system)
    guesses = np.hstack(
        [
            system.target + _SPREAD * scales.states * rng.uniform(-1, 1, (count, system.n)),
            rng.uniform(inputs[:, 0], inputs[:, 1], (count, system.m)),
        ]
    )
    bounds = system.derived(ContinuedRoots).bounds
    box = np.vstack([np.where(system.references[:, None], system.target[:, None], bounds), inputs])
    units = np.append(scales.states, np.diff(inputs) / 2)
    found = system.equilibria.search(guesses, box, units)
    found = np.vstack([np.append(system.target, system.holding_input), found])
    x, u = system.wrapped(found[:, : system.n]), found[:, system.n :]
    costs = system.cost.stage(x, u)
    costs[0] = -np.inf  # The target outdoes its neighbours, and is then left out itself.
    apart = np.concatenate([system.difference(x[:, None], x), u[:, None] - u], axis=-1)
    near = np.abs(apart / units).max(axis=-1) < _APART
    order = np.argsort(costs, kind="stable")
    outdone = np.tril(near[np.ix_(order, order)], -1).any(axis=1)
    chosen = order[~outdone & np.isfinite(costs[order])]
    points = (RestPoint(x[i], u[i], float(costs[i])) for i in chosen)
    return list(itertools.islice((one for one in points if not _leads_home(system, one)), _MOST))


def _leads_home(system: System, point: RestPoint) -> bool:
    """Whether it is just a dearer place on a line of equilibria, as a vehicle at rest is."""
    x = system.target + _TOWARDS_HOME * (point.state - system.target)
    u = system.holding_input + _TOWARDS_HOME * (point.inputs - system.holding_input)
    is_cheaper = system.cost.stage(x, u) < point.cost
    return bool(is_cheaper) and system.equilibria.holds(x, u)
