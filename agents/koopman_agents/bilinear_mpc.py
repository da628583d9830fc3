"""Bilinear Koopman MPC, after Bruder, Fu and Vasudevan (2021): EDMD with the products of the inputs
and the observables, and nonlinear MPC on that model."""

from collections.abc import Iterator

import numpy as np

from koopman_agents.lifted import edmd
from koopman_agents.lifted.learner import LiftedLearner
from koopman_agents.lifted.snapshots import Recipe, Snapshots

_CENTRES = (0, 40)  # The numbers of splines to try


class BilinearMPC(LiftedLearner):
    """Options: the `budget` of steps, the `horizon`, and `noise` as for kooc-data."""

    def __init__(
        self,
        env: object,
        *,
        budget: int = 10_000,
        noise: float = 0.0,
        horizon: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(env)
        self._learn("bilinear-mpc", env, budget, noise, horizon, seed)

    def _least_weights(self) -> int:
        return super()._least_weights() + self.system.n * self.system.m

    def _recipes(self, data: Snapshots, rng: np.random.Generator) -> Iterator[Recipe]:
        dictionaries: list[edmd.Observables] = [
            edmd.ThinPlate(rng.choice(data.errors[:, 0], count)) for count in _CENTRES
        ]
        dictionaries += edmd.generations(data, bilinear=True)
        return edmd.recipes(dictionaries, bilinear=True)
