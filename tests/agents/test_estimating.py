"""Agents on plants with sensors and drawn parameters."""

import csv
import pickle

import gymnasium as gym
import numpy as np
import pytest

from koopman_agents.lqr import LQR
from koopman_gym import (
    Agent,
    DesignError,
    InputError,
    System,
    evaluate,
    identify,
    load_system,
    make_agent,
    oracle,
)
from koopman_gym.plots.hidden import _signals
from koopman_gym.simulation import rollout
from koopman_gym.systems.catalogue import HIDDEN

CUSTOM = "KoopmanGym/Custom-v0"
pytestmark = pytest.mark.filterwarnings("ignore:The optimum was found by only one guess")


def loaded(**keywords):
    """With a load of 1, the best steady state is x = 1/2 and u = -1/4."""
    settings = {"vary": {"load": (1, 1)}, "start": 1, "limits": {"u": 9}, "dt": 0.1, "steps": 150}
    return System({"x": "-x + 2*u + load"}, parameters={"load": 0}, Q=0.25, **settings | keywords)


def last_state(system, agent):
    env = gym.make(CUSTOM, system=system)
    readings, _ = env.reset(seed=0)
    for _ in range(system.steps):
        readings, *_, info = env.step(agent.act(readings))
    return info["state"]


@pytest.mark.parametrize("name", ["lqr", "kooc", pytest.param("nmpc", marks=pytest.mark.slow)])
def test_a_load_is_found_and_fed_forward(name):
    agent = make_agent(name, loaded())
    assert agent.estimate.tolist() == [0, 0] and agent.estimated == ("x", "load")
    assert last_state(loaded(), agent) == pytest.approx([0.5], abs=1e-3)
    assert agent.estimate == pytest.approx([0.5, 1], abs=1e-3) and agent.deviation[1] < 1e-2
    agent.reset()
    assert agent.estimate.tolist() == [0, 0]
    held = make_agent(name, loaded(), adapt=False)
    assert last_state(loaded(), held) > 0.7 and held.estimate[1] == 0


@pytest.mark.slow
def test_kooc_feeds_a_load_forward_where_other_draws_spoil_its_subspace():
    keywords = load_system("UnstableManifold").plain_definition()
    keywords["equations"]["x2"] += " + load"
    keywords["parameters"]["load"] = 0
    system = System(**keywords, vary={"mu": (-0.11, -0.09), "load": (-3, 3)}).with_steps(100)
    adapting, holding = (evaluate(system, "kooc", 5, options={"adapt": a}) for a in (True, False))
    assert "load" in adapting.details["law"] and adapting.gap < holding.gap / 3


@pytest.mark.slow
def test_nmpc_plans_with_the_estimates():
    system = load_system("VariedDuffing").with_steps(150)
    adapting, holding = (evaluate(system, "nmpc", 6, options={"adapt": a}) for a in (True, False))
    assert 0 < adapting.gap < 0.05 < holding.gap / 3
    for name, values in adapting.parameters.items():
        assert np.array_equal(values, holding.parameters[name])


@pytest.mark.slow
def test_at_rest_with_drawn_parameters_nothing_is_left_to_solve():
    """There a plan's cost is round-off, and a search could end on another swing."""
    system = load_system("Pendulum", angle="x1", vary={"damping": (0.3, 0.3)}).with_steps(900)
    score = evaluate(system, "nmpc", x0=[0.3, 0])
    assert score.gap < 0.01 and score.details["failed_solves"] == 0
    assert oracle(system, parameters={"damping": 0.3}).value([1e-10, 0], step=5) < 1e-15


@pytest.mark.slow
def test_nmpc_keeps_back_from_the_brink_of_ignition():
    """Taking the estimate for the truth, it ignites the reactor in some of these episodes."""

    def peaks(agent):
        score = evaluate("SensedReactor", agent, 8, 50, optimum=False, trajectories=True)
        return [episode.states[:, 1].max() for episode in score.trajectories]

    assert max(peaks("nmpc")) < 365
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("koopman_agents.nmpc.NMPC._cautious_policy", lambda _: None)
        assert max(peaks("nmpc")) > 400


@pytest.mark.slow
@pytest.mark.parametrize("name", ["koopman-hjb", "koopman-mpc"])
def test_agents_that_cannot_take_parameters_say_so(name):
    system = load_system("LogisticMap", vary={"r": (3.75, 3.85)}, sensors={"x": 0.005})
    with pytest.warns(RuntimeWarning, match="designed for the nominal r"):
        assert evaluate(system, name, episodes=5).gap < evaluate(system, "zero", 5).gap / 4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SensedManifold", "SensedReactor"])
def test_the_compiled_rollout_gives_the_costs_of_act(monkeypatch, name):
    """Under lqr the reactor ignites, which is too fast for the compiled filter's own step."""
    system = load_system(name).with_steps(40)
    agent = make_agent("lqr", system)
    by_act = evaluate(system, agent.act, episodes=12, optimum=False)
    monkeypatch.setattr(rollout, "COMPILE_FROM_STEPS", 0)
    assert evaluate(system, agent, 12, optimum=False).costs == pytest.approx(by_act.costs, rel=1e-5)


