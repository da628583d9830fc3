"""The optimiser's compiled kernel, with the arrays that it works in."""

import functools
from typing import Any

import numpy as np

from koopman_gym.compiler.jit import compile_for, header, module_text, traced_source
from koopman_gym.optimum.ddp import layout
from koopman_gym.optimum.ddp.derivatives import Derivatives, column_lanes
from koopman_gym.optimum.ddp.regulator import Regulator
from koopman_gym.optimum.ddp.roots import ContinuedRoots
from koopman_gym.simulation import step_size
from koopman_gym.systems.system import System, usual_inputs
from koopman_gym.values import Array

_SMALL_COLUMN = 0.1  # In scales. A derivative that has decayed below this needs no more digits.
_LEAST_DEFECT_COST = 0.01  # Of a typical step's cost, for a defect of one scale
_LEAST_DEFECT_SHARE = 1e-5  # Of the dearest state's
_REFERENCE_WEIGHT = 1e6  # It tells the backward pass that references have no defects.


class Workspace:
    """Fill in `request` and `policy`, call `run`, and read `report` and `policy`."""

    def __init__(
        self, system: System, regulator: Regulator, derivatives: Derivatives, stop: Any
    ) -> None:
        requests, reports = np.zeros(1, layout.REQUEST), np.zeros(1, layout.REPORT)
        self.request, self.report = requests[0], reports[0]
        self.request["midpoint"] = 0.0 if system.discrete else 0.5
        for name in ("substep", "tangents", "curvature"):
            self.request[name] = getattr(derivatives, name).address
        self._derivatives = derivatives  # Keeps the machine code alive.
        self.problem = _problem(system, regulator, stop)
        self.policy, self.trial, *rest = _arrays(
            system, len(regulator.gains), derivatives.residual_count
        )
        self.pieces = layout.Pieces(
            levels=np.zeros((layout.MOST_CANDIDATES, layout.PIECES, system.m)),
            switches=np.zeros((layout.MOST_CANDIDATES, layout.PIECES + 1), dtype=np.int64),
        )
        arguments = (requests, reports, self.problem, self.pieces, self.policy, self.trial, *rest)
        self.run = functools.partial(_kernel(system, arguments).unchecked, *arguments)


def _problem(system: System, regulator: Regulator, stop: Any) -> layout.ControlProblem:
    scales = system.scales
    bounds = system.derived(ContinuedRoots).bounds
    nearer_bound = np.abs(bounds - system.target[:, None]).min(axis=1)
    # A defect is weighted by what it is worth to the regulator, but none is nearly free.
    per_scale = regulator.costs[0].diagonal() * scales.states**2
    least = max(_LEAST_DEFECT_COST * scales.cost, _LEAST_DEFECT_SHARE * per_scale.max())
    factors = np.where(system.references, _REFERENCE_WEIGHT, 1.0)
    return layout.ControlProblem(
        target=system.target.copy(),
        is_angle=system.angle.copy(),
        has_defects=~system.references,
        holding_input=system.holding_input.copy(),
        limits=system.limits.copy(),
        bounds=bounds.copy(),
        bound_weights=np.maximum(nearer_bound, scales.states) ** -2.0,
        defect_weights=factors * np.maximum(per_scale, least) / scales.states**2,
        damping_weights=np.diff(usual_inputs(system))[:, 0] ** -2.0,
        settled=regulator.settled,
        regulator_gains=regulator.gains,
        regulator_costs=regulator.costs,
        step_weights=system._step_weights(len(regulator.costs)),
        stop=stop,
    )


def _arrays(system: System, steps: int, residuals: int) -> tuple[Any, ...]:
    n, m, width = system.n, system.m, column_lanes(system).stride or 1

    def zeros(*shape: int) -> Array:
        return np.zeros(shape)

    seeds = np.eye(n + m + 1, width)
    seeds[-1] = 1
    seeds[-1, : n + m] = (
        _SMALL_COLUMN / np.append(system.scales.states, system.scales.inputs)
    ) ** 2
    return (
        layout.AffinePolicy(
            states=zeros(steps + 1, n),
            inputs=zeros(steps, m),
            gains=zeros(steps, m, n),
            corrections=zeros(steps, m),
            defects=zeros(steps, n),
            shifts=zeros(steps, n),
            drift_gains=zeros(steps, n, n),
            multipliers=zeros(steps + 1, n),
            margins=zeros(steps + 1, n),
        ),
        layout.Rollout(
            states=zeros(steps + 1, n),
            inputs=zeros(steps, m),
            defects=zeros(steps, n),
            screened=zeros(steps, m),
            point=zeros(n + m + 1),
            result=zeros(n + 2),
        ),
        layout.StepDerivatives(
            slopes=zeros(steps, n + 1, width),
            hessians=zeros(steps, width, width),
            seeds=seeds,
            tangents=zeros(n + 2 + 2 * residuals, width),
        ),
        layout.QuadraticModel(
            value_gradient=zeros(n),
            value_hessian=zeros(n, n),
            q_gradient=zeros(width),
            q_hessian=zeros(width, width),
            product=zeros(n, width),
            curvature_point=zeros(2 * n + m),
            curvature=zeros(n + m, n + m),
        ),
        layout.Box(
            change=zeros(m),
            direction=zeros(n + m),
            room=zeros(m, 2),
            free=np.zeros(n + m, bool),
            factor=zeros(n + m, n + m),
        ),
    )


def _kernel(system: System, arguments: tuple[Any, ...]) -> Any:
    lanes = column_lanes(system)
    return compile_for(_source(system.n, system.m, lanes.stride, lanes.width), "improve", arguments)


@functools.cache
def _source(n: int, m: int, width: int, lanes: int) -> str:
    return "\n".join(
        [
            header(fused=True),
            f"N, M, W, LANES = {n}, {m}, {width}, {lanes}",
            traced_source(step_size, "accept_or_reject", "even_share"),
            *(
                module_text("koopman_gym.optimum.ddp", part)
                for part in ("kernel_forward", "kernel_backward", "kernel")
            ),
        ]
    )
