"""The network's training: imitation, and then gradient descent on the closed-loop cost.

Optimal plans find the right one of many ways to the target. The descent, from fresh starts, then
corrects the errors that matter to the law's own episodes.
"""

import math
from collections import deque
from collections.abc import Sequence
from copy import deepcopy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from koopman_agents.arrays import Array
from koopman_agents.hjb.network.architecture import Architecture
from koopman_agents.hjb.network.closed_loop import DifferentiableLoop, enough_substeps
from koopman_agents.hjb.network.expert import Expert, is_slow_to_plan
from koopman_agents.hjb.network.imitation import imitate
from koopman_agents.hjb.network.mlp import MLP
from koopman_agents.hjb.network.soap import Soap
from koopman_agents.trials import MAX_HORIZON, SAME_COST, CheckedLaw
from koopman_agents.working_range import lqr_episodes
from koopman_gym import DesignError, System, design
from koopman_gym.design import Plan, Trajectory

_MAX_VARIABLES = 64  # States and inputs
_MAX_STEPS = 5000

_VALIDATION_STARTS = 2048  # They compare networks, and show where one does badly.
_LQR_EPISODES = 32  # Where they stand in for plans
_PROBES = 200  # Steps that show how many substeps are needed

_FIRST_PLANS = 300
_FIRST_SHARE = 0.4  # Of the expert's work
_FIRST_ITERATIONS = 4000  # Of the imitation
_ROUND_PLANS = 100
_ROUND_ITERATIONS = 2500
_NEIGHBOURS = 10

_DESCENT_WORK = 1.6e7  # In the microseconds of `_descent_steps`
_MOST_DESCENT_STEPS = 1300
_BATCH = 128  # Episodes for one step
_REPLAYED = 24  # Of them: from states where episodes have gone wrong
_REPLAY_CAPACITY = 500  # Such states
_WARM_UP = 0.03  # Of the descent
_CHECKPOINTS = 12
_GIVE_UP = 2.0  # A descent that costs this many times the best, by half way, is stopped.

# The descent's episodes end a little after most good ones have settled.
_SETTLED = 2e-3  # The cost to go, in typical costs
_SETTLED_SHARE = 0.95
_HORIZON_MARGIN = 1.15


class _Hyperparameters(NamedTuple):
    widths: tuple[int, ...]
    rounds: int  # Of more plans, from starts where the law does badly
    rate: float  # Of the descent
    clip_quantile: float


# With few states, most of a gap comes from jumps in the value function, as in a swing-up. They call
# for more plans, and for a cautious descent. With many, it comes from the size of the space, and no
# start has a neighbour to compare with.
_FEW_STATES = _Hyperparameters(widths=(64, 64), rounds=3, rate=1e-3, clip_quantile=0.7)
_MANY_STATES = _Hyperparameters(widths=(128, 64), rounds=0, rate=4e-3, clip_quantile=0.95)
_MANY = 8


def fits_network(system: System) -> bool:
    return system.n + system.m <= _MAX_VARIABLES and system.steps <= _MAX_STEPS


def network_law(system: System, starts: Array) -> CheckedLaw:
    with threadpool_limits(1):  # Quickest for such small matrices
        training = _Training(system)
        network = training.run()
    widths = " and ".join(map(str, network.widths))
    description = f"a neural network with hidden layers of {widths} units"
    if system.rests:
        description += ", and LQR's near the target"
    law = training.architecture.law(network)
    return CheckedLaw(system, starts, law, description, ignores_end=True)


def check_size(system: System) -> None:
    if not fits_network(system):
        raise DesignError(
            f"{system.n} states and {system.m} inputs over {system.steps:,} steps are too many to "
            f"train a network on; the limit is {_MAX_VARIABLES} together, and {_MAX_STEPS:,} "
            "steps. Try nmpc, koopman-mpc or lqr."
        )


