"""Scores of torch modules and stable-baselines3 models, on training ids and on VecEnvs."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
)

import koopman_gym
from koopman_gym import AgentError, InputError, SB3VecEnv, evaluate, load_system
from koopman_gym.systems.lookup import system_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PLAIN, TRAINING = "koopman_gym:KoopmanGym/TuMap-v0", "koopman_gym:KoopmanGymRL/TuMap-v0"
STARTS = np.array([[1.5, -1.0], [-0.5, 2.0], [0.3, 0.4]])
STEPS = load_system("TuMap").steps


def costs(env, agent, x0=STARTS):
    return evaluate(env, agent, x0=x0, optimum=False).costs


class Linear:
    """A model that uses every number that it is shown."""

    calls = 0

    def predict(self, observation, deterministic):
        self.calls += 1
        weights = np.linspace(0.02, -0.1, observation.shape[-1])
        return np.tanh(observation @ weights)[..., None], None


def scaled(env):
    return wrappers.TransformObservation(env, lambda x: x[::-1] * 3, None)


def dummy(env_id=PLAIN, **keywords):
    return make_vec_env(lambda: gym.make(env_id), 3, **keywords)


def native(env_id=PLAIN, mode=None):
    return gym.make_vec(env_id, 3, mode)


class Smoothed(VecEnvWrapper):
    """Halves actions, and averages each observation with the one before."""

    def reset(self):
        self.last = self.venv.reset()
        return self.last

    def step_async(self, actions):
        self.venv.step_async(actions / 2)

    def step_wait(self):
        before = self.last
        self.last, *rest = self.venv.step_wait()
        return (before + self.last) / 2, *rest


class Late(gym.vector.VectorWrapper):
    def reset(self, **keywords):
        self.held = np.zeros(self.action_space.shape)
        return self.env.reset(**keywords)

    def step(self, actions):
        applied, self.held = self.held, actions
        return self.env.step(applied)


VEC_ENVS = {
    "the user's VecEnvWrapper": lambda: VecNormalize(Smoothed(dummy()), norm_reward=False),
    "the user's VectorWrapper": lambda: SB3VecEnv(Late(native())),
    "dummy": dummy,
    "dummy, wrapped": lambda: dummy(wrapper_class=scaled),
    "native": lambda: SB3VecEnv(native(), rescale_actions=False),
    "rescaled": lambda: VecNormalize(VecMonitor(SB3VecEnv(native())), norm_reward=False),
    "sync": lambda: SB3VecEnv(gym.make_vec(PLAIN, 3, "sync", wrappers=[scaled])),
    "lifted": lambda: SB3VecEnv(koopman_gym.VectorLiftObservation(native())),
    "vector wrappers": lambda: SB3VecEnv(
        wrappers.vector.RescaleAction(
            wrappers.vector.TransformObservation(native(), lambda x: x[:, ::-1] + 1), 0.0, 1.0
        ),
        rescale_actions=False,
    ),
    "stacked": lambda: VecFrameStack(VecNormalize(dummy(), norm_reward=False), 3),
    "stacked first": lambda: VecNormalize(VecFrameStack(dummy(), 2), norm_reward=False),
}


def run(envs, steps):
    actions = np.random.default_rng(1).uniform(0, 0.5, (steps, envs.num_envs, 1))
    return [[np.copy(part) for part in envs.step(action)[:3]] for action in actions]


def begun(envs):
    envs.seed(0)
    envs.reset()
    run(envs, 7)
    return envs


def stepped(envs, model):
    """The costs of the VecEnv's own episodes."""
    for layer in (envs, getattr(envs, "venv", None)):
        if isinstance(layer, VecNormalize):
            layer.training = False
    envs.set_options([{"x0": x0} for x0 in STARTS])
    observations, totals = envs.reset(), np.zeros(3)
    for _ in range(STEPS):
        observations, rewards, *_ = envs.step(model.predict(observations, True)[0])
        totals -= rewards
    return totals


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", VEC_ENVS)
def test_a_vec_env_scores_as_it_steps_and_goes_on_undisturbed(kind):
    envs, twin, model = begun(VEC_ENVS[kind]()), begun(VEC_ENVS[kind]()), Linear()
    scored = costs(envs, model)
    assert model.calls < 1.2 * STEPS
    assert system_of(envs) == load_system("TuMap")
    np.testing.assert_equal(run(envs, STEPS + 5), run(twin, STEPS + 5))
    np.testing.assert_allclose(scored, stepped(begun(VEC_ENVS[kind]()), model), rtol=1e-5)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["rescaled", "lifted", "stacked", "stacked first"])
