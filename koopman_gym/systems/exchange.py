"""Export to python-control, which is imported late because it takes over a second."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from koopman_gym.values import Array

if TYPE_CHECKING:
    from koopman_gym.systems.system import System


def nonlinear_system(system: "System") -> Any:
    import control

    return control.nlsys(
        lambda t, x, u, params: system.f(x, u),
        None,
        states=list(system.states),
        inputs=list(system.inputs),
        outputs=list(system.states),
        dt=system.dt if system.discrete else 0,
        name=_label(system.name),
    )


def state_space(
    A: Array, B: Array, observables: Sequence[str], inputs: Sequence[str], outputs: int, dt: float
) -> Any:
    """The first `outputs` observables are the outputs. `dt` is 0 for a flow."""
    import control

    names = [_label(name) for name in observables]
    C, D = np.eye(outputs, len(A)), np.zeros((outputs, len(inputs)))
    return control.ss(
        A, B, C, D, dt, states=names, inputs=[_label(u) for u in inputs], outputs=names[:outputs]
    )


def _label(name: str) -> str:
    return name.replace(".", "_")  # python-control reads a dot as system.signal.
