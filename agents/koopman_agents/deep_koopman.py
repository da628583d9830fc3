"""Deep Koopman control: a learned lifting with a multi-step loss, and linear MPC."""

import functools
import importlib.util
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from koopman_agents.lifted import edmd
from koopman_agents.lifted.learner import LiftedLearner
from koopman_agents.lifted.snapshots import Predictor, Recipe, Snapshots
from koopman_agents.options import check_whole_numbers, needs_rl

_SIZES = (4, 20)  # The numbers of learned observables to try
_RUN = 12  # The steps that the loss looks ahead


class DeepKoopman(LiftedLearner):
    """Options: the `budget` of steps, the `horizon`, the `iterations` of each training, and `noise`
    as for kooc-data."""

    def __init__(
        self,
        env: object,
        *,
        budget: int = 50_000,
        noise: float = 0.0,
        horizon: int | None = None,
        iterations: int = 1000,
        seed: int = 0,
    ) -> None:
        super().__init__(env)
        self.check_options({"iterations": iterations})
        self._iterations = iterations
        self._learn("deep-koopman", env, budget, noise, horizon, seed)

    @staticmethod
    def check_options(options: Mapping[str, Any]) -> None:
        if importlib.util.find_spec("torch") is None:
            raise needs_rl("deep-koopman")
        LiftedLearner.check_options(options)
        check_whole_numbers(options, iterations=(1, 1_000_000))

    def _least_weights(self) -> int:
        return super()._least_weights() + max(_SIZES)

    def _recipes(self, data: Snapshots, rng: np.random.Generator) -> Iterator[Recipe]:
        from koopman_agents.lifted.encoder import train

        @functools.cache
        def trained(size: int, is_first: bool) -> edmd.Observables:
            """On the exploration, and once more with the first race's episodes."""
            return train(self._snapshots(_RUN), size, self._iterations, rng)

        def recipe(latest: Snapshots, size: int, locality: float) -> Predictor:
            is_first = len(latest.errors) == len(data.errors)
            return edmd.fit(latest, trained(size, is_first), False, locality)

        for size in _SIZES:
            for locality in edmd.LOCALITIES:
                yield functools.partial(recipe, size=size, locality=locality)