def test_a_designed_agent_on_a_vec_env(kind):
    np.testing.assert_allclose(costs(begun(VEC_ENVS[kind]()), "kooc"), costs(PLAIN, "kooc"))


def test_workers_with_log_files_and_lambdas(tmp_path):
    def wrap(env):
        return wrappers.TimeLimit(wrappers.TransformObservation(env, lambda x: 3 * x, None), 500)

    envs = make_vec_env(
        lambda: gym.make(PLAIN, max_episode_steps=20),
        2,
        monitor_dir=str(tmp_path),
        wrapper_class=wrap,
        vec_env_cls=SubprocVecEnv,
    )
    try:
        begun(envs)
        logs = [path.read_text() for path in sorted(tmp_path.iterdir())]
        expected = costs(wrap(gym.make(PLAIN, max_episode_steps=20)), Linear())
        np.testing.assert_allclose(costs(envs, Linear()), expected)
        assert system_of(envs).steps == 20
        assert [path.read_text() for path in sorted(tmp_path.iterdir())] == logs
        assert [step[2].all() for step in run(envs, 13)] == [False] * 12 + [True]
    finally:
        envs.close()
    with pytest.raises(InputError, match="closed"):
        system_of(envs)


def test_vec_envs_that_cannot_be_served(tmp_path):
    with (tmp_path / "log").open("w") as file:
        logging = dummy(wrapper_class=gym.Wrapper)
        logging.envs[0].file = file
        outside = Smoothed(dummy())
        outside.file = file
        for envs, message in (
            (outside, "Smoothed cannot be copied"),
            (logging, "open file"),
            (DummyVecEnv([lambda v=v: gym.make(PLAIN, mu=v) for v in (0.1, 0.2)]), "different"),
            (dummy("Pendulum-v1"), "not a KoopmanGym"),
        ):
            with pytest.raises(InputError, match=message):
                costs(envs, Linear())


@pytest.mark.parametrize("name", ["UnstableManifold", "LogisticMap"])
def test_a_training_id_gives_the_true_plants_cost(name):
    env_id = f"KoopmanGymRL/{name}-v0"
    made = gym.make(env_id, max_episode_steps=9)
    view, system, model = made.unwrapped.view, load_system(name), Linear()
    starts = system.start.T
    expected = costs(system, lambda x: view.inputs(model.predict(view.observe(x), True)[0]), starts)
    recorded = wrappers.NormalizeReward(wrappers.RecordEpisodeStatistics(made))
    for env in (env_id, made, recorded, dummy(env_id), SB3VecEnv(native(env_id))):
        model.calls = 0
        np.testing.assert_allclose(costs(env, model, starts), expected, rtol=1e-4)
        assert model.calls < system.steps + 20
        np.testing.assert_array_equal(costs(env, "lqr", starts), costs(system, "lqr", starts))
    np.testing.assert_allclose(costs(gym.Wrapper(made), model, starts), expected, rtol=1e-4)


def test_a_view_that_is_longer_than_the_state():
    env, model = gym.make(TRAINING, lifted=3), Linear()
    view = env.unwrapped.view
    expected = costs(PLAIN, lambda x: view.inputs(model.predict(view.observe(x), True)[0]))
    for given in (env, gym.make_vec(TRAINING, 2, lifted=3)):
        np.testing.assert_allclose(costs(given, model), expected, rtol=1e-5)
        np.testing.assert_array_equal(costs(given, "kooc"), costs(PLAIN, "kooc"))


def test_a_designed_agent_under_a_delay_on_a_training_id():
    plain, training = (wrappers.DelayObservation(gym.make(i), 1) for i in (PLAIN, TRAINING))
    np.testing.assert_allclose(costs(training, "kooc"), costs(plain, "kooc"), rtol=1e-5)
    assert not np.allclose(costs(plain, "kooc"), costs(PLAIN, "kooc"))


