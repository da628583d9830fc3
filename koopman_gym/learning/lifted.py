"""`lifted_agent`: a controller from anyone's Koopman model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from koopman_gym.adapters.wrappers.stack import is_training
from koopman_gym.agent import caveats
from koopman_gym.agent.interface import Agent
from koopman_gym.errors import DesignError
from koopman_gym.koopman.linear_quadratic import LinearQuadratic
from koopman_gym.learning.lifted_model import CentredModel
from koopman_gym.learning.lifted_mpc import LiftedMPC
from koopman_gym.systems.lookup import system_of
from koopman_gym.systems.system import System
from koopman_gym.values import Array, whole_number

MAX_VARIABLES = 400  # Of a QP, whose work grows as their cube

_DEFAULT_HORIZON = 20
_NOTABLE_DRIFT = 0.1  # Of a typical step
_RICCATI_STEPS = 2000
_TAKES_OFF = 5.0  # Times the least growth of the cost-to-go in a step
_SHIFTED = (
    "The model does not rest at the target under the holding input, and was shifted so that it "
    "does. Fit it on states and inputs in the plant's units, with a constant in z."
)


def lifted_agent(
    env: object,
    lift: Callable[[Array], Any],
    A: ArrayLike,
    B: ArrayLike,
    N: ArrayLike | None = None,
    C: ArrayLike | None = None,
    horizon: int | None = None,
) -> Agent:
    """A controller for the model z+ = A z + B u + sum of u[j] N[j] z, with z = lift(x) and x = C z.

    It is LQR on z where there is neither `N` nor a `horizon`, and else MPC within the input limits.
    Of the environment it takes the cost, with its target and holding input, and those limits.

    Args:
        lift: From one state (n,) to z (p,). It may be a torch module. Angles are within pi of the
            target.
        A, B, N: (p, p), (p, m) and (m, p, p), over one step and in the plant's units. For an
            offset, put a constant 1 in z.
        C: (n, p). By default z begins with the state.
        horizon: In steps; 20 by default with `N`.
    """
    system = system_of(env)
    if system.m == 0 or system.sensors.shown != list(range(system.n)):
        raise DesignError("lifted_agent needs an input, and observations that are the state.")
    longest = max(MAX_VARIABLES // system.m, 1)
    if horizon is not None:
        horizon = whole_number(horizon, "horizon", most=longest)
    elif N is not None:
        horizon = min(_DEFAULT_HORIZON, longest)
    agent = LiftedAgent(CentredModel.of(system, lift, A, B, N, C), horizon)
    agent._agent_from_training_id = is_training(env)
    return agent


class LiftedAgent(Agent):
    """Attributes: `horizon`, which is None for LQR, and `failed_solves`."""

    def __init__(self, model: CentredModel, horizon: int | None) -> None:
        super().__init__(model.system)
        self._model, self.horizon = model, horizon
        self.caveats = _caveats(model)
        self._mpc = None if horizon is None else LiftedMPC(model, horizon, _terminal_cost(model))
        self.set_policy(self._mpc or _Regulator.of(model))

    @property
    def failed_solves(self) -> int:
        return self._mpc.failures if self._mpc else 0

    def details(self) -> dict[str, Any]:
        facts = {"observables": len(self._model.A)}
        planning = {"horizon": self.horizon, "failed_solves": self.failed_solves}
        return facts | planning if self._mpc else facts


class _Regulator(NamedTuple):
    model: CentredModel
    gain: Array

    @classmethod
    def of(cls, model: CentredModel) -> "_Regulator":
        suffices = None if model.is_invariant else model.is_held_by
        return cls(model, _regulator(model.problem, model.system, suffices)[0])

    def first_memory(self) -> None:
        return None

    def step(self, memory: None, x: Array) -> tuple[None, Array]:
        return memory, self.model.inputs(-self.gain @ self.model.observe(x))


def _regulator(
    problem: LinearQuadratic, system: System, suffices: Callable[[Array], bool] | None = None
) -> tuple[Array, Array]:
    """LQR's gain and cost-to-go over an episode.

    A rough model has stray modes, such as the square of an unstable state, which touch the cost
    only through errors of the fit. Given time they outgrow all else, and a gain that fights them
    ruins the plant. So the recursion stops where it had settled before they came through, if the
    gain from there `suffices`.
    """
    least, size = np.inf, 0.0
    with np.errstate(all="ignore"):
        for step in problem.riccati_recursion(min(system.steps, _RICCATI_STEPS)):
            change, size = 1 - size / np.trace(step[1]), np.trace(step[1])
            if suffices is None or change < least or least == np.inf:
                (K, P), least = step, change
            elif not change <= _TAKES_OFF * least:
                if suffices(K):
                    break
                (K, P), least = step, change
    if not (np.isfinite(K).all() and np.isfinite(P).all()):
        raise DesignError(
            "The Riccati recursion overflows: the model has a mode that grows fast, and that no "
            "input reaches. Fit it again, or give a short horizon."
        )
    return K, P


def _terminal_cost(model: CentredModel) -> Array:
    """LQR's. Unless a linear step is invariant, its other observables say little of the far
    future, so it is that of the state alone."""
    if model.is_invariant:
        return _regulator(model.problem, model.system)[1]
    return model.C.T @ _regulator(model.local_problem, model.system)[1] @ model.C


def _caveats(model: CentredModel) -> tuple[str, ...]:
    system = model.system
    return (
        *[_SHIFTED] * (model.drift > _NOTABLE_DRIFT),
        *caveats.linearised_terms(system),
        *caveats.target_at_rest(system),
        *caveats.ignored_terminal_cost(system, "it does not count the steps"),
    )
