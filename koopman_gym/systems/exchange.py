"""Export to python-control, which is imported late because it takes over a second."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from koopman_gym.systems.equations import Equations
from koopman_gym.values import Array, number


def nonlinear_system(equations: Equations, dt: float, name: str) -> Any:
    import control

    @functools.lru_cache(maxsize=16)
    def equations_for(values: tuple[float, ...]) -> Equations:
        return equations.with_parameters(dict(zip(equations.parameters, values, strict=True)))

    def update(t: float, x: Array, u: Array, params: Mapping[str, Any]) -> Array:
        values = tuple(number(params[key], key) for key in equations.parameters)
        return equations_for(values).evaluate(np.concatenate([x, u], dtype=np.float64))

    return control.nlsys(
        update,
        None,
        params=dict(equations.parameters),
        states=list(equations.states),
        inputs=list(equations.inputs),
        outputs=list(equations.states),
        dt=dt if equations.discrete else 0,
        name=_label(name),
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
