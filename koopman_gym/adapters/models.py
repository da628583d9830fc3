"""Users' models as policies."""

from koopman_gym.errors import AgentError, InputError


def blame(name: str, error: Exception) -> AgentError:
    cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    if "Double" in cause and "Float" in cause:  # torch's names for the two precisions
        cause += ". Observations are float64: pass the module itself, or call .float() on them."
    return AgentError(f"Agent {name!r} failed. {cause}")