class _Training:
    """A plant that is slow to plan for gets no imitation, and its descent begins from LQR."""

    def __init__(self, system: System) -> None:
        self._system, self._rng = system, design.random_stream("koopman-hjb fit")
        self._settings = _FEW_STATES if system.n < _MANY else _MANY_STATES
        self._plans = list[Plan]()
        if not is_slow_to_plan(system):
            self._plans += self._expert.plans(self._starts(_FIRST_PLANS), _FIRST_SHARE).values()
        self._examples = self._plans or _lqr_examples(system, self._starts(_LQR_EPISODES))
        self._states = np.vstack([example.states[:-1] for example in self._examples])
        self._inputs = np.vstack([example.inputs for example in self._examples])
        cost = float(np.mean([example.cost for example in self._examples])) or system.scales.cost
        self.architecture = Architecture(system, self._states, self._inputs, cost)

    def run(self) -> MLP:
        """The network that cost least on the validation starts."""
        network = self._first_network()
        loop = self._closed_loop()
        if loop is None:
            return network
        best = _BestNetwork(network, loop, self._starts(_VALIDATION_STARTS))
        is_optimal = bool(self._plans) and self._imitate_where_worst(network, loop, best)
        if not is_optimal:
            self._descend(deepcopy(best.network), loop, best)
        return best.network

    @cached_property
    def _expert(self) -> Expert:
        return Expert(self._system)

    def _first_network(self) -> MLP:
        lqr, widths = self.architecture.lqr_weights(), self._settings.widths
        if not self._plans:
            return MLP(lqr, widths, self._rng)
        network = MLP(np.zeros_like(lqr), widths, self._rng)
        imitate(network, self.architecture, self._plans, _FIRST_ITERATIONS, self._rng)
        return network

    def _closed_loop(self) -> DifferentiableLoop | None:
        """None if the plant is too stiff for fixed substeps."""
        probes = self._rng.integers(len(self._states), size=_PROBES)
        substeps = enough_substeps(self.architecture, self._states[probes], self._inputs[probes])
        if substeps is None:
            return None
        horizon = _horizon(self.architecture, self._examples)
        return DifferentiableLoop(
            self.architecture, horizon, substeps, self._settings.clip_quantile
        )

    def _imitate_where_worst(
        self, network: MLP, loop: DifferentiableLoop, best: "_BestNetwork"
    ) -> bool:
        """Plans from where it does worse than from starts close by. True if none is better."""
        rounds = self._settings.rounds
        for _ in range(rounds):
            starts = self._starts(_VALIDATION_STARTS)
            costs = loop.costs(network, starts, self._rng)
            tree = KDTree(starts / self._system.scales.states)
            _, neighbours = tree.query(tree.data, _NEIGHBOURS)
            worst = np.argsort(costs[neighbours].min(axis=1) - costs)[:_ROUND_PLANS]
            plans = self._expert.plans(starts[worst], (1 - _FIRST_SHARE) / rounds)
            planned = sum(plan.cost for plan in plans.values()) / self.architecture.typical_cost
            if costs[worst[list(plans)]].sum() < SAME_COST * planned:
                return True
            self._plans += plans.values()
            imitate(network, self.architecture, self._plans, _ROUND_ITERATIONS, self._rng)
            best.validate(network)
        return False

    def _descend(self, network: MLP, loop: DifferentiableLoop, best: "_BestNetwork") -> None:
        steps, optimiser = _descent_steps(self._system, loop), Soap(network.matrices)
        replay = deque[Array](maxlen=_REPLAY_CAPACITY)
        for step in range(1, steps + 1):
            starts = self._starts(_BATCH)
            for row in range(min(len(replay), _REPLAYED)):
                starts[row] = replay[self._rng.integers(len(replay))]
            gradients, hard_states = loop.gradients(network, starts, self._rng)
            replay.extend(self._rng.permutation(hard_states)[: _REPLAYED // 4])
            schedule = min(step / _WARM_UP, steps + 1 - step) / steps
            optimiser.step(gradients, schedule * self._settings.rate)
            is_checkpoint = step * _CHECKPOINTS % steps < _CHECKPOINTS
            if is_checkpoint:
                cost = best.validate(network)
                if 2 * step >= steps and cost > _GIVE_UP * best.cost:
                    return

    def _starts(self, count: int) -> Array:
        return self._system.sample_starts(self._rng, count)


class _BestNetwork:
    """Of those validated so far, all from the same starts and under the same noise."""

    def __init__(self, first: MLP, loop: DifferentiableLoop, starts: Array) -> None:
        self._loop, self._starts = loop, starts
        self.network, self.cost = deepcopy(first), math.inf
        self.validate(first)

    def validate(self, network: MLP) -> float:
        kicks = design.random_stream("koopman-hjb kicks")
        cost = float(self._loop.costs(network, self._starts, kicks).mean())
        if cost < self.cost:
            self.network, self.cost = deepcopy(network), cost
        return cost


def _descent_steps(system: System, loop: DifferentiableLoop) -> int:
    """By a rough model of the time, as for the expert's work."""
    microseconds = loop.horizon * (250 + loop.substeps * (30 + 3 * system.n))
    return min(math.ceil(_DESCENT_WORK / microseconds), _MOST_DESCENT_STEPS)


def _horizon(architecture: Architecture, examples: Sequence[Plan | Trajectory]) -> int:
    system = architecture.system
    longest = min(system.steps, MAX_HORIZON)
    if system.Qf.any() or not system.rests:
        return longest
    settled = min(_SETTLED, architecture.linear_level / 4)
    unsettled = (np.flatnonzero(architecture.lqr_value(one.states) > settled) for one in examples)
    needed = np.quantile([steps.max(initial=0) + 1 for steps in unsettled], _SETTLED_SHARE)
    return min(math.ceil(_HORIZON_MARGIN * needed), longest)


def _lqr_examples(system: System, starts: Array) -> list[Trajectory]:
    finished = [episode for episode in lqr_episodes(system, starts) if not episode.diverged]
    if not finished:
        raise DesignError("There is no good episode to learn from.")
    return finished
