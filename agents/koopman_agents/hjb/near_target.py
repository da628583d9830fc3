"""Hands over to LQR near the target, where that does clearly better than the law.

A law is fitted where episodes from the box of starts go. After a swing-up that is a thin slice of
the target's surroundings, and from beside it the law may drop what LQR would catch.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from koopman_agents.arrays import Array
from koopman_agents.hjb.network.architecture import quadratic
from koopman_agents.trials import CheckedLaw, can_settle
from koopman_gym import System, design
from koopman_gym.design import FeedbackLaw, traced

_RADII = np.geomspace(0.003, 1, 24)  # In scales
_DIRECTIONS = 32  # Along single states, and as many across them all
_NEAR = 3.0  # Where LQR costs no more than this times its own prediction, the target is near.
_WORSE = 1.2  # Times LQR's cost. No less calls for a hand-over,
_MUCH_WORSE = 2.0  # and this for a warning, if it remains.
_LEVELS = 2.0 ** np.arange(-13, 2)  # Of the largest cost-to-go that is near
_USUAL_STARTS = 300


def with_lqr_near_target(checked: CheckedLaw) -> tuple[CheckedLaw, str | None]:
    """With a warning, if the law is still much worse than LQR from some start near the target."""
    system = checked.system
    if not can_settle(system):
        return checked, None
    lqr, starts = _Regulator(system), _near_starts(system)
    by_lqr = design.simulate_all(system, starts, FeedbackLaw.traced(system, lqr.inputs)).costs
    is_near = (by_lqr > 0) & (by_lqr <= _NEAR * lqr.values(starts))
    starts, by_lqr = starts[is_near], by_lqr[is_near]

    def ratios(law: FeedbackLaw) -> Array:
        return design.simulate_all(system, starts, law).costs / by_lqr

    if not len(starts) or ratios(checked.law).max() <= _WORSE:
        return checked, None
    usual, before = checked.many.starts[-_USUAL_STARTS:], checked.many.costs[-_USUAL_STARTS:]
    typical = np.median(before)

    def loss(law: FeedbackLaw) -> float:
        """Near the target and from the usual starts, in logarithms so that no crash decides."""
        after = design.simulate_all(system, usual, law).costs
        far = np.log((after + typical) / (before + typical))
        return float(np.log(np.maximum(ratios(law), 1.0)).mean() + far.mean())

    levels = lqr.values(starts).max() * _LEVELS
    law = min([checked.law, *lqr.handed_over(checked.law, levels)], key=loss)
    if law is not checked.law:
        description = f"{checked.description.partition(', and LQR')[0]}, and LQR's near the target"
        checked = replace(checked, law=law, description=description)
    left = ratios(law)
    if not (count := np.count_nonzero(left > _MUCH_WORSE)):
        return checked, None
    return checked, (
        f"From {count} of {len(starts)} starts near the target it costs up to {left.max():.3g} "
        "times as much as LQR. To hold the target, use lqr or nmpc."
    )


class _Regulator:
    def __init__(self, system: System) -> None:
        self._system = system
        self._gain, self._cost_to_go = design.local_regulator(system)

    def values(self, states: Array) -> Array:
        errors = self._system.difference(states, self._system.target)
        return np.asarray(np.sum(errors @ self._cost_to_go * errors, axis=1))

    def inputs(self, x: Any, _: Any = None) -> Any:
        return self._system.holding_input - self._gain @ self._errors(x)

    def handed_over(self, law: FeedbackLaw, levels: Array) -> list[FeedbackLaw]:
        """For each level: LQR where its cost-to-go is under that, and elsewhere the law."""

        def inputs(x: Any, step: Any, table: Any) -> list[Any]:
            is_near = quadratic(self._cost_to_go, self._errors(x)) < table[-1]
            choices = zip(self.inputs(x), law.within(x, step, table), strict=True)
            return [traced.where(is_near, *choice) for choice in choices]

        program = FeedbackLaw.by_step(self._system, inputs, np.append(law.table, 0.0)).program
        return [FeedbackLaw(program, np.append(law.table, level)) for level in levels]

    def _errors(self, x: Any) -> Any:
        errors, is_angle = x - self._system.target, self._system.angle
        errors[is_angle] = [traced.wrap(error) for error in errors[is_angle]]
        return errors


def _near_starts(system: System) -> Array:
    rng = design.random_stream("koopman-hjb near")
    axes = rng.permutation(np.vstack([np.eye(system.n), -np.eye(system.n)]))[:_DIRECTIONS]
    directions = np.vstack([axes, rng.uniform(-1, 1, (_DIRECTIONS, system.n))])
    starts = system.target + np.vstack([r * directions for r in _RADII]) * system.scales.states
    low, high = system.bounds.T
    return np.asarray(starts[((low < starts) & (starts < high)).all(axis=1)])
