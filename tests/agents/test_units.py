"""Other units, huge limits and states that start at rest change no agent's result."""

import signal

import numpy as np
import pytest
from units import Units, plant

from koopman_agents.working_range import working_range
from koopman_gym import System, evaluate, make_agent
from koopman_gym.optimum.exact.riccati import ExactOptimum

PIEZO_OPTIMUM = 2.68407e-15  # From (5e-6, 0), by IPOPT on the problem with weights of order 1.
SERVO_OPTIMUM = 7.20059  # From (20, 0, 0), likewise.


def starts_of(system):
    return system.sample_starts(np.random.default_rng(1), 3)


def costs(system, agent, starts, **options):
    result = evaluate(system, agent, x0=starts, options=options, optimum=False)
    assert not result.diverged.any() and not result.details.get("failed_solves")
    return result.costs


def with_huge_limits(system):
    hold = system.holding_input[:, None]
    limits = hold + 1e6 * (system.limits - hold)
    return system.replace(limits=dict(zip(system.inputs, limits, strict=True)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("agent", "name", "options"),
    [
        ("lqr", "piezo", {}),
        ("lqr", "planar-quadrotor", {}),
        ("lqr", "servo", {"continuous": True}),
        ("kooc", "RotatedManifold", {}),
        ("kooc", "QuarticManifold", {"continuous": True}),
        ("kooc", "TuMap", {}),
        ("kooc-data", "TuMap", {"budget": 500}),
        ("kooc-data", "servo", {"budget": 500}),
        ("koopman-mpc", "servo", {}),
        ("koopman-mpc", "piezo", {"centres": 20, "horizon": 10}),
        ("koopman-hjb", "piezo", {}),
        ("koopman-hjb", "LogisticMap", {}),
    ],
)
def test_an_agents_costs_are_the_same_in_any_units(agent, name, options):
    system = plant(name)
    starts = starts_of(system)
    expected = costs(system, agent, starts, **options)
    for seed in range(2):
        units = Units.random(system, seed)
        found = costs(units.convert(system), agent, starts * units.states, **options)
        np.testing.assert_allclose(found / units.cost, expected, rtol=1e-5)


@pytest.mark.parametrize("name", ["QuarticManifold", "RotatedManifold", "RandomManifold", "buck"])
def test_the_exact_optimum_is_the_same_in_any_units(name):
    system = plant(name)
    starts = starts_of(system)
    expected, clear = ExactOptimum(system).costs(starts)
    for seed in range(5):
        units = Units.random(system, seed)
        found, still_clear = ExactOptimum(units.convert(system)).costs(starts * units.states)
        np.testing.assert_allclose(found / units.cost, expected, rtol=1e-10)
        np.testing.assert_array_equal(still_clear, clear)


def test_lqr_on_plants_in_si_units():
    (piezo,) = costs(plant("piezo"), "lqr", [5e-6, 0])
    assert piezo / PIEZO_OPTIMUM - 1 == pytest.approx(0.0014, abs=1e-4)
    assert costs(plant("servo"), "lqr", [20, 0, 0]) == pytest.approx(SERVO_OPTIMUM, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["kooc", "kooc-data", "koopman-mpc", "koopman-hjb"])
def test_huge_limits_leave_an_agent_optimal_on_a_plant_at_rest(agent):
    system = with_huge_limits(plant("servo"))
    starts = starts_of(system)
    optimum, _ = ExactOptimum(system).costs(starts)
    np.testing.assert_allclose(costs(system, agent, starts), optimum, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["LogisticMap", "FiniteTimeBlowup"])
def test_huge_limits_do_not_spoil_the_splines(name, grid_only):
    system = plant(name)
    starts = starts_of(system)
    usual = costs(system, "koopman-hjb", starts).sum()
    assert costs(with_huge_limits(system), "koopman-hjb", starts).sum() < 1.01 * usual


@pytest.mark.slow
def test_the_splines_cover_a_state_that_starts_at_rest():
    system = plant("Duffing", start={"x1": 2, "x2": (0, 0)}, steps=150)
    units, start = Units.random(system, 0), np.array([2.0, 0.0])
    covered = costs(plant("Duffing", steps=150), "koopman-hjb", start)
    found = costs(units.convert(system), "koopman-hjb", start * units.states)
    np.testing.assert_allclose(found / units.cost, covered, rtol=2e-3)


def test_the_range_of_a_state_at_rest_is_that_of_its_swing():
    equations = {"x": "v", "v": "-9*x + u"}  # Left alone, it reaches v = 3 x.
    system = System(equations, start={"x": (1.9, 2), "v": (0, 0)}, limits={"u": 0.1}, dt=0.01)
    assert working_range(system).states == pytest.approx([2, 6], rel=0.2)


def test_a_printed_law_keeps_its_terms_and_gains_none():
    equations = {"x1": "-0.1*x1", "x2": "x2 - 1e-18*x1^2 + u"}  # UnstableManifold, x1 times 1e9
    system = System(equations, start={"x1": 5e9, "x2": 5}, limits={"u": 60}, dt=0.1, Q=[1e-18, 1])
    assert str(make_agent("kooc", system)) == "u = -2.254 x2 + 1.425e-18 x1^2"


@pytest.mark.slow
def test_hjb_warns_of_the_gap_that_it_has(grid_only):
    system = plant("weak-pendulum")
    with pytest.warns(RuntimeWarning, match="not near-optimal"):
        agent = make_agent("koopman-hjb", system)
    measured = evaluate(system, agent, episodes=40).gap
    assert 0.05 < measured / 2 < agent.details()["estimated_gap"] < 2 * measured


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer that sends a signal")
def test_ctrl_c_comes_out_of_koopman_mpcs_solver():
    system = plant("Lorenz", steps=10)
    agent = make_agent("koopman-mpc", system, centres=0, horizon=80)
    before = signal.signal(signal.SIGVTALRM, lambda *_: signal.raise_signal(signal.SIGINT))
    try:
        for _ in range(5):
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_VIRTUAL, 0.01)
                agent.predict(system.sample_starts(np.random.default_rng(0), 5000))
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
