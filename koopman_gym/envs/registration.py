"""The Gymnasium ids. Entry points are named, not imported, to keep `import koopman_gym` quick."""

import gymnasium

from koopman_gym.compiler import locks  # noqa: F401  # It must be ready before any thread works.
from koopman_gym.errors import InputError, brief
from koopman_gym.systems.catalogue import CATALOGUE

_VECTOR = "koopman_gym.envs.vector:KoopmanVectorEnv"
_TRAINING = "koopman_gym.envs.training:TrainingEnv"
_TRAINING_VECTOR = "koopman_gym.envs.training_vector:TrainingVectorEnv"


def register(env_id: str, system: object) -> None:
    """Make a System, or a system file, known to `gym.make` and `evaluate` as `env_id`."""
    from koopman_gym.systems.lookup import StoredSystem, load_system

    try:
        gymnasium.envs.registration.parse_env_id(env_id)
    except (gymnasium.error.Error, TypeError):
        raise InputError(f"{brief(env_id)} is not an id. Use one such as 'Lab/Tank-v0'.") from None
    plant, taken = load_system(system), gymnasium.registry.get(env_id)
    if taken is None:
        _register(env_id, StoredSystem.of(plant), plant.steps)
    elif getattr(taken.kwargs.get("source"), "system", None) != plant:
        raise InputError(f"{env_id} is already another environment. Give this one its own id.")


def register_catalogue() -> None:
    for name, entry in CATALOGUE.items():
        _register(f"KoopmanGym/{name}-v0", name, entry.steps)
        register_training(name, {"source": name})
    gymnasium.register(
        "KoopmanGym/Custom-v0", "koopman_gym.envs.env:KoopmanEnv", vector_entry_point=_VECTOR
    )
    register_training("Custom", {})


def _register(env_id: str, source: object, steps: int) -> None:
    gymnasium.register(
        env_id,
        entry_point="koopman_gym.envs.env:RegisteredEnv",
        vector_entry_point=_VECTOR,
        max_episode_steps=steps,
        kwargs={"source": source},
    )


def register_training(name: str, keywords: dict[str, object]) -> None:
    """A training environment ends its own episodes, so it gets no TimeLimit."""
    gymnasium.register(
        f"KoopmanGymRL/{name}-v0", _TRAINING, vector_entry_point=_TRAINING_VECTOR, kwargs=keywords
    )
