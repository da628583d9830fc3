"""Export to python-control, which is imported late because it takes over a second."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from koopman_gym.expressions.codegen import ArrayFunction
from koopman_gym.systems.names import Names
from koopman_gym.values import Array, number

if TYPE_CHECKING:
    from koopman_gym.systems.system import System


def nonlinear_system(system: "System") -> Any:
    import control

    @functools.lru_cache(maxsize=16)
    def rates_for(values: tuple[float, ...]) -> ArrayFunction:
        return _rates(system, dict(zip(system.parameters, values, strict=True)))

    def update(t: float, x: Array, u: Array, params: Mapping[str, Any]) -> Array:
        values = tuple(number(params[name], name) for name in system.parameters)
        return rates_for(values)(np.concatenate([x, u], dtype=np.float64))

    return control.nlsys(
        update,
        None,
        params=dict(system.parameters),
        states=list(system.states),
        inputs=list(system.inputs),
        outputs=list(system.states),
        dt=system.dt if system.discrete else 0,
        name=_label(system.name),
    )


def _rates(system: "System", parameters: Mapping[str, float]) -> ArrayFunction:
    """The equations alone with other parameters, for which the target need be no equilibrium."""
    symbols = system.state_symbols + system.input_symbols
    names = Names(parameters, system.states + system.inputs, system.definitions)
    texts = system.equation_texts.items()
    return ArrayFunction([names.parse(text, state) for state, text in texts], symbols)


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
