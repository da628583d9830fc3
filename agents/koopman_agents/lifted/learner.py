"""An agent that fits several lifted models, and chooses among their controllers on the plant.

It explores, and then holds three races: of the kinds of model, of horizons, and of the best kinds
with and without a discount. Their episodes are data too, from where the controllers go, so the
models are fitted again before each race.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from koopman_agents.experiments import DataAgent, Experiments, runaway_box
from koopman_agents.lifted.race import Race
from koopman_agents.lifted.snapshots import Predictor, Recipe, Snapshots, Units
from koopman_agents.options import check_whole_numbers
from koopman_gym import DesignError, System, design

MAX_VARIABLES = 400

_EXPLORED = 0.3  # Of the budget. The races share the rest.
_HORIZON_DIVISORS = (25, 60, 10, 5)  # Of an episode's length. The first race uses the first.
_SHORTEST_HORIZON, _LONGEST_HORIZON = 2, 80
_DISCOUNTS = (0.0, 1.0, 3.0)  # Over the horizon, predictions shrink by e to this power.
_FINALISTS = 2
_STEPS_A_WEIGHT = 3  # The fewest, for each weight in a row of the smallest model


class _Design(NamedTuple):
    recipe: Recipe
    horizon: int
    discount: float = 0.0


class _Entrant(NamedTuple):
    design: _Design
    predictor: Predictor
    agent: Any
    failures: int = 0


class LiftedLearner(DataAgent):
    """Attributes: `failed_solves`, after which it follows its last plan."""

    def _learn(
        self, name: str, env: object, budget: int, noise: float, horizon: int | None, seed: int
    ) -> None:
        system = self.system
        self.check_options({"budget": budget, "noise": noise, "horizon": horizon})
        self._experiments = trials = Experiments(name, env, system, budget, noise, seed)
        horizons = _horizons(system, horizon)
        if budget < (needed := math.ceil(_STEPS_A_WEIGHT * self._least_weights() / _EXPLORED)):
            raise DesignError(
                f"A budget of {budget:,} steps is too small for {name}'s library on this plant. "
                f"Give it at least {needed:,}."
            )
        trials.explore(int(_EXPLORED * budget))
        self._units = Units.of(system, trials.states, trials.inputs)
        self._box = runaway_box(system, trials)
        recipes = self._recipes(self._snapshots(), design.random_stream("koopman-mpc data", seed))
        kinds = self._raced([], [_Design(recipe, horizons[0]) for recipe in recipes], 0.4)
        by_horizon = [kinds[0].design._replace(horizon=length) for length in horizons]
        best = self._raced(kinds[:1], by_horizon, 0.45)[0]
        discounts = _DISCOUNTS if horizon is None else (0.0,)  # One would shorten a given horizon.
        finals = [
            _Design(kind.design.recipe, best.design.horizon, discount)
            for kind in kinds[:_FINALISTS]
            for discount in discounts
        ]
        self._adopt(self._raced([best], finals, 1.0)[0])

    @staticmethod
    def check_options(options: Mapping[str, Any]) -> None:
        DataAgent.check_options(options)
        check_whole_numbers(options, horizon=(1, MAX_VARIABLES))

    @property
    def failed_solves(self) -> int:
        return int(self._agent.failed_solves)

    def details(self) -> dict[str, Any]:
        facts: dict[str, Any] = self._agent.details()
        return facts | super().details()

    def _recipes(self, data: Snapshots, rng: np.random.Generator) -> Iterator[Recipe]:
        raise NotImplementedError

    def _least_weights(self) -> int:
        return self.system.n + self.system.m

    def _snapshots(self, steps: int = 1) -> Snapshots:
        trials = self._experiments
        steps = min(steps, int(np.median(list(map(len, trials.inputs)))))
        return Snapshots.of(self._units, trials.states, trials.inputs, steps)

    def _raced(self, kept: list[_Entrant], designs: list[_Design], share: float) -> list[_Entrant]:
        """The best first, after this share of the steps that are left."""
        data, entrants = self._snapshots(), list(kept)
        fitted = {recipe: recipe(data) for recipe in dict.fromkeys(one.recipe for one in designs)}
        for one in designs:
            predictor = fitted[one.recipe].discounted(math.exp(-one.discount / one.horizon))
            with suppress(DesignError):
                entrants.append(_Entrant(one, predictor, predictor.agent(one.horizon)))
        if not entrants:
            raise DesignError("No fitted model gives a controller. Try a larger budget.")
        race = Race(self._experiments, self._box, is_final=share == 1)
        records = race.run([one.agent for one in entrants], int(share * self._experiments.left))
        ranked = sorted(zip(records, entrants, strict=True), key=lambda pair: pair[0].rank)
        return [one._replace(failures=record.failures) for record, one in ranked]

    def _adopt(self, winner: _Entrant) -> None:
        self._agent: Any = winner.predictor.agent(winner.design.horizon)  # With no failed solves
        self._act_as(self._agent)
        if winner.failures:
            self._warn(
                f"The best controller that it found crashed or ran away in {winner.failures} of "
                "its last trials on the plant. Try sindy-mpc."
            )


def _horizons(system: System, given: int | None) -> list[int]:
    longest = max(MAX_VARIABLES // system.m, 1)
    if given is not None:
        return [design.check_whole_number(given, "horizon", most=longest)]
    lengths = [system.steps // divisor for divisor in _HORIZON_DIVISORS]
    allowed = np.clip(lengths, _SHORTEST_HORIZON, _LONGEST_HORIZON).clip(max=longest)
    return list(dict.fromkeys(allowed.tolist()))
