"""The base of agents that learn a network: validation, the learning curve, the checkpoint kept."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from koopman_gym.agent.interface import Agent
from koopman_gym.agent.trained import DenseLayer, TrainedAgent, TrainedNetwork
from koopman_gym.errors import DesignError, InputError, unknown
from koopman_gym.evaluation.harness import Scorer
from koopman_gym.evaluation.policy import ScoredAgent
from koopman_gym.learning.validation import validation_seed, validation_starts
from koopman_gym.progress import Advance, progress_bar
from koopman_gym.provenance import library_versions
from koopman_gym.reference.scored import scored_optimum
from koopman_gym.values import Array

KEPT = ("best", "last")


class LearningAgent(TrainedAgent):
    """An agent that trains in `__init__`, inside `learning`, and keeps one `checkpoint`.

    It then runs on NumPy alone, and `save` writes a folder that stands wherever a name may.
    """

    def __init__(self, env: object) -> None:
        Agent.__init__(self, env)  # There is no network until `learning` ends.

    @contextmanager
    def learning(
        self, name: str, seed: int, settings: Mapping[str, Any], budget: int, keep: str = "best"
    ) -> Iterator[Advance]:
        """Yields a function that counts samples towards `budget`, for the progress bar.

        `name`, `seed` and the JSON-ready `settings` are recorded in `training`. It keeps the
        checkpoint that is "best" on the validation starts, or the "last".
        """
        if keep not in KEPT:
            raise InputError(unknown("keep", keep, KEPT))
        system, self._keeps_last = self.system, keep == "last"
        self._checkpoints: list[tuple[int, TrainedAgent]] = []  # A study scores them on its starts.
        starts, kick_seed = validation_starts(system), validation_seed(system)
        optimum = scored_optimum(system, starts, kick_seed)
        self._validation = Scorer(
            system, system, starts, optimum, kick_seed, progress=False, is_one_of_many=True
        )
        self._best: TrainedNetwork | None = None
        self._best_cost = math.inf
        began = time.process_time()
        self.training = {
            "agent": name,
            "env": system.name,
            "fingerprint": system.fingerprint,
            "seed": seed,
            "settings": dict(settings),
            "libraries": library_versions(),
            "samples": 0,
            "curve": [],
        }
        with progress_bar(f"training {name}", budget, None) as advance:
            yield advance
        if self._best is None:
            raise DesignError(f"{name} made no checkpoint. Call checkpoint at least once.")
        self.training["cpu_seconds"] = time.process_time() - began
        super().__init__(system, self._best, self.training)
        del self._validation

    def checkpoint(
        self,
        samples: int,
        observables: Sequence[str],
        centre: Array,
        scale: Array,
        layers: Sequence[tuple[Array, Array, str]],
        limits: Array | None = None,
        frames: int = 1,
    ) -> None:
        """Score a network on the validation starts, after `samples` steps of training.

        Its input is (observables - centre) / scale, and an output of -1 to 1 spans `limits`,
        by default the plant's. A layer is weights (out, in), biases, and "none", "tanh", "relu"
        or "silu". With `frames`, it gets so many inputs in a row: the oldest first, and zeros for
        those before the episode.
        """
        system, record = self.system, self.training
        named_layers = [DenseLayer(*layer) for layer in layers]
        spanned = system.limits if limits is None else limits
        network = TrainedNetwork(observables, centre, scale, named_layers, spanned, frames)
        candidate = TrainedAgent(system, network, record)
        score = self._validation.score(ScoredAgent(candidate, record["agent"]))
        gap = score.gap if math.isfinite(score.gap) else None
        record["samples"] = samples
        record["curve"].append({"samples": samples, "gap": gap})
        self._checkpoints.append((samples, candidate))
        if self._keeps_last or self._best is None or score.mean_cost <= self._best_cost:
            self._best, self._best_cost = network, score.mean_cost
