"""The search for the best of many local optima from one start.

A few unlike guesses are solved roughly. If they agree, that is the answer. If not, the search goes
on, the longer the more rival optima it has seen, until the best has been found several times.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from koopman_gym.optimum.guesses import along, variations
from koopman_gym.optimum.optimiser import TrajectoryOptimiser
from koopman_gym.optimum.plan import Accuracy, Guess, Plan
from koopman_gym.values import Array

ROUGH = Accuracy(
    step_tolerance=1e-4,
    cost_tolerance=1e-4,
    negligible_tail=1e-3,
    margin=0.0,
    slack=1e-3,
    iterations=50,
    trials=200,
)
FINE = Accuracy(
    step_tolerance=1e-7,
    cost_tolerance=1e-8,
    negligible_tail=1e-6,
    margin=2e-7,
    slack=0.0,
    iterations=150,
    trials=5000,
)
CONVERGED = 1e-5  # A polished plan may have this share of its cost left to gain.

# Numbers of guesses
_IF_ALL_AGREE = 6
_IF_THEY_DISAGREE = 24  # Each kind has then had a few turns.
_MORE_FOR_A_RIVAL = 4
_IF_IT_NEVER_ARRIVES = 32
_CONFIRMATIONS = 3
_MOST_GUESSES = 256
_MOST_ITERATIONS = 4000
_COSTLY = 5e7  # In iterations x steps x (states + inputs)^3: about half a second

# Factors on the best cost
_SAME_COST = 1.001  # Rough solves of one optimum differ by less.
_CONTENDING = 1.005  # Such a rough cost may yet turn out the lowest.
_RIVAL = 1.5

_SAME_PATH = 0.15  # Of the range that each state covers
_ARRIVED = 0.05  # The last state's cost, as a share of the mean
_ROUNDS_OF_VARIATION = 3
_PATIENCE = 25  # Times the usual number of substeps


@dataclass(eq=False)
class Basin:
    """A local optimum, and how many guesses led to it."""

    plan: Plan
    finds: int


@dataclass(eq=False)
class Search:
    """`basins` has the cheapest first. `nearest` is the first plan that could not be made feasible.

    A `patient` search takes as many substeps as a plant's stiffest moments need.
    """

    optimiser: TrajectoryOptimiser
    start: Array
    patient: bool = False
    basins: list[Basin] = field(default_factory=list)
    nearest: Plan | None = None
    tried: int = 0
    extra: int = 0  # Of those tried: they are no reason to try fewer of the usual guesses.
    iterations: int = 0

    @property
    def best_cost(self) -> float:
        return self.basins[0].plan.cost if self.basins else np.inf

    @property
    def contenders(self) -> list[Plan]:
        return [basin.plan for basin in self._within(_CONTENDING)]

    @property
    def confirmations(self) -> int:
        """How many guesses reached the best cost, by whatever path."""
        return sum(basin.finds for basin in self._within(_SAME_COST))

    @property
    def unanimous(self) -> bool:
        return self.confirmations == self.tried

    def is_best(self, plan: Plan | None) -> bool:
        return plan is not None and plan.feasible and plan.cost <= _SAME_COST * self.best_cost

    def attempt(self, guess: Guess) -> Plan | None:
        self.tried += 1
        return self._solve(guess, finds=1)

    def run(self, guesses: Iterable[Guess]) -> "Search":
        """Try guesses until the best optimum can be trusted, or the effort is spent."""
        for guess in guesses:
            if self._is_trusted() or self._is_spent():
                break
            self.attempt(guess)
        return self.vary_the_best()

    def vary_the_best(self) -> "Search":
        """Where there are several optima, the best has neighbours that differ only in timing."""
        for _ in range(_ROUNDS_OF_VARIATION if self.basins and not self.unanimous else 0):
            best = self.basins[0].plan
            for guess in variations(best, self.optimiser.system.limits, self.optimiser.horizon):
                self._solve(guess, finds=0)
            if self.best_cost > (1 - 2 * ROUGH.cost_tolerance) * best.cost:
                break
        return self

    def polish(self, plan: Plan, accuracy: Accuracy) -> Plan | None:
        """The plan to full accuracy: with no jumps if that converges, and else with them."""
        direct = self.optimiser.solve(self.start, replace(plan, rigidity=0.0), accuracy, plan.cost)
        if direct is not None and direct.feasible and direct.remaining < CONVERGED:
            return direct
        guess = plan if plan.rigidity else self._in_own_units(along(plan.states, plan.inputs))
        plans = (direct, self.optimiser.solve(self.start, guess, accuracy))
        return min((p for p in plans if p and p.feasible), key=lambda p: p.cost, default=None)

    def _within(self, factor: float) -> list[Basin]:
        return [basin for basin in self.basins if basin.plan.cost <= factor * self.best_cost]

    def _solve(self, guess: Guess, finds: int) -> Plan | None:
        accuracy = replace(ROUGH, trials=_PATIENCE * ROUGH.trials) if self.patient else ROUGH
        before = self.optimiser.iterations
        plan = self.optimiser.solve(self.start, self._in_own_units(guess), accuracy, self.best_cost)
        self.iterations += self.optimiser.iterations - before
        if plan is not None and plan.feasible:
            self._record(plan, finds)
        else:
            self.nearest = self.nearest or plan
        return plan

    def _record(self, plan: Plan, finds: int) -> None:
        basin = next((basin for basin in self.basins if _same_optimum(basin.plan, plan)), None)
        if basin is None:
            self.basins.append(Basin(plan, finds))
        else:
            basin.finds += finds
            basin.plan = min(basin.plan, plan, key=lambda plan: plan.cost)
        self.basins.sort(key=lambda basin: basin.plan.cost)

    def _in_own_units(self, guess: Guess) -> Guess:
        """A guess's rigidity says how many times a good plan's cost it is to jump to the target."""
        if not guess.rigidity:
            return guess
        system = self.optimiser.system
        cost = self.best_cost
        if not self.basins:
            staying = system.state_costs(self.start) * self.optimiser.horizon
            cost = float(staying / 4 + system.terminal_costs(self.start)) or system.scales.cost
        charge = self.optimiser.jump_charge(self.start)
        return replace(guess, rigidity=guess.rigidity * (cost / charge if cost and charge else 1.0))

    def _is_spent(self) -> bool:
        if self.optimiser.stop[0]:
            return True
        if not self.basins:
            return self.tried >= _IF_THEY_DISAGREE
        return self.tried >= _MOST_GUESSES or self.iterations >= _MOST_ITERATIONS

    def _is_trusted(self) -> bool:
        if self.confirmations < _CONFIRMATIONS:
            return False
        needed = _IF_ALL_AGREE
        if not (self.unanimous or self._is_unrivalled_and_costly()):
            needed = _IF_THEY_DISAGREE + _MORE_FOR_A_RIVAL * (len(self._within(_RIVAL)) - 1)
        needed += self.extra
        if self.tried >= needed and not self._arrives(self.basins[0].plan):
            needed = max(needed, _IF_IT_NEVER_ARRIVES)
        return self.tried >= needed

    def _is_unrivalled_and_costly(self) -> bool:
        """On a large plant, guesses that were only given up are no reason for many more."""
        system = self.optimiser.system
        work = self.iterations * self.optimiser.horizon * (system.n + system.m) ** 3
        finds = sum(basin.finds for basin in self.basins)
        return work > _COSTLY and finds == self.confirmations >= _IF_ALL_AGREE

    def _arrives(self, plan: Plan) -> bool:
        """A plan that ends far from the target may be stuck where a longer swing would get past."""
        if len(plan.inputs) < self.optimiser.horizon:
            return True
        costs = self.optimiser.system.state_costs(plan.states)
        return bool(costs[-1] <= _ARRIVED * costs.mean())


def _same_optimum(plan: Plan, other: Plan) -> bool:
    if max(plan.cost, other.cost) > _SAME_COST * min(plan.cost, other.cost):
        return False
    shared = min(len(plan.states), len(other.states))
    apart = np.abs(plan.states[:shared] - other.states[:shared]).max(axis=0)
    return bool((apart <= _SAME_PATH * np.ptp(other.states, axis=0)).all())
