"""Koopman MPC, after Korda and Mezic (2018): linear MPC on a lifted predictor from EDMD."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from koopman_agents.lifted import edmd
from koopman_agents.lifted.learner import LiftedLearner
from koopman_agents.lifted.snapshots import Recipe, Snapshots
from koopman_agents.options import check_whole_numbers
from koopman_agents.plain_env import plain_env
from koopman_gym import System

_CENTRES = (0, 20, 100)  # The numbers of splines to try


class KoopmanMPC(LiftedLearner):
    """Options: `horizon`, in steps, and the number of thin-plate spline `centres`. What is not
    given is chosen by trials on the plant, which count towards the `budget` of steps."""

    acts_on = "state"

    def __init__(
        self,
        env: object,
        *,
        horizon: int | None = None,
        centres: int | None = None,
        seed: int = 0,
        budget: int = 20_000,
        noise: float = 0.0,
    ) -> None:
        super().__init__(env)
        self.check_options({"centres": centres})
        self._centres = centres
        self._learn("koopman-mpc", _in_plant_units(env, self.system), budget, noise, horizon, seed)

    @staticmethod
    def check_options(options: Mapping[str, Any]) -> None:
        LiftedLearner.check_options(options)
        check_whole_numbers(options, centres=(0, 900))

    def _least_weights(self) -> int:
        return super()._least_weights() + (self._centres or 0)

    def _recipes(self, data: Snapshots, rng: np.random.Generator) -> Iterator[Recipe]:
        counts = _CENTRES if self._centres is None else (self._centres,)
        dictionaries: list[edmd.Observables] = [
            edmd.ThinPlate(rng.choice(data.errors[:, 0], count)) for count in counts
        ]
        if self._centres is None:
            dictionaries += edmd.generations(data, bilinear=False)
        return edmd.recipes(dictionaries, bilinear=False)


def _in_plant_units(env: Any, system: System) -> object:
    """Programs rely on its working in the plant's units, under whatever wrappers it is made. So it
    passes over those that change the spaces."""
    plain = plain_env(system)
    spaces = ("observation_space", "action_space")
    return env if all(getattr(env, s, None) == getattr(plain, s) for s in spaces) else plain
