"""A near-optimal feedback law from a value function that is linear in a dictionary of observables.

Where the state's subspace closes and the input enters it linearly, the dictionary is that
subspace's products and the law is KOOC's. Elsewhere it is a grid of splines; see `hjb.bellman`.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopman_agents.hjb.design import NODES, check_size, spline_law, try_out
from koopman_agents.kooc import KOOC
from koopman_agents.lqr import LQR
from koopman_gym.errors import DesignError
from koopman_gym.evaluation.agent import FeedbackAgent
from koopman_gym.optimum.exact import has_exact_optimum
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.systems.system import System
from koopman_gym.systems.values import Array

_CHECKS = 40
_CHECK_STREAM = np.random.SeedSequence(0, spawn_key=(5,))  # No integer seed gives this one.
_UNSETTLED = 0.05  # An episode's last state cost, as a share of its largest
_AS_GOOD = 1.002


@dataclass(frozen=True, eq=False)
class _Checked:
    law: FeedbackLaw
    description: str
    cost: float
    diverged: int
    unsettled: int
    saturates: bool


class KoopmanHJB(FeedbackAgent):
    """Attributes: `warning`, what its own check in simulation found wrong, or is None."""

    def __init__(self, env: object) -> None:
        super().__init__(env)
        system = self.system
        if system.m == 0:
            raise DesignError("The system has no input, so there is no law to design.")
        starts = system.sample_starts(np.random.default_rng(_CHECK_STREAM), _CHECKS)
        kooc = _linear(KOOC, system, starts) if has_exact_optimum(system) else None
        if kooc is not None and not (kooc.saturates or kooc.diverged):
            best, self.warning = kooc, None  # It is optimal, whether or not the state settles.
        else:
            best = kooc if kooc and system.n not in NODES else _best_law(system, starts, kooc)
            self.warning = _verdict(best)
        self.law, self._description = best.law, best.description
        if self.warning:
            warnings.warn(self.warning, RuntimeWarning, stacklevel=2)

    def details(self) -> dict[str, Any]:
        return {"law": self._description} | ({"warning": self.warning} if self.warning else {})

    def __str__(self) -> str:
        return self._description


def _linear(kind: type[KOOC | LQR], system: System, starts: Array) -> _Checked | None:
    try:
        agent = kind(system)
    except DesignError:
        return None
    return _check(system, agent.law, f"{kind.__name__}'s, {agent.details()['law']}", starts)


def _best_law(system: System, starts: Array, kooc: _Checked | None) -> _Checked:
    """The splines must clearly beat KOOC, and LQR must clearly beat the splines."""
    check_size(system)
    law, size = spline_law(system, starts)
    splines = _check(system, law, f"tabulated from a value function of {size:,} splines", starts)
    if kooc is not None:
        return splines if splines.cost * _AS_GOOD < kooc.cost else kooc
    lqr = _linear(LQR, system, starts)
    return lqr if lqr and lqr.cost * _AS_GOOD < splines.cost else splines


def _check(system: System, law: FeedbackLaw, description: str, starts: Array) -> _Checked:
    episodes, (low, high) = try_out(system, law, starts), system.limits.T
    errors = [episode.states - system.target for episode in episodes if not episode.diverged]
    sizes = [np.sum(error @ system.Q * error, axis=1) for error in errors]
    typical = np.mean([size.max() for size in sizes] or 0)
    return _Checked(
        law,
        description,
        cost=float(np.mean([episode.cost for episode in episodes])),
        diverged=len(episodes) - len(errors),
        unsettled=sum(size[-1] > _UNSETTLED * max(size.max(), typical) for size in sizes),
        saturates=any(((e.inputs <= low) | (e.inputs >= high)).any() for e in episodes),
    )


def _verdict(check: _Checked) -> str | None:
    if not (check.diverged or check.unsettled):
        return None
    verdict = (
        f"No good law was found: of {_CHECKS} trial episodes, {check.diverged} diverged and "
        f"{check.unsettled} ended far from the target. The input may be too weak or the horizon "
        "too short for these starts; if not, try nmpc."
    )
    if check.diverged > _CHECKS / 2:
        raise DesignError(verdict)
    return verdict
