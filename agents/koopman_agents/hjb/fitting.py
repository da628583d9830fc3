"""A law that is linear in learned observables, for plants that no grid can cover.

It first imitates optimal plans, which find the right one of many ways to the target. It then
descends the cost of its own closed loop, from fresh starts, which is where its errors matter.
"""

import math
from collections import deque
from copy import deepcopy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from koopman_agents.arrays import Array
from koopman_agents.hjb.blend import Blend
from koopman_agents.hjb.closed_loop import ClosedLoop, enough_substeps
from koopman_agents.hjb.imitation import imitate
from koopman_agents.hjb.network import Network
from koopman_agents.hjb.soap import Soap
from koopman_agents.hjb.teacher import Teacher
from koopman_gym import DesignError, System, design
from koopman_gym.design import FeedbackLaw, Plan, Trajectory

MAX_VARIABLES = 64  # States and inputs
MAX_STEPS = 5000
COSTLY_TO_PLAN = 25  # States and inputs. From here on, a plan takes as long as 10,000 episodes.

_JUDGES = 2048  # Episodes that compare networks, and show where one does badly
_REGULATED = 32  # LQR's episodes, where they stand in for plans
_PROBES = 200  # Steps that show how many substeps are needed

_FIRST_PLANS = 300
_FIRST_SHARE = 0.4  # Of the planning
_FIRST_STEPS = 4000  # Of the imitation
_ROUND_PLANS = 100
_ROUND_STEPS = 2500
_NEIGHBOURS = 10
_NEAR_OPTIMAL = 1.002  # If even those starts cost under this multiple of their plans, it is done.

_DESCENT_WORK = 1.6e7  # In the microseconds of `_descent_steps`
_MOST_DESCENT_STEPS = 1300
_EPISODES = 128  # For one step
_PRACTICE = 24  # Of them: from states where episodes have gone wrong
_REMEMBERED = 500  # Such states
_WARM_UP = 0.03  # Of the descent
_CHECKPOINTS = 12
_ASTRAY = 2.0  # A descent that costs this many times the best, by half way, is given up.
# The descent's episodes end a little after most good ones have only this share left to pay.
_SETTLED = 2e-3
_MOST = 0.95
_SLOWER = 1.15
_LONGEST = 600  # Steps of those episodes


class _Recipe(NamedTuple):
    widths: tuple[int, ...]
    rounds: int  # Of more plans, from starts where the law does badly
    rate: float  # Of the descent
    usual: float  # The quantile of the episodes' slopes to which steeper ones are cut


# With few states, most of a gap comes from cliffs, as in a swing-up. They call for more plans, and
# for a cautious descent. With many, it comes from the size of the space, and no start has a
# neighbour to compare with.
_FEW_STATES = _Recipe(widths=(64, 64), rounds=3, rate=1e-3, usual=0.7)
_MANY_STATES = _Recipe(widths=(128, 64), rounds=0, rate=4e-3, usual=0.95)
_MANY = 8


@dataclass(frozen=True, eq=False)
class FittedLaw:
    law: FeedbackLaw
    observables: int


def can_fit(system: System) -> bool:
    return system.n + system.m <= MAX_VARIABLES and system.steps <= MAX_STEPS


def check_size(system: System) -> None:
    if not can_fit(system):
        raise DesignError(
            f"{system.n} states and {system.m} inputs over {system.steps:,} steps are too many to "
            f"fit a law to; the limit is {MAX_VARIABLES} together, and {MAX_STEPS:,} steps. Try "
            "nmpc, koopman-mpc or lqr."
        )


def fitted_law(system: System) -> FittedLaw:
    with threadpool_limits(1):  # Quickest for such small matrices
        fit = _Fit(system)
        if fit.loop is not None and not fit.learn_from_mistakes(fit.loop):
            fit.descend(fit.loop)
    return FittedLaw(fit.blend.law(fit.best), fit.best.observables)


