"""Agents with an estimator or an integrator in C, each driven by a C program of the tests' own."""

import functools
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from c_laws import COMPILER, running
from loaded_rigs import LOADED

from koopman_gym import DesignError, System, load_system, make_agent
from koopman_gym.compiler.c_code import FLOAT

pytestmark = [pytest.mark.skipif(not COMPILER, reason="needs a C compiler"), pytest.mark.slow]

OBSERVED = Path(__file__).parents[1] / "stored/observed-2.toml"
GAINS = {"gains": [5, 0.09, 80, 3]}


class Calling:
    def __init__(self, act):
        self.first_memory, self.step = lambda: None, lambda memory, y: (memory, act(y))


@functools.cache
def model_of(name):
    return LOADED[name].identified(3)


@pytest.mark.parametrize("offset_free", [False, True])
@pytest.mark.parametrize(
    ("rig", "name", "options"), [("oven", "lqr", {}), ("oven", "pid", GAINS), ("tanks", "lqr", {})]
)
def test_on_a_rig_in_both_precisions(rig, name, options, offset_free, tmp_path):
    loaded = LOADED[rig]
    plant = model_of(rig).to_system(target=loaded.target, R=0.01, offset_free=offset_free)
    agent = make_agent(name, plant, **options)
    agent.save(tmp_path / "saved")
    expected, saved = loaded.run(Calling(agent.act), 4), make_agent(str(tmp_path / "saved"), plant)
    assert np.array_equal(loaded.run(Calling(saved.act), 4).inputs, expected.inputs)
    with running(saved.to_c("law"), tmp_path, 1, 1) as act:
        assert loaded.run(Calling(act), 4).inputs == pytest.approx(expected.inputs, abs=1e-9, rel=0)
    single = agent.to_c("law", float32=True)
    assert "double" not in single
    with running(single, tmp_path, 1, 1, "float") as act:
        assert loaded.run(Calling(act), 4).error == pytest.approx(expected.error, abs=0.05)


@pytest.mark.parametrize(
    ("name", "agent"),
    [("SensedManifold", "kooc"), ("VariedDuffing", "lqr"), ("SensedReactor", "lqr")],
)
def test_with_the_filter_of_sensors_and_draws(name, agent, tmp_path):
    env = gym.make(f"KoopmanGym/{name}-v0")
    system, designed = env.unwrapped.system, make_agent(agent, env)
    start = system.target + 0.05 * system.scales.states

    def episode(act):
        readings, _ = env.reset(seed=1, options={"x0": start})
        actions = []
        for _ in range(100):
            actions.append(act(readings))
            readings = env.step(actions[-1])[0]
        return np.array(actions) / system.scales.inputs

    expected, p = episode(designed.act), len(system.readings)
    for real, tolerance in (("double", 1e-9), ("float", 0.01)):
        source = designed.to_c("law", float32=real == "float")
        with running(source, tmp_path, p, system.m, real) as act:
            assert episode(act) == pytest.approx(expected, abs=tolerance, rel=0)


def test_a_bad_reading_leaves_the_memory_and_a_wild_one_is_survived(tmp_path):
    agent = make_agent("lqr", OBSERVED)
    with running(agent.to_c("law", float32=True), tmp_path, 1, 1, "float") as act:
        for y in (0.1, 0.2, 0.15):
            assert np.isnan(act(np.nan)) and np.isnan(act(np.inf))
            assert act(y) == pytest.approx(agent.act([y]), abs=1e-5)
        act(1e30)
        assert np.isfinite([act(0.1) for _ in range(3)][1:]).all()


def test_a_filter_that_c_cannot_match_says_so():
    equations = {"th": "w", "w": "5*sin(th) + u"}
    settings = {"start": {"th": 3, "w": 1}, "angle": ["th"], "limits": {"u": 9}, "dt": 0.05}
    arm = System(equations, sensors={"w": 0.01}, **settings)
    with pytest.warns(RuntimeWarning, match="one Gaussian.* th "):
        assert "one Gaussian" in make_agent("lqr", arm).to_c()


def test_a_number_beyond_single_precision():
    assert float(FLOAT.number(1e-300)[:-1]) > 0
    tiny = load_system("TuMap", sensors={"x1": 0, "x2": {"reads": "1e40*x2", "noise": 1e39}})
    with pytest.raises(DesignError, match="too large for a float"):
        make_agent("lqr", tiny).to_c(float32=True)


def test_the_command_reports_the_size_and_the_error(cli, tmp_path, monkeypatch):
    def error(*arguments):
        out = cli("export", *arguments, "--out", tmp_path / "law.c").out
        assert re.search(r"Tables: \d+ numbers?, [\d,]+ bytes", out)
        return float(re.search(r"against Python, in 10 episodes: (\S+) in", out)[1])

    for plant in (OBSERVED, "TuMap"):
        assert error(plant, "--agent", "lqr") < 1e-12
        assert 1e-10 < error(plant, "--agent", "lqr", "--float32") < 1e-4
    error(OBSERVED, "--agent", "lqr", "--law-alone")
    assert re.search(
        r"needs the whole state.*x\[\d\], long step", (tmp_path / "law.c").read_text(), re.DOTALL
    )
    assert "end in .c" in cli("export", "TuMap", "--out", tmp_path / "a", "--float32", status=2).err
    monkeypatch.setenv("PATH", "")
    printed = cli("export", "TuMap", "--agent", "lqr", "--out", tmp_path / "law.c").out
    assert "unknown: no C compiler" in printed
