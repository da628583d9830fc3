"""A noisy plant's reference: a frozen one, or else the best causal controller at hand, picked on
episodes that no score has."""

import contextlib

import numpy as np

from koopman_gym import streams
from koopman_gym.errors import DesignError
from koopman_gym.files import cache
from koopman_gym.optimum.exact.riccati import has_exact_optimum
from koopman_gym.optimum.numerical import is_small_enough, problem_key
from koopman_gym.progress import progress_bar
from koopman_gym.provenance import library_versions
from koopman_gym.reference.controller import CLIPPED, NO_INPUT, REPLANNING, RICCATI, Controller
from koopman_gym.reference.frozen import frozen_reference
from koopman_gym.simulation.crashes import NO_CRASH
from koopman_gym.simulation.kicks import Keys, unscored_keys
from koopman_gym.simulation.outcomes import Outcomes
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask

AGENTS = ("koopman-hjb", "kooc", "lqr")
TRIALS = 64
RARELY = 0.05  # The exact law has no rival if it meets a limit in no larger share of episodes.

# Replanning is slow, so it runs a few trials at a time, and has to lead by a share of the cost.
_ROUND = 4
_LEAD = 0.01
_RUNAWAY_LEAD = 0.5
_ENOUGH = 16  # Trials. Fewer may all miss a rare, costly turn of events.


def best_controller(system: System) -> Controller:
    """Get it with `system.derived(best_controller)`."""
    if (frozen := frozen_reference(system)) is not None:
        return Controller(system, frozen.name, frozen.law())
    entry: cache.Entry[Controller] = cache.Entry(
        "references",
        reference_key(system),
        encode=lambda best: best.name.encode(),
        decode=lambda name: Controller(system, name.decode()),
    )
    return entry.read_or_compute(lambda: best_in_simulation(system))


def reference_key(system: System) -> tuple[object, ...]:
    """All that a stored choice depends on."""
    return problem_key(system), library_versions()


def trial_starts(system: System) -> Array:
    return system.sample_starts(streams.generator("reference starts"), TRIALS)


def is_clear(outcomes: Outcomes) -> Mask:
    """Whether each episode kept clear of every limit and bound."""
    return np.asarray((outcomes["steps_at_limit"] == 0) & (outcomes["ending"] == NO_CRASH))


def is_rarely_limited(outcomes: Outcomes) -> bool:
    never_crashes = (outcomes["ending"] == NO_CRASH).all()
    return bool(never_crashes and (~is_clear(outcomes)).mean() <= RARELY)


def best_in_simulation(system: System) -> Controller:
    """The best of today's controllers, which a better agent or planner may change."""
    starts, keys = trial_starts(system), unscored_keys("reference kicks", TRIALS)
    costs: dict[Controller, Array] = {}
    if has_exact_optimum(system):
        clipped = Controller(system, CLIPPED)
        outcomes = clipped.outcomes(starts, keys)
        if is_rarely_limited(outcomes):
            return Controller(system, RICCATI)
        costs[clipped] = outcomes["cost"]
    if system.m == 0:
        return Controller(system, NO_INPUT)
    with progress_bar("choosing the reference", len(AGENTS), None) as advance:
        for name in AGENTS:
            with contextlib.suppress(DesignError):
                candidate = Controller(system, name)
                costs[candidate] = candidate.outcomes(starts, keys)["cost"]
            advance(1)
    replanning = Controller(system, REPLANNING)
    if not costs:
        return replanning
    best = min(costs, key=lambda candidate: costs[candidate].sum())
    if is_small_enough(system) and _stays_ahead(replanning, starts, keys, costs[best]):
        return replanning
    return best


def _stays_ahead(controller: Controller, starts: Array, keys: Keys, rival_costs: Array) -> bool:
    """Whether it is ahead after every round, until its lead is beyond doubt."""
    costs = np.empty(0)
    for first in range(0, len(starts), _ROUND):
        chosen = slice(first, first + _ROUND)
        costs = np.append(costs, controller.outcomes(starts[chosen], keys[chosen])["cost"])
        rival = rival_costs[: len(costs)]
        leads = (rival - costs) / rival.mean() - _LEAD
        lead, standard_error = leads.mean(), leads.std() / np.sqrt(len(leads))
        if not lead > 0:
            return False
        if lead >= _RUNAWAY_LEAD:
            return True
        if len(leads) >= _ENOUGH and lead > 3 * standard_error:
            return True
    return True
