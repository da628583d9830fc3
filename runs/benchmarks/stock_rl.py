"""stable-baselines3 with nothing set, on the training ids, beside LQR on the same starts.

    python runs/benchmarks/stock_rl.py [--seeds 0 1 2] [--algorithms SAC PPO] [--envs NAME ...]

The model is scored as training leaves it: no checkpoint is chosen.
"""

import argparse
import itertools
import os
from concurrent.futures import ProcessPoolExecutor

BUDGETS = {"SAC": 20_000, "PPO": 300_000}
ENVS = ["UnstableManifold", "BilinearManifold", "Duffing"]


def row(algorithm, name, seed):
    import stable_baselines3
    import torch

    import koopman_gym

    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)  # It only costs time.
    env_id = f"KoopmanGymRL/{name}-v0"
    model = getattr(stable_baselines3, algorithm)("MlpPolicy", env_id, seed=seed)
    model.learn(BUDGETS[algorithm])
    learned, lqr = (koopman_gym.evaluate(env_id, agent, progress=False) for agent in (model, "lqr"))
    cells = [algorithm, name, seed, f"{learned.gap:.1%}", learned.diverged.sum(), f"{lqr.gap:.1%}"]
    print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--algorithms", nargs="+", default=list(BUDGETS), choices=BUDGETS)
    parser.add_argument("--envs", nargs="+", default=ENVS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    given = parser.parse_args()
    print("| algorithm | id | seed | gap | diverged, of 100 | lqr's gap |\n" + "| --- " * 6 + "|")
    jobs = itertools.product(given.algorithms, given.envs, given.seeds)
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(row, *zip(*jobs, strict=True)))
