"""koopman-hjb on two states, where cubic splines miss a jump in the value function."""

import pytest
from units import plant

from koopman_gym import System, evaluate


@pytest.mark.slow
def test_a_weak_pendulum_takes_no_swing_too_many(monkeypatch):
    monkeypatch.setattr("koopman_agents.hjb.choice._MANY_TRIALS", 40)
    result = evaluate(plant("weak-pendulum"), "koopman-hjb", episodes=50)
    assert "linear splines" in result.details["law"]
    assert result.gap < 0.02 and result.details["estimated_gap"] < 0.02


@pytest.mark.slow
def test_a_boost_converter_starts_up():
    """At full duty no current reaches the output, and the voltage falls before it can rise."""
    system = System(
        {"i": "(12 - (1 - d)*v)/5e-4", "v": "((1 - d)*i - v/20)/2.2e-4"},
        target={"i": 2.4, "v": 24},
        start={"i": (0, 0.5), "v": (0, 12)},
        limits={"d": (0, 1)},
        Q=[0.001, 1],
        R=0.001,
        dt=5e-5,
        steps=300,
    )
    assert evaluate(system, "koopman-hjb", episodes=20).gap < 0.005
