import json
import pickle
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from reference import env_id

import koopman_gym
from koopman_gym import InputError, evaluate, make_agent
from koopman_gym.agent.registry import find_agent

BRIEF = {
    "ppo": {"budget": 2048, "n_envs": 16, "checkpoints": 1},
    "sac": {"budget": 2400, "checkpoints": 1},
    "td3": {"budget": 2400, "checkpoints": 1},
}


@pytest.mark.parametrize("mode", list(gym.vector.AutoresetMode))
def test_the_adapter_follows_stable_baselines_own(mode):
    from stable_baselines3.common.vec_env import DummyVecEnv

    name, horizon = env_id("FiniteTimeBlowup"), {"max_episode_steps": 12}
    ours = koopman_gym.SB3VecEnv(gym.make_vec(name, 6, autoreset_mode=mode, **horizon))
    theirs = DummyVecEnv([lambda: gym.make(name, **horizon)] * 6)
    ours.seed(3), theirs.seed(3)
    assert ours.reset() == pytest.approx(theirs.reset())
    endings = set()
    for actions in np.random.default_rng(0).uniform(-0.2, 0.6, (40, 6, 1)):
        *mine, infos = ours.step(actions)
        *expected, their_infos = theirs.step(12 * actions)
        for a, b in zip(mine, expected, strict=True):
            assert a == pytest.approx(b, rel=1e-5, abs=1e-6)
        for i in np.flatnonzero(mine[2]):
            assert infos[i]["terminal_observation"] == pytest.approx(
                their_infos[i]["terminal_observation"], rel=1e-5
            )
            assert infos[i]["TimeLimit.truncated"] == their_infos[i]["TimeLimit.truncated"]
            endings.add(infos[i]["TimeLimit.truncated"])
    assert endings == {True, False}


@pytest.mark.slow
def test_training_learns_and_its_folder_scores_the_same(cli, tmp_path, monkeypatch):
    folder, options = tmp_path / "agent", {"budget": 40_000, "checkpoints": 8}
    agent = make_agent("td3", "UnstableManifold", **options)
    score, lqr = (evaluate("UnstableManifold", a, episodes=20) for a in (agent, "lqr"))
    assert not score.diverged.any() and score.gap < lqr.gap
    agent.save(folder)
    for name in ("load", "loads", "Unpickler"):
        monkeypatch.setattr(pickle, name, None)
    reloaded = cli(
        "compare", "UnstableManifold", "--agents", folder, "--episodes", 20, "--json"
    ).json
    assert reloaded["agents"][str(folder)]["mean_cost"] == score.mean_cost


@pytest.mark.slow
@pytest.mark.parametrize("name", BRIEF)
def test_the_saved_network_is_the_algorithms_policy_and_a_seed_repeats(name):
    agent, again = (make_agent(name, "TuMap", lifted=True, seed=1, **BRIEF[name]) for _ in range(2))
    x = np.random.default_rng(0).uniform(-2, 2, (5, 2))
    seen = (np.column_stack([x, x[:, 0] ** 2]) - agent.network.centre) / agent.network.scale
    assert agent.act(x) == pytest.approx(
        5 * agent.model.predict(seen, deterministic=True)[0], abs=1e-4
    )
    np.testing.assert_array_equal(agent.act(x), again.act(x))


def test_the_train_command_and_folders_that_do_not_fit(cli, tmp_path):
    folder = tmp_path / "agent"
    command = (
        "train",
        "TuMap",
        "--agent",
        "ppo",
        "--out",
        folder,
        "--budget",
        512,
        "--option",
        "n_envs=16",
    )
    cli(*command)
    assert (folder / "learning-curve.png").exists()
    assert "already holds" in cli(*command, status=2).err
    assert "was trained on TuMap" in cli("compare", "RotatedManifold", "--agents", folder).out
    record = json.loads((folder / "agent.json").read_text())
    (folder / "agent.json").write_text(json.dumps(record | {"version": 4}))
    assert "Upgrade" in cli("compare", "TuMap", "--agents", folder, status=2).err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gama": 0.9}, "Did you mean 'gamma'"),
        ({"budget": "lots"}, "whole number"),
        ({"gamma": 2}, "between 0 and 1"),
    ],
)
def test_bad_hyperparameters(options, message):
    with pytest.raises(InputError, match=message):
        make_agent("sac", "TuMap", **options)


