"""How a single environment learns the `max_episode_steps` of `gym.make`.

`gym.make` keeps that argument to itself: it leaves it out of the keywords and of the spec that it
gives the environment, and only wraps a TimeLimit around it (Gymnasium 1.1 to 1.4). A wrapper of
ours outside that one cannot be registered either, as `gym.make_vec` then refuses the id. Yet the
environment has to know in two cases: to put the terminal cost on the last step, and to go on past
a length of its own, which Custom and the training ids have since it depends on their keywords.
So, as `gym.make` assigns the spec, the argument is read from its frame.
"""

import warnings
from types import FrameType

from gymnasium.envs.registration import make


def requested_steps(caller: FrameType, env: object) -> int | None:
    """The limit that `caller`, if it is `gym.make`, will put right around `env`. -1 means none."""
    if caller.f_code is not make.__code__ or caller.f_locals["env"] is not env:
        return None
    given, spec = caller.f_locals["max_episode_steps"], caller.f_locals["env_spec"]
    steps: int | None = spec.max_episode_steps if given is None else given
    return steps


def warn_if_overruled(keyword: str, given: object, max_episode_steps: int | None) -> None:
    """`max_episode_steps`, which a spec may bring along, wins over our own keywords."""
    if given is not None and given != max_episode_steps:
        warnings.warn(
            f"max_episode_steps={max_episode_steps or -1} sets the length of an episode, so "
            f"{keyword}={given} has no effect. Give max_episode_steps alone.",
            stacklevel=2,
        )
