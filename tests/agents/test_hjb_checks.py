"""koopman-hjb's checks of its chosen law, on laws with a flaw that is known."""

import numpy as np
import pytest
from units import plant

from koopman_agents.hjb.audit import audited_gaps
from koopman_agents.hjb.near_target import with_lqr_near_target
from koopman_agents.trials import CheckedLaw
from koopman_gym import System, design, evaluate, make_agent
from koopman_gym.design import FeedbackAgent, FeedbackLaw, traced

pytestmark = pytest.mark.slow


def checked(system, function):
    starts = system.sample_starts(np.random.default_rng(1), 40)
    return CheckedLaw(system, starts, FeedbackLaw.traced(system, function), "a law", True)


def test_a_rare_failure_shows_in_the_worst_and_in_the_mean():
    system = System({"x": "x + u", "c": "0"}, start=1, limits={"u": 9}, Q=[1, 0], dt=0.1, steps=60)
    gain = make_agent("lqr", system).gain[0, 0]
    law = checked(system, lambda x, _: [traced.where(x[1] > 0.98, -1.0, -gain) * x[0]])
    assert law.gap < 1e-6  # Its 40 trials see nothing.
    agent = FeedbackAgent(system)
    agent.law = law.law
    every, gaps = evaluate(system, agent, x0=law.many.starts), audited_gaps(law)
    assert gaps.mean == pytest.approx(every.gap, rel=0.1) and every.gap > 0.01
    assert gaps.worst == pytest.approx((every.costs / every.optimal_costs).max() - 1)


def test_lqr_takes_over_where_the_law_would_drop_the_pendulum():
    furuta = plant("furuta")
    gain, _ = design.local_regulator(furuta)

    def costs(law):
        starts = [[0, angle, 0, 0] for angle in (0.05, 0.15, -0.2)]
        return design.simulate_all(furuta, starts, law.law).costs

    lqr = checked(furuta, lambda x, _: -gain @ x)
    timid = checked(furuta, lambda x, _: traced.where(abs(x[1]) < 0.1, -gain[0] @ x, 0.0))
    mended, _ = with_lqr_near_target(timid)
    assert costs(timid)[1] > 30 * costs(lqr)[1] and costs(mended) == pytest.approx(costs(lqr))
    assert with_lqr_near_target(lqr) == (lqr, None)


def test_lqr_does_not_take_over_where_that_spoils_the_plants_own_starts():
    # From these starts x decays by itself, and LQR's input nearly doubles the cost.
    equations, start = {"x": "u - 20*c**2*x", "c": "0"}, {"x": (-1, 1), "c": (0.9, 1)}
    system = System(equations, start=start, limits={"u": 9}, Q=[1, 0], dt=0.02, steps=300)
    idle = checked(system, lambda x, _: [0 * x[0]])
    kept, warning = with_lqr_near_target(idle)
    assert kept.cost < 1.1 * idle.cost and "over twice as much as LQR" in warning


def test_it_reports_the_worst_with_the_mean(grid_only):
    facts = make_agent("koopman-hjb", "Duffing").details()
    assert 0 < facts["estimated_gap"] < facts["worst_gap"]
    assert (facts["trial_episodes"], facts["diverged_trials"]) == (2000, 0)
