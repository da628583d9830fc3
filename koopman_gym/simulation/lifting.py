"""A System on its Koopman-invariant subspace, as a design takes it."""

from collections.abc import Mapping
from dataclasses import dataclass

from koopman_gym.errors import DesignError
from koopman_gym.expressions.functions import Expr
from koopman_gym.koopman.closure import closure_under_noise, find_closure
from koopman_gym.koopman.linear_quadratic import LinearQuadratic, is_exact, lifted
from koopman_gym.koopman.model import KoopmanModel
from koopman_gym.koopman.sizes import lifted_scales
from koopman_gym.systems.scales import Scales
from koopman_gym.systems.system import System


@dataclass(frozen=True, eq=False)
class LiftedSystem:
    """See `design.lifted_model`."""

    koopman: KoopmanModel
    observables: Mapping[str, Expr]
    problem: LinearQuadratic
    is_exact: bool
    scales: Scales


def lift_system(system: System) -> LiftedSystem:
    closure, kicked = system.derived(find_closure), system.derived(closure_under_noise).model
    model = kicked or closure.model
    if model is None:
        raise DesignError(
            "The design needs a Koopman-invariant subspace that holds the state, and none was "
            f"found up to size {closure.size}."
        )
    term_slopes = None
    if model.term_weights is None:
        from koopman_gym.simulation.symbolic import SymbolicModel

        term_slopes = system.derived(SymbolicModel).term_slopes()
    problem = lifted(model, term_slopes)
    size = problem.observable_count
    observables = dict(zip(model.observables[:size], model.expressions[:size], strict=True))
    scales = lifted_scales(system, model.lift, size)
    return LiftedSystem(model, observables, problem, model is kicked and is_exact(model), scales)
