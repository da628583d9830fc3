"""The search for the best of many local optima from one start.

Guesses are solved roughly. The more local optima they have led to, and the fewer of them led to the
best, the likelier it is that a better one is still unseen. A search ends when the best has stood
for a number of tries that grows with both. If its effort is spent first, the result is in doubt.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from koopman_gym.optimum.ddp.optimiser import TrajectoryOptimiser
from koopman_gym.optimum.ddp.plan import Accuracy, Guess, Plan
from koopman_gym.optimum.search.guesses import along
from koopman_gym.optimum.search.variations import switches_moved, variation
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

_VARIATIONS_A_GUESS = 2  # They are cheaper, and improve a plan about as often.
_TRIES_A_RIVAL = 6
_CONFIRMATIONS = 4  # So many guesses should lead to the best cost,
_TRIES_A_MISSING_ONE = 12  # or it has to stand for longer.
_MOST_TRIES = 300
_MOST_ITERATIONS = 6000

# Factors on the best cost
_SAME_COST = 1.001  # Rough solves of one optimum differ by less.
_CONTENDING = 1.005  # Such a rough cost may yet turn out the lowest.
_RIVAL = 1.5
_RETIMED = 1 - 3e-5  # A smaller gain may be round-off.

_SAME_PATH = 0.15  # Of the range that each state covers
_STIFF_TRIALS = 25  # Times the usual number of substeps


@dataclass(eq=False)
class Basin:
    """A local optimum, and how many guesses led to it."""

    plan: Plan
    finds: int


@dataclass(eq=False)
class Search:
    """`basins` has the cheapest first. `nearest` is the first plan that could not be made feasible.

    A `stiff` search takes as many substeps as a plant's stiffest moments need.
    """

    optimiser: TrajectoryOptimiser
    start: Array
    stiff: bool = False
    basins: list[Basin] = field(default_factory=list)
    nearest: Plan | None = None
    tried: int = 0
    varied: int = 0
    iterations: int = 0
    unbeaten_for: int = 0  # Guesses and variations since the best cost last fell

    @property
    def best_cost(self) -> float:
        return self.basins[0].plan.cost if self.basins else np.inf

    @property
    def contenders(self) -> list[Plan]:
        """A rollout that the optimiser could not even begin on counts only if it is the best."""
        plans = [basin.plan for basin in self._within(_CONTENDING)]
        return plans[:1] + [plan for plan in plans[1:] if np.isfinite(plan.remaining)]

    @property
    def confirmations(self) -> int:
        """How many guesses reached the best cost, by whatever path."""
        return sum(basin.finds for basin in self._within(_SAME_COST))

    @property
    def unanimous(self) -> bool:
        return self.confirmations == self.tried

    @property
    def doubt(self) -> str | None:
        """Why a better optimum may well exist; it completes "The optimum ..."."""
        if sum(basin.finds for basin in self._within(_CONTENDING)) < 2:
            return "was found by only one guess of many"
        return None if self._has_stood() else "is only the best of very many local optima"

    def attempt(self, guesses: Iterable[Guess]) -> None:
        for guess in guesses:
            self.tried += 1
            self._solve(guess, finds=1)

    def run(self, guesses: Iterator[Guess]) -> "Search":
        """Try guesses, and variations of the best plan, until it has stood or effort is spent."""
        self.unbeaten_for = 0
        while not (self._has_stood() or self._is_spent()):
            if self.basins and not self.unanimous:
                self._vary_best()
            self.attempt([next(guesses)])
        return self

    def polish(self, plan: Plan, accuracy: Accuracy) -> Plan | None:
        """The plan to full accuracy: with no defects if that converges, and else with them."""
        direct = self.optimiser.solve(self.start, replace(plan, rigidity=0.0), accuracy, plan.cost)
        if direct is not None and direct.feasible and direct.remaining < CONVERGED:
            return direct
        plans = (direct, self.with_defects(plan, accuracy))
        return min((p for p in plans if p and p.feasible), key=lambda p: p.cost, default=None)

    def with_defects(self, plan: Plan, accuracy: Accuracy) -> Plan | None:
        """Solved again by multiple shooting, which keeps its shape."""
        guess = plan if plan.rigidity else self._scale_penalty(along(plan.states, plan.inputs))
        return self.optimiser.solve(self.start, guess, accuracy)

    def retimed(self, plan: Plan, accuracy: Accuracy) -> Plan:
        """A polished plan, or a better one whose switches are a step away from its own.

        Such neighbours differ by less than a rough solve can tell.
        """
        if self.unanimous:
            return plan
        quick = replace(accuracy, step_tolerance=ROUGH.step_tolerance, cost_tolerance=CONVERGED)
        for guess in switches_moved(plan, self.optimiser.system.limits):
            other = self.optimiser.solve(self.start, guess, quick, plan.cost)
            if other and other.cost < _RETIMED * plan.cost:
                other = self.polish(other, accuracy)
            if other and other.feasible and other.cost < _RETIMED * plan.cost:
                return self.retimed(other, accuracy)
        return plan

    def _within(self, factor: float) -> list[Basin]:
        return [basin for basin in self.basins if basin.plan.cost <= factor * self.best_cost]

    def _vary_best(self) -> None:
        system, horizon = self.optimiser.system, self.optimiser.horizon
        for _ in range(_VARIATIONS_A_GUESS):
            self._solve(variation(system, self.basins[0].plan, horizon, self.varied), finds=0)
            self.varied += 1

    def _solve(self, guess: Guess, finds: int) -> None:
        accuracy = replace(ROUGH, trials=_STIFF_TRIALS * ROUGH.trials) if self.stiff else ROUGH
        incumbent, iterations = self.best_cost, self.optimiser.iterations
        plan = self.optimiser.solve(self.start, self._scale_penalty(guess), accuracy, incumbent)
        self.iterations += self.optimiser.iterations - iterations
        if plan is not None and plan.feasible:
            self._record(plan, finds)
        else:
            self.nearest = self.nearest or plan
        is_beaten = self.best_cost < (1 - 2 * ROUGH.cost_tolerance) * incumbent
        self.unbeaten_for = 0 if is_beaten else self.unbeaten_for + 1

    def _record(self, plan: Plan, finds: int) -> None:
        basin = next((basin for basin in self.basins if _same_optimum(basin.plan, plan)), None)
        if basin is None:
            self.basins.append(Basin(plan, finds))
        else:
            basin.finds += finds
            basin.plan = min(basin.plan, plan, key=lambda plan: plan.cost)
        self.basins.sort(key=lambda basin: basin.plan.cost)

    def _scale_penalty(self, guess: Guess) -> Guess:
        """Guesses state their defect penalty as a multiple of the best cost so far."""
        if not guess.defect_penalty:
            return guess
        system = self.optimiser.system
        cost = self.best_cost
        if not self.basins:
            staying = system.state_costs(self.start) * self.optimiser.horizon
            cost = float(staying / 4 + system.terminal_costs(self.start)) or system.scales.cost
        defect_cost = self.optimiser.defect_cost_to_target(self.start)
        if not (cost and defect_cost):
            return guess
        return replace(guess, defect_penalty=guess.defect_penalty * (cost / defect_cost))

    def _has_stood(self) -> bool:
        """Only optima that were seldom found suggest unseen ones. Guesses that led elsewhere, or
        were given up, count as one more rival between them."""
        others = self._within(_RIVAL)[len(self._within(_SAME_COST)) :]
        rivals = sum(basin.finds < _CONFIRMATIONS for basin in others)
        if not self.unanimous:
            rivals += 1
        missing = max(_CONFIRMATIONS - self.confirmations, 0)
        return self.unbeaten_for >= _TRIES_A_RIVAL * rivals + _TRIES_A_MISSING_ONE * missing

    def _is_spent(self) -> bool:
        return (
            self.tried + self.varied >= _MOST_TRIES
            or self.iterations >= _MOST_ITERATIONS
            or self.optimiser.must_stop
        )


def _same_optimum(plan: Plan, other: Plan) -> bool:
    if max(plan.cost, other.cost) > _SAME_COST * min(plan.cost, other.cost):
        return False
    shared = min(len(plan.states), len(other.states))
    apart = np.abs(plan.states[:shared] - other.states[:shared]).max(axis=0)
    return bool((apart <= _SAME_PATH * np.ptp(other.states, axis=0)).all())
