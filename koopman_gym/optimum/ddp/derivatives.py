"""A System's substep and its derivatives as machine code, for the optimiser's kernel."""

from typing import Any

import casadi
import numpy as np

from koopman_gym.compiler.from_casadi import program_of
from koopman_gym.compiler.llvm_code import Lanes
from koopman_gym.compiler.machine_code import NativeFunction
from koopman_gym.optimum.ddp.roots import ContinuedRoots
from koopman_gym.simulation.casadi_guard import casadi_guard
from koopman_gym.simulation.schemes import DORMAND_PRINCE, RODAS
from koopman_gym.simulation.substep import Substep, substep
from koopman_gym.simulation.symbolic import SymbolicModel
from koopman_gym.systems.system import System

_LANE_WIDTHS = (2, 4, 8, 16)
_MANY_COLUMNS_WIDTH = 8  # A large plant's values would not fit the registers in any more.


def column_lanes(system: System) -> Lanes:
    """A lane for each column of a derivative; the stride is their padded number."""
    columns = system.n + system.m
    width = next((width for width in _LANE_WIDTHS if width >= columns), _MANY_COLUMNS_WIDTH)
    return Lanes(("seeds", "tangents"), width, stride=-(-columns // width) * width)


class Derivatives:
    """`substep`, `tangents` and `curvature` are NativeFunctions."""

    def __init__(self, system: System, implicit: bool) -> None:
        with casadi_guard():
            model = system.derived(SymbolicModel)
            scheme = RODAS if implicit else DORMAND_PRINCE
            step = substep(system, system.derived(ContinuedRoots).f, scheme)
            self.residual_count = model.residuals.numel()
            self.substep = NativeFunction(program_of(step.function()))
            self.tangents = NativeFunction(
                program_of(_tangents(system, step)), column_lanes(system)
            )
            self.curvature = NativeFunction(program_of(_curvature(system)))


def _tangents(system: System, step: Substep) -> Any:
    """Carries one column of derivatives through a substep.

    The seeds are those of the state and the input, then a floor for the column's squared size.
    The tangents are those of the next state and the cost; then their squared relative error; then
    rows G with G'G the integral of the residuals' squared tangents, if those change linearly.
    """
    model = system.derived(SymbolicModel)
    variables = casadi.vertcat(step.x, step.u)
    seed, floor = casadi.SX.sym("seed", variables.numel()), casadi.SX.sym("floor")
    first = model.residuals
    last = first if system.discrete else casadi.substitute(first, step.x, step.reached)
    parts = [step.reached, step.cost, step.error, first, last]
    together = casadi.jtimes(casadi.cse(casadi.densify(casadi.vertcat(*parts))), variables, seed)
    offsets = np.cumsum([0, *(part.numel() for part in parts)]).tolist()
    reached, cost, error, first, last = casadi.vertsplit(together, offsets)

    per_scale = casadi.DM(1 / system.scales.states)
    squared_error = casadi.sumsqr(error * per_scale) / (casadi.sumsqr(reached * per_scale) + floor)
    root = 1.0 if system.discrete else casadi.sqrt(step.share * system.dt)
    rows = [(first + last) * (root / 2), (last - first) * (root / 12**0.5)]
    return casadi.Function(
        "tangents",
        [step.point, casadi.vertcat(seed, floor)],
        [step.result, casadi.densify(casadi.vertcat(reached, cost, squared_error, *rows))],
        ["point", "seeds"],
        ["result", "tangents"],
        {"cse": True},
    )


def _curvature(system: System) -> Any:
    """What Gauss-Newton leaves out of the Hamiltonian's Hessian, over one step.

    For a flow it is taken at one point of the step. That only bears on the speed of convergence.
    """
    model = system.derived(SymbolicModel)
    variables = casadi.vertcat(model.x, model.u)
    costate = casadi.SX.sym("costate", system.n)
    frozen = casadi.SX.sym("residuals", model.residuals.numel())
    hamiltonian = casadi.dot(costate, system.derived(ContinuedRoots).f)
    hamiltonian += 2 * casadi.dot(frozen, model.residuals)
    hessian = casadi.substitute(casadi.hessian(hamiltonian, variables)[0], frozen, model.residuals)
    return casadi.Function(
        "curvature",
        [casadi.vertcat(variables, costate)],
        [hessian * system.step_duration],
        ["point"],
        ["hessian"],
        {"cse": True},
    )
