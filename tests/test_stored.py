"""Files that earlier releases wrote must keep opening. Never regenerate those in `stored/`."""

import csv
import math
import shutil
from pathlib import Path

import pytest
from measured import episodes

from koopman_gym import load_model, load_system, make_agent

STORED = Path(__file__).parent / "stored"


def test_a_system_file_and_a_trained_agent():
    system = load_system(STORED / "system.toml")
    assert system.f([1, 2], [0.5]) == pytest.approx([0.9, 1.81]) and system.steps == 5
    assert make_agent(str(STORED / "agent"), system).act([1, -1]) == pytest.approx([-1.02942094])


def test_a_saved_law():
    """kooc's on UnstableManifold: u = -2.254413 x2 + 1.425472 x1^2."""
    agent = make_agent(str(STORED / "agent-2"), "UnstableManifold")
    assert agent.act([2, 1]) == pytest.approx([-2.254413 + 4 * 1.425472], abs=1e-5)


def test_a_system_file_of_version_2():
    system = load_system(STORED / "system-2.toml")
    assert system.f([1, 2, 3], [0.5]) == pytest.approx([2, 2 * math.sin(1) + 0.5, 0.5 - 3])
    assert system.angle.tolist() == [True, False, False] and system.bounds[1, 0] == -8
    assert system.target[2] == pytest.approx(-2) and system.Qf[0, 0] == 10
    assert system.term_errors([1, 2, 3], [0.5]) == pytest.approx([2 * 2 * 0.5])


def test_a_system_file_and_an_agent_of_version_3():
    """The agent is lqr on x' = -x + 2 u + load, whose best steady state is x = load/2 = -2 u."""
    system = load_system(STORED / "system-3.toml")
    assert system.vary == {"load": (-2, 2)} and system.starts.deviation.tolist() == [0.5]
    assert system.readings == ("y",) and system.sensors.noise == pytest.approx([0.03])
    agent = make_agent(str(STORED / "agent-3"), system)
    actions = [agent.act([3 * 0.5]) for _ in range(100)]
    assert agent.estimate[0] == pytest.approx(0.5, abs=0.01)
    assert actions[-1] == pytest.approx([-0.25], abs=0.03)


@pytest.mark.parametrize("folder", ["agent-3-offset-free", "agent-3-pid"])
def test_an_offset_free_system_and_its_agents(folder):
    """Of T+ = T + 0.05 (outside - T) + 0.4 heat, with the target 21."""
    agent, room = make_agent(str(STORED / folder), STORED / "offset-free-3.toml"), 18.0
    for _ in range(400):
        room += 0.05 * (5 - room) + 0.4 * (agent.act([room, 5])[0] - 0.3)
    assert room == pytest.approx(21, abs=1e-3)


def test_a_network_on_a_frame_stack():
    system = load_system("TuMap", sensors={"x1": 0.1, "x2": 0.1})
    agent = make_agent(str(STORED / "agent-3-frames"), system)
    actions = [agent.act(reading)[0] for reading in ([1, 2], [0.5, -1])]
    assert actions == pytest.approx([-1.76331922, -0.96358542])


@pytest.mark.parametrize("name", ["sindy.json", "edmd.json"])
def test_models(name):
    states, inputs = episodes("UnstableManifold")
    predicted = load_model(STORED / name).predict(states[0, :2], inputs[0])
    assert predicted == pytest.approx(states[0, 2:], abs=1e-5)


@pytest.mark.parametrize("name", ["sindy-2.json", "narx-2.json", "edmd-2.json"])
def test_models_of_version_2(name):
    """Each is of x+ = 0.5 x + u + 0.3 x u, with a little noise on its sensor."""
    model = load_model(STORED / name)
    assert model.predict([[0.0]] * 50, [0.0] * 49 + [0.5, -1])[:, 0] == pytest.approx(
        [0.5, -0.9], abs=0.02
    )
    assert model.held_out.error < model.held_out.arx_error and model.to_system().target[0] == 0


def test_a_system_file_with_an_observer():
    """Of y+ = 0.5 y - 0.25 y[-1] + u, whose LQR for a cheap input is dead-beat."""
    agent = make_agent("lqr", STORED / "observed-2.toml")
    agent.act([1.0])
    assert agent.act([0.0]) == pytest.approx([0.25], abs=1e-3)


@pytest.mark.slow
def test_a_study_reports_and_resumes(cli, tmp_path):
    folder = shutil.copytree(STORED / "study", tmp_path / "study")
    assert "3 already done" in cli("run", STORED / "study.toml", "--out", folder).err
    old, new = (
        list(csv.reader((f / "results.csv").read_text().splitlines()))
        for f in (STORED / "study", folder)
    )
    assert new == old


def test_a_model_of_version_3():
    """Of th' = w and w' = u - 9 sin(th) - 0.5 w, from a log in which th wraps."""
    plant = load_model(STORED / "sindy-3.json").to_system()
    assert plant.f([1, 2], [3]) == pytest.approx([2, 2 - 9 * math.sin(1)], rel=1e-4)
    assert plant.angle.tolist() == [True, False]
