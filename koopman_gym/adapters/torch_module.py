"""A bare torch module as a function of arrays. torch is imported only by those who have one."""

from typing import Any

import numpy as np

from koopman_gym.adapters.nested import mapped, stacked
from koopman_gym.errors import InputError, brief
from koopman_gym.systems.environments import is_a


def is_module(agent: object) -> bool:
    return is_a(agent, "torch", "Module")


def untracked(action: Any) -> Any:
    """A tensor as an array, wherever it lives and whatever gradient it has; else the same."""
    if not is_a(action, "torch", "Tensor"):
        return action
    tensor = action.detach().cpu()
    return (tensor.double() if tensor.is_floating_point() else tensor).numpy()


class ModuleFunction:
    """Calls the module in its own precision and in evaluation mode, and leaves it as it was."""

    def __init__(self, module: Any, batched: bool) -> None:
        self._module, self._batched = module, batched
        tensors = (*module.parameters(), *module.buffers())
        self._example = next((tensor for tensor in tensors if tensor.is_floating_point()), None)
        self._needs_batch = False

    def __call__(self, observation: Any) -> Any:
        if self._batched:
            return self._forward(observation)
        if not self._needs_batch:
            try:
                return self._forward(observation)
            except (RuntimeError, ValueError, IndexError):  # As BatchNorm and Flatten do
                self._needs_batch = True
        return self._forward(stacked([observation]))[0]

    def _forward(self, observation: Any) -> Any:
        import torch

        training = [part for part in self._module.modules() if part.training]
        try:
            for part in training:
                part.training = False
            with torch.no_grad():
                action = self._module(mapped(self._tensor, observation))
        finally:
            for part in training:
                part.training = True
        if not isinstance(action, torch.Tensor):
            raise InputError(
                f"The module must return one tensor, the action; got {brief(action)}. Pass the "
                "part of it that does, or a function that picks the action."
            )
        return untracked(action)

    def _tensor(self, array: Any) -> Any:
        import torch

        tensor = torch.tensor(np.asarray(array))
        return tensor.float() if self._example is None else tensor.to(self._example)