@pytest.mark.slow
def test_without_the_extras_the_core_runs_and_rl_gives_the_install_command():
    script = (
        "import sys\n"
        "class Absent:\n"
        "    def find_spec(name, *_):\n"
        "        if name in ('torch', 'stable_baselines3', 'dask', 'distributed'):\n"
        "            raise ModuleNotFoundError(name)\n"
        "sys.meta_path.insert(0, Absent)\n"
        "from koopman_gym import *\n"
        "from koopman_gym.cli.main import main\n"
        "assert evaluate('TuMap', 'kooc').gap < 1e-6\n"
        "main(['compare', 'TuMap', '--agents', 'ppo'])"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 2 and "pip install '.[rl]'" in done.stderr


@pytest.mark.slow
def test_a_frame_stack_acts_as_it_was_trained_and_is_saved_whole(tmp_path):
    from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

    system = koopman_gym.load_system("TuMap", sensors={"x1": 0.1, "x2": 0.1}, steps=8)
    agent = make_agent("td3", system, **BRIEF["td3"])
    assert agent.network.frames == 4
    envs = DummyVecEnv([lambda: gym.make("KoopmanGymRL/Custom-v0", system=system)])
    agent.save(tmp_path)
    true = evaluate(VecFrameStack(envs, 4), agent.model, 5, optimum=False).costs
    for same in (agent, str(tmp_path), agent.act):
        assert evaluate(system, same, 5, optimum=False).costs == pytest.approx(true, rel=1e-4)
    rows, law = np.random.default_rng(0).normal(size=(3, 2, 2)), agent._whole_law()
    state, memory = None, law.first_memory()
    for step, batch in enumerate(rows):
        actions, state = agent.predict(batch, state, [step == 0, True])
        memory, action = law.step(memory, batch[0].tolist())
        assert actions[0] == pytest.approx(action)
        assert actions[1] == pytest.approx(law.step(law.first_memory(), batch[1].tolist())[1])


@pytest.mark.slow
@pytest.mark.parametrize("keep", ["last", "best"])
def test_the_checkpoint_that_is_kept(keep):
    options = {"budget": 1500, "learning_starts": 100, "learning_rate": 0.3, "checkpoints": 6}
    agent = make_agent("td3", "TuMap", keep=keep, **options)
    gaps = [point["gap"] for point in agent.training["curve"]]
    assert min(gaps) < gaps[-1]
    kept = gaps[-1] if keep == "last" else min(gaps)
    assert koopman_gym.validate("TuMap", agent).gap == pytest.approx(kept)


def test_correlated_noise_has_its_deviation_and_correlation():
    from koopman_agents.rl.noise import CorrelatedNoise

    np.random.seed(0)  # noqa: NPY002
    noise = CorrelatedNoise(20_000, 1, 0.3, 0.8)
    *_, before, after = (noise()[:, 0] for _ in range(30))
    assert after.std() == pytest.approx(0.3, rel=0.02)
    assert np.corrcoef(before, after)[0, 1] == pytest.approx(0.8, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("edition", "deviation"), [(1, 0.1), (2, 0.099)])
def test_td3s_noise_ends_small_and_white(edition, deviation):
    noise = make_agent(
        "td3", "TuMap", defaults=edition, budget=64, checkpoints=1
    ).model.action_noise
    assert (noise.deviation, noise.correlation) == pytest.approx((deviation, 0))


@pytest.mark.parametrize("name", BRIEF)
def test_the_first_releases_defaults_stay_reachable(name):
    released = json.loads((Path(__file__).parents[1] / "stored/rl-defaults-1.json").read_text())
    settings = find_agent(name).check_options({"defaults": 1})
    assert settings == released[name] | {"keep": "best", "frames": 1, "defaults": 1}