@pytest.mark.parametrize(("trained", "scored"), [(PLAIN, TRAINING), (TRAINING, PLAIN)])
def test_a_model_on_the_other_id_is_reported(trained, scored, tmp_path):
    model = PPO("MlpPolicy", gym.make(trained), seed=0)
    model.save(tmp_path / "model")
    for agent in (model, PPO.load(tmp_path / "model")):
        costs(trained, agent)
        with pytest.warns(RuntimeWarning, match="space is .* id that it was trained on"):
            costs(scored, agent)
    with pytest.raises(InputError, match="observation space"):
        costs("Lorenz", model, [1, 1, 1])


def train(algorithm, envs):
    if algorithm is PPO:
        return PPO("MlpPolicy", envs, n_steps=8, batch_size=24, n_epochs=1, seed=0).learn(24)
    return SAC("MlpPolicy", envs, buffer_size=99, policy_kwargs={"net_arch": [4]}, seed=0).learn(24)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_a_missing_or_other_normalisation_is_reported(algorithm, tmp_path):
    envs = VecNormalize(dummy())
    model, bare = train(algorithm, envs), train(algorithm, dummy())
    model.save(tmp_path / "model")
    bare.save(tmp_path / "bare")
    envs.save(tmp_path / "statistics")
    restored = VecNormalize.load(tmp_path / "statistics", dummy())
    loaded = algorithm.load(tmp_path / "model")
    expected = costs(PLAIN, lambda x: model.predict(envs.normalize_obs(x), deterministic=True)[0])
    for agent in (model, loaded):
        np.testing.assert_allclose(costs(restored, agent), expected, rtol=1e-5)
        with pytest.warns(RuntimeWarning, match="VecNormalize, which this environment lacks"):
            costs(PLAIN, agent)
    for agent in (bare, algorithm.load(tmp_path / "bare")):
        costs(PLAIN, agent)
        with pytest.warns(RuntimeWarning, match="trained under"):
            costs(restored, agent)
    restored.obs_rms.mean += 1
    with pytest.warns(RuntimeWarning, match="not those that the model was trained under"):
        costs(restored, model)


@pytest.mark.parametrize("normalised", [False, True])
def test_loading_a_model_into_the_wrong_environment_does_not_hide_it(normalised, tmp_path):
    trained, other = dummy(), begun(VecNormalize(dummy()))
    if normalised:
        trained, other = other, trained
    train(PPO, trained).save(tmp_path / "model")
    with pytest.warns(RuntimeWarning, match="trained under VecNormalize"):
        costs(other, PPO.load(tmp_path / "model", other))


def test_a_training_environment_can_be_filmed():
    env = wrappers.RenderCollection(gym.make(TRAINING, render_mode="rgb_array", steps=2))
    costs(env, Linear(), STARTS[0])
    assert [frame.ndim for frame in env.render()] == [3] * 3


@pytest.mark.parametrize("wrap", [lambda env: env, wrappers.ClipAction, gym.Wrapper])
def test_a_torch_module_and_functions_that_return_tensors(wrap):
    torch.manual_seed(0)
    linear = torch.nn.Linear(2, 1)
    weights, bias = linear.weight.detach().numpy(), linear.bias.detach().numpy()
    expected = costs(PLAIN, lambda x: weights @ x + bias)
    layers = torch.nn.Flatten(), torch.nn.BatchNorm1d(2, eps=1e-12), torch.nn.Dropout(), linear
    deep = torch.nn.Sequential(*layers)
    for agent in (
        linear,
        deep,
        lambda x: linear(torch.as_tensor(x).float()),
        lambda x: linear(torch.as_tensor(x).float()[None]).detach().numpy(),
    ):
        np.testing.assert_allclose(costs(wrap(gym.make(PLAIN)), agent), expected, rtol=1e-5)
    assert deep[2].training and deep[1].num_batches_tracked == 0
    with pytest.raises(AgentError, match="pass the module itself"):
        costs(wrap(gym.make(PLAIN)), lambda x: linear(torch.as_tensor(x)))


def test_a_module_that_returns_several_things():
    with pytest.raises(AgentError, match="one tensor"):
        costs(PLAIN, torch.nn.GRU(2, 1))
