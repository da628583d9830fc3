from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import koopman_gym
from koopman_gym import InputError, System, evaluate, load_system
from koopman_gym.systems.catalogue import CATALOGUE

EXAMPLES = sorted((Path(__file__).parents[2] / "runs/systems").glob("*.toml"))
PLANT = """\
time = "continuous"  # é
dt = 0.05
steps = 40

[parameters]
lambda = 0.5
E = 2

[states.S]
equation = "-lambda*S"
start = [-1, 1]

[states.I]
equation = "E*S**2 - I + gamma"
start = [-1, 1]
target = 3

[inputs.gamma]
limits = [-30, 30]

[cost]
Q = [1, 2]
"""


@pytest.fixture
def write(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "plant.toml").write_bytes(text.encode(encoding))
        return tmp_path / "plant.toml"

    return save


def test_a_file_is_an_environment_with_the_users_own_names(write):
    env = gym.make("KoopmanGym/Custom-v0", system=str(write(PLANT)), E=4)
    system = env.unwrapped.system
    assert system.f([1, 2], [5]) == pytest.approx([-0.5, 7])
    assert system.holding_input == pytest.approx([3])
    env.reset(options={"x0": [0, 3]})
    steps = [env.step([3.0]) for _ in range(40)]
    assert [step[3] for step in steps] == [False] * 39 + [True]
    assert sum(step[1] for step in steps) == pytest.approx(0, abs=1e-12)
    assert gym.make_vec("KoopmanGym/Custom-v0", 3, system=write(PLANT)).reset()[0].shape == (3, 2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_line_ends_and_letter_case(write, encoding):
    clean = load_system(write(PLANT))
    text = PLANT.replace("\n", "\r\n").replace("time", "Time").replace("[cost]\r\nQ", "[Cost]\r\nq")
    assert load_system(write(text, encoding)) == clean


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-lambda*S", "-lamda*S", "states.S.equation, column 2.*Did you mean 'lambda'"),
        ("target", "taget", "states.I: Unknown key 'taget'. Did you mean 'target'"),
        ("steps = 40", "", "steps is missing"),
        ("limits = [-30, 30]", "", "inputs.gamma: limits is missing"),
        ("Q = [1, 2]", "Q = [1, 2, 3]", "Q must be .* length 2"),
        ("[states.I]", "[states.S]", "Duplicate name.*line 13"),
        ("inputs.gamma", "inputs.E", "Duplicate name 'E'"),
        ("target = 3", "target = 40", "cannot be held.*residual of -10 in I"),
        ("-lambda*S", "9^9^9", "exponent is past the limit"),
        ("-lambda*S", "__import__('os')", "Unknown function"),
        ("dt = 0.05", "dt = 0,05", "line 2.*not valid TOML"),
        ("dt = 0.05", "version = 4", "Upgrade"),
        ("dt = 0.05", "dt = " + "[" * 5000 + "]" * 5000, "nests deeper"),
        ("dt = 0.05", "a" + ".a" * 5000 + " = 1", "nests deeper"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_name_the_file_and_the_place(write, old, new, message):
    with pytest.raises(InputError, match=f"plant.toml.*{message}"):
        load_system(write(PLANT.replace(old, new)))


@pytest.mark.parametrize("name", CATALOGUE)
def test_saving_loses_nothing(name, tmp_path):
    load_system(name).save(tmp_path / "copy.toml")
    assert load_system(tmp_path / "copy.toml") == load_system(name)


@pytest.mark.slow
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_the_examples_work_in_the_commands(cli, path):
    assert cli("analyze", path, "--json").json["closed"] == (path.stem == "cubic")
    scores = cli("compare", path, "--agents", "lqr", "--episodes", 2, "--json").json
    assert scores["agents"]["lqr"]["gap"] > 0


def test_registering_an_id(write):
    koopman_gym.register("Lab/Plant-v0", write(PLANT))
    assert gym.make("Lab/Plant-v0", dt=0.1).unwrapped.system.dt == 0.1
    assert evaluate("Lab/Plant-v0", "kooc", episodes=2).optimum_kind == "exact"
    with pytest.raises(InputError, match="already another"):
        koopman_gym.register("Lab/Plant-v0", "TuMap")


def test_dynamics_that_turn_nan_are_a_divergence():
    drain = System({"h": "u - sqrt(h) - 1"}, start=(1, 2), limits={"u": 3}, target=1, dt=0.1)
    env = gym.make("KoopmanGym/Custom-v0", system=drain)
    env.reset(options={"x0": 0.01})
    observation, reward, terminated, *_ = env.step(0.0)
    assert terminated and np.isfinite(observation).all() and reward == -drain.crash_cost
    assert evaluate(drain, "zero", episodes=2, optimum=False).diverged.all()
