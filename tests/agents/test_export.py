import json
from pathlib import Path

import numpy as np
import pytest
from c_laws import COMPILER, assert_same_in_c, compiled

from koopman_gym import DesignError, InputError, System, evaluate, load_system, make_agent
from koopman_gym.design import FeedbackAgent, FeedbackLaw, traced

STORED = Path(__file__).parents[1] / "stored"
needs_a_compiler = pytest.mark.skipif(COMPILER is None, reason="needs a C compiler")

AGENTS = [
    ("lqr", lambda: load_system("PlanarQuadrotor")),  # An angle, and two inputs at their limits
    ("kooc", lambda: load_system("NoisyManifold", steps=20)),  # A gain for each step
    ("koopman-hjb", lambda: load_system("FiniteTimeBlowup")),  # A table
    (str(STORED / "agent"), lambda: load_system(STORED / "system.toml")),  # A network
]


class EveryFunction(FeedbackAgent):
    def __init__(self, env):
        super().__init__(env)

        def law(x, table):
            a, b = x
            small = traced.tanh(a) / 2
            smooth = (traced.sin, traced.cos, traced.tan, traced.asin, traced.acos, traced.atan)
            total = sum(f(small) for f in (*smooth, traced.sinh, traced.cosh, traced.exp))
            total += traced.log(1 + abs(b)) - traced.sqrt(abs(a)) ** 1.5 + traced.atan2(a, -b)
            total += traced.minimum(a, b) - traced.maximum(a, -1) + traced.wrap(3 * b)
            is_inside = ((a < b) & ~(a <= -1)) | (traced.floor(a) == 2) | (a != a)
            return [traced.where(is_inside & (b < np.inf), -total, table[a + 2])]

        self.law = FeedbackLaw.traced(self.system, law, [1, -2e-7, 3, -4])


@pytest.mark.slow
@needs_a_compiler
@pytest.mark.parametrize(("name", "plant"), AGENTS, ids=["lqr", "kooc", "hjb", "network"])
def test_c_and_a_saved_folder_act_as_the_agent_does(name, plant, tmp_path, grid_only):
    system = plant()
    agent = make_agent(name, system)
    assert_same_in_c(agent, tmp_path)
    agent.save(tmp_path / "saved")
    before, after = (
        evaluate(system, one, episodes=3, optimum=False) for one in (agent, str(tmp_path / "saved"))
    )
    assert after.costs.tolist() == before.costs.tolist() and after.details == before.details


@needs_a_compiler
def test_every_function_and_any_name_survive(tmp_path):
    name = "Öl */ #error /* ??/\n\\"
    equations = {"θ": "-θ", "int": "θ + u"}
    agent = EveryFunction(System(equations, start=2, limits={"u": 8}, dt=0.1, name=name))
    assert_same_in_c(agent, tmp_path)
    agent.save(tmp_path)
    states = np.random.default_rng(1).normal(size=(30, 2))
    loaded = make_agent(str(tmp_path), agent.system)
    assert loaded.predict(states)[0].tolist() == agent.predict(states)[0].tolist()


def test_a_saved_law_says_when_the_plant_is_another(tmp_path):
    make_agent("kooc", "UnstableManifold").save(tmp_path)
    changed = make_agent(str(tmp_path), load_system("UnstableManifold", mu=-0.2))
    assert "other equations" in changed.details()["note"]
    assert "other equations" in changed.to_c()
    with pytest.raises(DesignError, match="not those of Lorenz"):
        make_agent(str(tmp_path), "Lorenz")


def test_an_observer_is_kept_in_a_folder_and_the_law_alone_says_what_it_lacks(tmp_path):
    agent = make_agent("lqr", STORED / "observed-2.toml")
    agent.save(tmp_path)
    loaded = make_agent(str(tmp_path), STORED / "observed-2.toml")
    assert [loaded.act([y])[0] for y in (1, 0, 2)] == [agent.act([y])[0] for y in (1, 0, 2)]
    with pytest.warns(RuntimeWarning, match="has no observer"):
        assert f"const double x[{agent.system.n}], long step" in agent.agent.to_c()


@pytest.mark.slow
def test_an_agent_that_is_more_than_its_law_is_refused(tmp_path):
    class Doubled(EveryFunction):
        def act(self, observation):
            return 2 * super().act(observation)

    for agent in (Doubled("TuMap"), make_agent("nmpc", "TuMap")):
        with pytest.raises(DesignError, match="more than a law"):
            agent.to_c()
        with pytest.raises(DesignError, match="more than a law"):
            agent.save(tmp_path / "saved")
    assert not (tmp_path / "saved").exists()


@pytest.mark.parametrize(
    "operation",
    [
        ["__import__", [], None],
        ["constant", [], "print(1)"],
        ["entry", [], ["x", 2]],
        ["entry", [], ["x", "0]+print(1)#"]],
        ["entry", [], ["print", 0]],
        ["lookup", [0], "table"],
        ["neg", [-1], None],
        ["neg", [999], None],
        ["add", [0], None],
        ["where", [0, 0, 0], None],
        ["lt", [0, 0], None],
    ],
    ids=str,
)
def test_a_damaged_law_is_refused(operation, tmp_path):
    make_agent("lqr", "TuMap").save(tmp_path)
    record = json.loads((tmp_path / "agent.json").read_text())
    record["program"]["operations"][-1] = operation
    (tmp_path / "agent.json").write_text(json.dumps(record))
    with pytest.raises(InputError, match="damaged"):
        make_agent(str(tmp_path), "TuMap")


@needs_a_compiler
def test_the_command(cli, tmp_path):
    folder, file = tmp_path / "law", tmp_path / "c" / "law.c"
    cli("export", "UnstableManifold", "--agent", "kooc", "--out", folder)
    cli("export", "UnstableManifold", "--agent", folder, "--out", file, "--function", "kooc")
    act = compiled(file.read_text(), "kooc", tmp_path)
    assert act([1.0, 2.0], 0, 1) == pytest.approx([-2.254413 * 2 + 1.425472], abs=1e-5)
    assert "is taken" in cli("export", "TuMap", "--out", folder, status=2).err
    for name in ("sin", "2x", "a b", "int", "round", "y1", "new", "_law"):
        assert (
            "cannot name" in cli("export", "TuMap", "--out", file, "--function", name, status=2).err
        )
