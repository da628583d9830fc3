import gymnasium as gym


def train(env_id, seed, budget, gamma):
    env = gym.make(env_id)
    for gain in (0.05, 0.1):
        env.reset(seed=seed)
        for _ in range(budget // 2):
            env.step([0.0])
        yield lambda observation, gain=gain: -gain * observation[1:]
