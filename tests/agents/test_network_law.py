"""koopman-hjb where no grid serves. Most of these give it a small share of its usual work."""

import warnings
from pathlib import Path

import casadi
import numpy as np
import pytest
from c_laws import COMPILER, assert_same_in_c

from koopman_agents.hjb import choice
from koopman_agents.hjb.network import closed_loop, expert, training
from koopman_agents.hjb.network.architecture import Architecture
from koopman_agents.hjb.network.mlp import MLP
from koopman_gym import DesignError, InputError, System, design, evaluate, load_system, make_agent


@pytest.fixture(scope="module")
def quadrotor():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(expert, "_WORK", 8e6)
        patch.setattr(training, "_FIRST_ITERATIONS", 3000)
        patch.setattr(training, "_FEW_STATES", training._FEW_STATES._replace(rounds=0))
        patch.setattr(training, "_MOST_DESCENT_STEPS", 300)
        with warnings.catch_warnings(action="ignore"):  # With so few plans it may miss a flip.
            return make_agent("koopman-hjb", "PlanarQuadrotor")


@pytest.mark.slow
def test_six_states_near_the_optimum(quadrotor, monkeypatch, tmp_path):
    result = evaluate("PlanarQuadrotor", quadrotor, episodes=20)
    assert np.median(result.costs / result.optimal_costs) < 1.02 and not result.diverged.any()
    assert (quadrotor.warning is None) == (quadrotor.estimated_gap <= 0.05)

    system, lqr = quadrotor.system, make_agent("lqr", quadrotor.system)
    push = lqr.act(np.full(6, 1e-5)) - system.holding_input
    assert quadrotor.act(np.full(6, 1e-5)) - system.holding_input == pytest.approx(push, rel=0.01)

    quadrotor.save(tmp_path)
    monkeypatch.setattr("koopman_gym.simulation.rollout.COMPILE_FROM_STEPS", 0)
    again = evaluate(system, str(tmp_path), episodes=20, optimum=False)
    assert again.costs == pytest.approx(result.costs, rel=1e-6)
    if COMPILER:
        assert_same_in_c(quadrotor, tmp_path)


@pytest.mark.slow
def test_the_network_takes_over_at_a_jump_that_the_grid_misses(monkeypatch):
    monkeypatch.setattr(choice, "fits_fine_grid", lambda _: False)
    monkeypatch.setattr(training, "_FEW_STATES", training._FEW_STATES._replace(rounds=0))
    monkeypatch.setattr(training, "_MOST_DESCENT_STEPS", 1)
    system = load_system(Path(__file__).parents[1] / "plants/weak-pendulum.toml")
    with warnings.catch_warnings(action="ignore"):  # One lost swing in 40 makes it warn.
        result = evaluate(system, "koopman-hjb", episodes=20)
    assert "neural network" in result.details["law"]
    assert np.median(result.costs / result.optimal_costs) < 1.01 and result.gap < 0.15


def test_the_descents_gradient_is_that_of_the_true_episodes():
    equations = {"th": "w", "w": "sin(th) + u"}
    system = System(
        equations, angle=["th"], start=2, limits={"u": 1.5}, dt=0.1, steps=15, Qf=2, bounds={}
    )
    rng = np.random.default_rng(0)
    starts = system.sample_starts(rng, 6)
    architecture = Architecture(system, starts, np.ones((6, 1)), 10.0)
    network = MLP(architecture.lqr_weights() / 3, (3, 2), rng)
    network.matrices[-2] += 0.3
    found, _ = closed_loop.DifferentiableLoop(
        architecture, system.steps, 2, clip_quantile=1.0
    ).gradients(network, starts, rng)

    law, step = architecture.law(network), 1e-5

    def cost(table):
        changed = design.FeedbackLaw(law.program, table)
        return sum(design.simulate(system, start, changed).cost for start in starts)

    true = np.array(
        [cost(law.table + d) - cost(law.table - d) for d in step * np.eye(len(law.table))]
    )
    found = np.concatenate([part.ravel() for part in found])
    assert found / np.linalg.norm(found) == pytest.approx(true / np.linalg.norm(true), abs=1e-4)


@pytest.mark.parametrize("count", [1, 64, 150])
def test_a_batched_function_and_its_slopes(count):
    x, u = casadi.SX.sym("x", 5), casadi.SX.sym("u")
    function = design.batched(casadi.Function("f", [x, u], [casadi.sin(x) * u, casadi.sumsqr(x)]))
    rng = np.random.default_rng(count)
    xs, us, along, weight = (rng.normal(size=(count, size)) for size in (5, 1, 5, 1))
    waves, squares = function(xs, us)
    assert waves == pytest.approx(np.sin(xs) * us) and squares[:, 0] == pytest.approx(
        (xs**2).sum(1)
    )
    along_x, along_u = function.pull_back([xs, us], [along, weight])
    assert along_x == pytest.approx(along * np.cos(xs) * us + 2 * weight * xs)
    assert along_u[:, 0] == pytest.approx((along * np.sin(xs)).sum(1))
    with pytest.raises(InputError, match="shapes"):
        function(xs[:, :4], us)


def test_too_large_a_plant_is_refused():
    ring = {f"x{i}": f"x{(i + 1) % 8}^2 - x{i} + u" for i in range(8)}
    with pytest.raises(DesignError, match=r"8 states.*5,000 steps.*nmpc"):
        make_agent("koopman-hjb", System(ring, start=1, limits={"u": 1}, dt=0.1, steps=6000))
