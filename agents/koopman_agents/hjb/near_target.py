"""Hands over to LQR near the target, where that does clearly better than the law.

A law is fitted where episodes from the box of starts go. After a swing-up that is a thin slice of
the target's surroundings, and from beside it the law may drop what LQR would catch.
"""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from koopman_agents.arrays import Array
from koopman_agents.hjb.choice import NEAR_OPTIMAL
from koopman_agents.hjb.network.architecture import quadratic
from koopman_agents.trials import CheckedLaw, affordable_episodes, can_settle
from koopman_gym import System, design
from koopman_gym.design import FeedbackLaw, traced

_TRIED_STARTS, _TRIED_FOR_EACH = 6000, 6
_NEAR_WEIGHT = 5.0
_NEAREST = 0.01  # In scales
_NEAR = 3.0  # Where LQR costs no more than this times its own prediction, the target is near.
_WORSE = 1.2  # Times LQR's cost. No less calls for a hand-over,
_MUCH_WORSE = 2.0  # and this for a warning, if it remains.
_LEVELS = np.append([1e-4, 1e-3], np.geomspace(0.01, 1.1, 14))  # Of the largest that is near
_USUAL_STARTS = 300


def with_lqr_near_target(checked: CheckedLaw) -> tuple[CheckedLaw, str | None]:
    """With a warning, if the law is still much worse than LQR from some start near the target."""
    system = checked.system
    if not can_settle(system):
        return checked, None
    lqr = _Regulator(system)
    starts, by_lqr = lqr.near_episodes()

    @cache
    def ratios(law: FeedbackLaw) -> Array:
        return design.simulate_all(system, starts, law).costs / by_lqr

    if not len(starts) or ratios(checked.law).max() <= _WORSE:
        return checked, None
    usual, before = checked.many.starts[-_USUAL_STARTS:], checked.many.costs[-_USUAL_STARTS:]
    typical = np.median(before)

    def loss(law: FeedbackLaw) -> float:
        """No one episode decides, and the target's surroundings count most."""
        after = design.simulate_all(system, usual, law).costs
        far = np.log((after + typical) / (before + typical)).clip(-1, 1).mean()
        if far > NEAR_OPTIMAL:  # No gain near the target is worth spoiling the plant's own starts.
            return np.inf
        return float(_NEAR_WEIGHT * np.log(ratios(law)).clip(0, 1).mean() + far)

    levels = lqr.values(starts).max() * _LEVELS
    law = min([checked.law, *lqr.handed_over(checked.law, levels)], key=loss)
    if law is not checked.law:
        description = f"{checked.description.partition(', and LQR')[0]}, and LQR's near the target"
        checked = replace(checked, law=law, description=description)
    left = ratios(law)
    if not (count := np.count_nonzero(left > _MUCH_WORSE)):
        return checked, None
    return checked, (
        f"From {count} of {len(starts)} starts near the target it costs over twice as much as "
        "LQR. If the plant may be knocked that far, use lqr or nmpc."
    )


class _Regulator:
    def __init__(self, system: System) -> None:
        self._system = system
        self._gain, self._cost_to_go = design.local_regulator(system)

    def near_episodes(self) -> tuple[Array, Array]:
        """Their starts, which favour the edge of what is near, and their costs under LQR."""
        system, rng = self._system, design.random_stream("koopman-hjb near")
        shape, (low, high) = (_TRIED_STARTS, system.n), system.bounds.T
        shares = rng.uniform(-1, 1, shape) * _NEAREST ** (
            rng.random(shape) * rng.integers(2, size=shape)
        )
        shares[::2] *= _NEAREST ** rng.random((_TRIED_STARTS // 2, 1))
        starts = system.target + shares * system.scales.states
        starts = starts[((low < starts) & (starts < high)).all(axis=1)][
            : affordable_episodes(system, _TRIED_STARTS)
        ]
        costs = design.simulate_all(system, starts, FeedbackLaw.traced(system, self.inputs)).costs
        near = np.flatnonzero((costs > 0) & (costs <= _NEAR * self.values(starts)))
        order = np.argsort(rng.exponential(size=len(near)) / np.sqrt(costs[near]))
        kept = near[order[: len(starts) // _TRIED_FOR_EACH]]
        return starts[kept], costs[kept]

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
