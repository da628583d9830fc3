"""koopman-mpc, bilinear-mpc and deep-koopman."""

import gymnasium as gym
import numpy as np
import pytest
from reference import env_id

from koopman_agents.lifted.race import _whole_cost
from koopman_gym import DesignError, InputError, evaluate, make_agent


def test_a_reading_that_is_not_a_number_is_refused():
    agent = make_agent("koopman-mpc", "TuMap", centres=0, horizon=4, budget=300)
    with pytest.raises(InputError, match="finite"):
        agent.act(np.array([np.nan, 0.0]))


def test_under_wrappers_of_units_koopman_mpc_still_works_in_the_plants():
    env = gym.wrappers.RescaleAction(gym.make(env_id("TuMap")), -1, 1)
    wrapped, plain = (make_agent("koopman-mpc", e, horizon=4, budget=400) for e in (env, "TuMap"))
    assert wrapped.act([1.0, 2.0]) == pytest.approx(plain.act([1.0, 2.0]))


@pytest.mark.slow
def test_koopman_mpc_reports_its_steps():
    result = evaluate("DiscreteManifold", "koopman-mpc", episodes=3)
    assert result.details["samples"] == 20_000 and result.gap < 1e-5


@pytest.mark.slow
def test_products_with_the_input_are_what_a_linear_predictor_lacks():
    linear, bilinear = (
        evaluate("BilinearManifold", name, 4, options={"budget": 4000}).gap
        for name in ("koopman-mpc", "bilinear-mpc")
    )
    assert bilinear < 0.02 and linear > 0.05


@pytest.mark.slow
def test_a_learned_lifting_beats_lqr():
    options = {"budget": 5000, "iterations": 200}
    learned = evaluate("UnstableManifold", "deep-koopman", 4, options=options)
    assert learned.gap < evaluate("UnstableManifold", "lqr", 4).gap / 2


@pytest.mark.parametrize("name", ["koopman-mpc", "bilinear-mpc", "deep-koopman", "sindy-mpc"])
def test_a_budget_too_small_for_the_library(name):
    with pytest.raises(DesignError, match=r"budget of 60 steps.*library.*least"):
        make_agent(name, "Quadrotor", budget=60)


def test_a_trials_tail_is_a_geometric_series():
    costs = 0.9 ** np.arange(100)
    assert _whole_cost([costs[:20]], 80) == pytest.approx(costs.sum())
    assert _whole_cost([np.ones(20)], 80) == 100