class _Fit:
    """`best` is the cheapest network so far. A plant that is too stiff has no `loop`."""

    def __init__(self, system: System) -> None:
        self._system, self._rng = system, design.random_stream("koopman-hjb fit")
        self._recipe = recipe = _FEW_STATES if system.n < _MANY else _MANY_STATES
        self._teacher, self._plans = None, list[Plan]()
        if system.n + system.m < COSTLY_TO_PLAN:
            self._teacher = Teacher(system)
            self._plans += self._teacher.plans(self._starts(_FIRST_PLANS), _FIRST_SHARE).values()
        examples = self._plans or _regulated_episodes(system, self._starts(_REGULATED))
        states = np.vstack([example.states[:-1] for example in examples])
        inputs = np.vstack([example.inputs for example in examples])
        cost = float(np.mean([example.cost for example in examples]))
        self.blend = Blend(system, states, inputs, cost or system.scales.cost)
        self.best = Network(
            self.blend.regulator_weights() * (not self._plans), recipe.widths, self._rng
        )
        if self._plans:
            imitate(self.best, self.blend, self._plans, _FIRST_STEPS, self._rng)
        probes = self._rng.integers(len(states), size=_PROBES)
        substeps = enough_substeps(self.blend, states[probes], inputs[probes])
        horizon = _horizon(self.blend, examples)
        self.loop = ClosedLoop(self.blend, horizon, substeps, recipe.usual) if substeps else None
        self._judges, self._best_cost = self._starts(_JUDGES), math.inf

    def learn_from_mistakes(self, loop: ClosedLoop) -> bool:
        """Plans from where it does worse than from starts close by. True if none is better."""
        network = deepcopy(self.best)
        self._judge(loop, network)
        for _ in range(self._recipe.rounds if self._plans else 0):
            assert self._teacher is not None
            starts = self._starts(_JUDGES)
            costs = loop.costs(network, starts, self._rng)
            tree = KDTree(starts / self._system.scales.states)
            nearby = costs[tree.query(tree.data, _NEIGHBOURS)[1]].min(axis=1)
            worst = np.argsort(nearby - costs)[:_ROUND_PLANS]
            plans = self._teacher.plans(starts[worst], (1 - _FIRST_SHARE) / self._recipe.rounds)
            planned = sum(plan.cost for plan in plans.values()) / self.blend.cost
            if costs[worst[list(plans)]].sum() < _NEAR_OPTIMAL * planned:
                return True
            self._plans += plans.values()
            imitate(network, self.blend, self._plans, _ROUND_STEPS, self._rng)
            self._judge(loop, network)
        return False

    def descend(self, loop: ClosedLoop) -> None:
        network, steps = deepcopy(self.best), _descent_steps(self._system, loop)
        optimiser, hard = Soap(network.matrices), deque[Array](maxlen=_REMEMBERED)
        for step in range(1, steps + 1):
            starts = self._starts(_EPISODES)
            for row in range(min(len(hard), _PRACTICE)):
                starts[row] = hard[self._rng.integers(len(hard))]
            gradients, more = loop.gradients(network, starts, self._rng)
            hard.extend(self._rng.permutation(more)[: _PRACTICE // 4])
            share = min(step / _WARM_UP, steps + 1 - step) / steps
            optimiser.step(gradients, share * self._recipe.rate)
            if step * _CHECKPOINTS % steps < _CHECKPOINTS:
                cost = self._judge(loop, network)
                if 2 * step >= steps and cost > _ASTRAY * self._best_cost:
                    return

    def _judge(self, loop: ClosedLoop, network: Network) -> float:
        kicks = design.random_stream("koopman-hjb kicks")
        cost = float(loop.costs(network, self._judges, kicks).mean())
        if cost < self._best_cost:
            self.best, self._best_cost = deepcopy(network), cost
        return cost

    def _starts(self, count: int) -> Array:
        return self._system.sample_starts(self._rng, count)


def _descent_steps(system: System, loop: ClosedLoop) -> int:
    microseconds = loop.horizon * (250 + loop.substeps * (30 + 3 * system.n))
    return min(math.ceil(_DESCENT_WORK / microseconds), _MOST_DESCENT_STEPS)


def _horizon(blend: Blend, examples: list[Plan] | list[Trajectory]) -> int:
    system = blend.system
    if system.Qf.any() or not system.rests:
        return min(system.steps, _LONGEST)
    settled = min(_SETTLED, blend.linear_level / 4)
    unsettled = (np.flatnonzero(blend.still_to_pay(one.states) > settled) for one in examples)
    needed = np.quantile([steps.max(initial=0) + 1 for steps in unsettled], _MOST)
    return min(math.ceil(_SLOWER * needed), system.steps, _LONGEST)


def _regulated_episodes(system: System, starts: Array) -> list[Trajectory]:
    gain, _ = design.local_regulator(system)

    def lqr(x: Array) -> Array:
        return system.holding_input - gain @ system.difference(np.array(x), system.target)

    episodes = [
        design.simulate(system, start, lambda x: lqr(np.array(x)).tolist()) for start in starts
    ]
    if finished := [episode for episode in episodes if not episode.diverged]:
        return finished
    raise DesignError("There is no good episode to learn from.")
