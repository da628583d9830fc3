"""The Gymnasium ids. Entry points are named, not imported, to keep `import koopman_gym` quick."""

import gymnasium

from koopman_gym.systems.catalogue import CATALOGUE


def register_catalogue() -> None:
    for name, entry in CATALOGUE.items():
        gymnasium.register(
            f"KoopmanGym/{name}-v0",
            entry_point="koopman_gym.envs.env:RegisteredEnv",
            vector_entry_point="koopman_gym.envs.vector:KoopmanVectorEnv",
            max_episode_steps=entry.steps,
            kwargs={"source": name},
        )
