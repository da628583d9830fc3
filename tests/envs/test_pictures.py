import gymnasium as gym
import numpy as np
import pytest
from PIL import Image
from reference import env_id

from koopman_gym import load_system
from koopman_gym.rendering.machines import machine_of


@pytest.mark.parametrize(
    ("name", "state", "tip"),
    [
        ("Pendulum", [np.pi / 2, 0], [1, 0]),
        ("CartPole", [1, 0, np.pi, 0], [1, -1]),
        ("Acrobot", [np.pi / 2, np.pi / 2, 0, 0], [1, 1]),
        ("PlanarQuadrotor", [1, 2, 1, 0, 0, 0], [1, 2]),
    ],
)
def test_a_machine_is_drawn_where_its_state_puts_it(name, state, tip):
    system = load_system(name)
    parts = machine_of(system).parts(np.array(state), system.parameters)
    assert parts[-1][-1] == pytest.approx(tip)


def test_a_tilted_quadrotor_is_drawn_leaning_the_way_that_it_accelerates():
    system, state = load_system("PlanarQuadrotor"), np.array([0, 0, 0.4, 0, 0, 0])
    left, right = (half[-2] for half in machine_of(system).parts(state, system.parameters))
    assert system.f(state, system.holding_input)[3] < 0 and left[1] < right[1]


@pytest.mark.parametrize("name", ["CartPole", "Quadrotor", "Burgers"])
def test_frames_move(name):
    env = gym.make(env_id(name), render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    for _ in range(5):
        env.step(env.action_space.sample())
    assert (env.render() != first)[40:].any(axis=2).sum() > 200  # Below the clock


@pytest.mark.slow
@pytest.mark.parametrize("states", [2, 12, 32])
def test_compare_plots_and_animates(cli, tmp_path, states):
    plot, film = tmp_path / "plot.png", tmp_path / "film.gif"
    matrices = f"A={(-np.eye(states)).tolist()}", f"B={[1] * states}"
    settings = [word for matrix in matrices for word in ("--set", matrix)]
    cli("compare", "Linear", *settings, "--steps", 6, "--plot", plot, "--animate", film)
    with Image.open(film) as gif:
        assert gif.n_frames == 7 and gif.width > 2 * gif.height
    assert plot.stat().st_size > 20_000


def test_an_animation_is_refused_before_the_work_unless_it_is_a_gif(cli):
    assert "ends in .gif" in cli("compare", "TuMap", "--animate", "film.mp4", status=2).err