def test_a_users_agent_gets_the_plain_readings_and_noise_is_shared():
    system, seen = load_system("SensedCartPole").with_steps(3), []

    class Mine(Agent):
        def act(self, observation):
            seen.append(self.checked_state(observation))
            return np.zeros(1)

    env = gym.wrappers.RecordEpisodeStatistics(gym.make(CUSTOM, system=system))
    wrapped = gym.wrappers.TransformAction(env, lambda u: u, env.action_space)
    first, second = (
        evaluate(one, agent, 1, optimum=False, trajectories=True).trajectories[0]
        for one, agent in ((system, Mine(system)), (wrapped, lambda _: [0.0]))
    )
    assert np.array_equal(seen[:3], first.readings[:3]) and first.readings.shape == (4, 2)
    assert np.array_equal(first.readings, second.readings)
    assert np.array_equal(first.states, second.states)


def test_saved_and_pickled_agents_keep_their_estimator(tmp_path):
    system = loaded(sensors={"y": {"reads": "3*x", "noise": 0.1}})
    agent = make_agent("lqr", system)
    agent.save(tmp_path)
    agent.act([1.0])
    saved, copied = make_agent(str(tmp_path), system), pickle.loads(pickle.dumps(agent))
    saved.act([1.0])
    assert (action := agent.act([2.0])) == saved.act([2.0]) == copied.act([2.0])
    first, second = agent.predict([[2.0], [2.0]], agent.predict([[1.0], [5.0]])[1])[0]
    assert first == action != second
    with pytest.raises(DesignError, match="whose states or inputs"):
        make_agent(str(tmp_path), loaded())


def test_misuse_is_named():
    with pytest.raises(DesignError, match="Use make_agent"):
        LQR("SensedManifold")
    with pytest.raises(InputError, match="adapt must be true or false"):
        make_agent("lqr", loaded(), adapt="no")
    with pytest.raises(InputError, match=r"one number for each of \(x, th\)"):
        make_agent("lqr", "SensedCartPole").act([0, 0, 0, 0])
    swapped = load_system("TuMap", sensors={"x2": 0, "x1": 0})
    with pytest.warns(RuntimeWarning, match=r"made for the observation \(x1, x2\)"):
        evaluate(swapped, make_agent("lqr", "TuMap"), episodes=1)


@pytest.mark.slow
def test_an_agent_from_an_identified_model_is_scored_through_the_sensor():
    lags = {"y": "(z - y)/4", "z": "(u - z)/8"}
    true = System(lags, start={"y": 1, "z": 1}, limits={"u": 9}, dt=1, steps=40, Q=[1, 0], R=0.1)
    sensed = true.replace(sensors={"y": 0.01})
    env, inputs = (
        gym.make(CUSTOM, system=sensed, steps=400),
        np.random.default_rng(0).uniform(-3, 3, 80),
    )
    log = [env.reset(seed=0)[0], *(env.step([u])[0] for u in inputs.repeat(5))]
    model = identify(np.array(log), inputs.repeat(5)[:, None], dt=1, state_names=["y"])
    agent = make_agent("lqr", model.to_system(target=0, Q=1, R=0.1, limits=9))
    assert agent.system.n > 1
    declared, idle = (evaluate(sensed, one, episodes=20) for one in (agent, "zero"))
    assert declared.informed and declared.gap < idle.gap / 2
    space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    wrapped = gym.wrappers.TransformObservation(
        gym.make(CUSTOM, system=true), lambda x: x[:1], space
    )
    by_wrapper = evaluate(wrapped, agent, episodes=20)
    assert by_wrapper.informed and by_wrapper.gap == pytest.approx(declared.gap, abs=0.05)


@pytest.mark.slow
def test_compare_names_the_optimum_and_draws_the_estimate(cli, tmp_path):
    system = loaded(vary={"load": (-1, 1)}, sensors={"x": 0.1, "y": {"reads": "x^3", "noise": 1}})
    system.save(path := tmp_path / "loaded.toml")
    arguments = ("compare", path, "--agents", "lqr,zero", "--episodes", 4)
    out = cli(*arguments, "--plot", tmp_path / "a.svg").out
    assert "optimum (informed)" in out and "price of not knowing" in out
    assert "each drawn parameter" in (tmp_path / "a.svg").read_text()
    assert cli(*arguments, "--json").json["optimum"]["informed"] is True

    agent = make_agent("lqr", system)
    score = evaluate(system, agent, 1, trajectories=True)
    x, load, cube = _signals(system, score)
    for readings in score.trajectories[0].readings:
        agent.act(readings)
    assert [(one.truth + one.error)[-1] for one in (x, load)] == pytest.approx(agent.estimate)
    assert cube.truth + cube.reading_error == pytest.approx(score.trajectories[0].readings[:, 1])


@pytest.mark.slow
def test_a_study_ranks_hidden_plants_apart(cli, tmp_path):
    study = tmp_path / "study.toml"
    study.write_text('envs = ["hidden", "TuMap"]\nagents = ["lqr"]\nepisodes = 2')
    cli("run", study, "--out", tmp_path / "out", "--workers", 1)
    rows = csv.DictReader((tmp_path / "out/results.csv").read_text().splitlines())
    kinds = {row["env"]: row["optimum"] for row in rows}
    assert kinds == dict(
        zip([*HIDDEN, "TuMap"], ["exact"] * 2 + ["informed"] * 4 + ["exact"], strict=True)
    )
    text = (tmp_path / "out/results.md").read_text()
    assert "| lqr | 1 of 1 |" in text and "| lqr | 6 of 6 |" in text
