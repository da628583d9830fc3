import numpy as np
import pytest

from koopman_gym import DesignError, System, evaluate, gap_map, load_system, make_agent
from koopman_gym.optimum.tracking import TrackingPlanner

CASES = {
    "BilinearManifold": (-5, 5),
    "FiniteTimeBlowup": 2,
    "LogisticMap": 0.1,
    "Duffing": (2, 0),
    "VanDerPol": (0.5, 0.5),
    "Pendulum": (3, 0),
    "FluidFlow": (1, 1, 0.5),
}


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["koopman-hjb", "nmpc"])
@pytest.mark.parametrize("name", CASES)
def test_within_one_percent_of_the_optimum(name, agent, grid_only):
    result = evaluate(name, agent, x0=CASES[name])
    assert -1e-5 < result.gap < 0.01
    assert "warning" not in result.details and not result.details.get("failed_solves")


@pytest.mark.slow
def test_hjb_swings_up_a_weak_pendulum(grid_only):
    assert evaluate(load_system("Pendulum", limits=0.8), "koopman-hjb", x0=(2.3, -0.4)).gap < 0.1


@pytest.mark.slow
def test_hjb_finds_the_closed_form_law():
    agent = make_agent("koopman-hjb", load_system("FiniteTimeBlowup", dt=0.005, steps=600))
    x = np.linspace(-1.8, 1.8, 9)[:, None]
    assert agent.predict(x)[0] == pytest.approx(-(x**2) - x * np.sqrt(x**2 + 1), rel=0.02, abs=1e-3)


@pytest.mark.slow
def test_hjb_is_kooc_where_the_subspace_closes_and_better_where_limits_bind(grid_only):
    states = np.random.default_rng(0).uniform(-5, 5, (20, 2))
    ours, kooc = (
        make_agent(name, "UnstableManifold").predict(states)[0] for name in ("koopman-hjb", "kooc")
    )
    np.testing.assert_array_equal(ours, kooc)
    weak = load_system("Linear", limits=0.3, start=2, steps=400)
    ours, kooc = (evaluate(weak, name, x0=[2, 2]).gap for name in ("koopman-hjb", "kooc"))
    assert ours < 0.01 < kooc


@pytest.mark.slow
def test_hjb_runs_compiled_with_the_same_costs(monkeypatch):
    agent = make_agent("koopman-hjb", "Duffing")
    plain = evaluate("Duffing", agent, episodes=5, optimum=False).costs
    monkeypatch.setattr("koopman_gym.simulation.rollout.COMPILE_FROM_STEPS", 0)
    assert evaluate("Duffing", agent, episodes=5, optimum=False).costs == pytest.approx(
        plain, rel=1e-7
    )


@pytest.mark.slow
def test_hjb_with_two_inputs_and_a_target(grid_only):
    equations = {"a": "sin(b) - a^3 + p", "b": "a*b + q"}
    system = System(
        equations, start=2, limits={"p": 6, "q": (-7, 5)}, target=[1, 0.5], dt=0.05, steps=120
    )
    assert evaluate(system, "koopman-hjb", episodes=2).gap < 0.01


@pytest.mark.slow
def test_hjb_says_when_it_fails(grid_only):
    with pytest.warns(RuntimeWarning, match="No good law"):
        assert make_agent("koopman-hjb", load_system("FiniteTimeBlowup", limits=1)).warning
    with pytest.raises(DesignError, match="No good law"):
        make_agent("koopman-hjb", load_system("FiniteTimeBlowup", limits=1, start=(1.5, 2)))


@pytest.mark.slow
def test_nmpc_counts_a_failed_solve_and_falls_back(monkeypatch):
    agent, x = make_agent("nmpc", "Duffing", horizon=3), np.array([0.5, 0.0])
    agent.act(x)
    ahead = agent._control.controller.search(x, 0).after_one_step()
    monkeypatch.setattr(TrackingPlanner, "improve", lambda *_: None)
    monkeypatch.setattr(TrackingPlanner, "search", lambda *_: None)
    actions = [agent.act(state) for state in (*ahead.states[:2], x)]
    assert agent.details()["failed_solves"] == 3
    np.testing.assert_array_equal(actions[:2], ahead.inputs)
    assert actions[2] == pytest.approx(make_agent("lqr", "Duffing").act(x), rel=1e-6)


@pytest.mark.slow
def test_koopman_mpc_is_optimal_where_its_predictor_is_exact():
    weak = load_system("TuMap", limits=0.3)
    result = evaluate(weak, "koopman-mpc", x0=[2, -1])
    assert result.saturation > 0 and abs(result.gap) < 1e-5


@pytest.mark.slow
def test_koopman_mpc_stabilises_van_der_pol():
    corners = [(1, 1), (-1, 1), (1, -1), (-1, -1)]
    options = {"centres": 20, "horizon": 50}
    result = evaluate(
        "VanDerPol", "koopman-mpc", x0=corners, options=options, trajectories=True, optimum=False
    )
    assert max(np.abs(episode.states[-1]).max() for episode in result.trajectories) < 0.01


def test_the_gap_map_shows_each_starts_gap(cli, tmp_path):
    shown = gap_map("UnstableManifold", ["lqr"], resolution=2).axes[0].collections[0].get_array()
    assert shown[0, 1] == pytest.approx(evaluate("UnstableManifold", "lqr", x0=[2.5, -2.5]).gap)
    cli("map", "TuMap", "--resolution", 3, "--out", tmp_path / "map.png")
    assert (tmp_path / "map.png").stat().st_size > 5000
    assert "two states" in cli("map", "Lorenz", "--out", tmp_path / "map.png", status=2).err
