"""Joins a System's equations to the kernel, and calls the result on arrays."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from typing import Any

import numpy as np

from koopman_gym.compiler.jit import compile_function, header
from koopman_gym.expressions import codegen
from koopman_gym.expressions.codegen import function_source, indented, numbered
from koopman_gym.expressions.functions import Expr
from koopman_gym.simulation import tableau
from koopman_gym.simulation.closed_form import closed_form_step
from koopman_gym.simulation.law import ConstantTable, FeedbackLaw
from koopman_gym.simulation.stepper import Stepper
from koopman_gym.simulation.taylor import series_step
from koopman_gym.systems.system import System
from koopman_gym.values import Array, Mask

LANES = 64
MAX_SUBSTEPS = 1024
UNRESOLVED = 1.0
CRASHED = 2.0  # Plus the side that was crossed; see `crashes`

_EQUATIONS_A_LOOP = 5  # numba's compile time grows faster than a function's length.
_STEP_SIGNATURE = "i8(f8[::1], f8[::1], f8[::1], f8[::1], b1[::1], f8, f8, f8[:, ::1], f8[::1])"
_ROLLOUT_SIGNATURE = "void(f8[::1], f8[:, ::1], i8, f8[::1], f8, f8, f8[:, ::1], f8[::1], f8[::1])"


class _Plant:
    """The source of a System's kernel, and the numbers that it is called with."""

    def __init__(self, system: System) -> None:
        table = ConstantTable()
        table.values += [*tableau.error_floors(system), *system.target, 0.0]
        settings: dict[str, object] = {"N": system.n, "M": system.m, "LANES": LANES}
        settings |= {"MAX_SUBSTEPS": MAX_SUBSTEPS, "CRASHED": CRASHED, "UNRESOLVED": UNRESOLVED}
        settings |= {name: getattr(tableau, name) for name in ("TOLERANCE", "STAGES", "ERROR")}
        self.source = "\n".join(
            [
                header(fused=True),
                *(f"{name} = {value!r}" for name, value in settings.items()),
                files(__package__).joinpath("kernel.py").read_text(encoding="utf-8"),
                *_block_function("rates", [*system.expressions, system.state_cost], system, table),
                *_block_function("effort", [system.input_cost], system, table),
                *_attempt_function(system, table),
            ]
        )
        boxes = np.vstack([system.bounds, system.limits])
        self.arguments = (system.dt, system.crash_cost, boxes, np.array(table.values, dtype=float))


class _Kernels:
    """A function without the Runge-Kutta fallback, and with it. Each compiles when first called:
    the fallback takes most of the time, and most runs never need it."""

    def __init__(self, system: System, source: str, name: str, signature: str) -> None:
        self._source, self._name, self._signature = source, name, signature
        self._compiled: dict[bool, Any] = {}
        self.quick_helps = bool(system.derived(closed_form_step) or series_step(system, repr))

    def get(self, refines: bool) -> Any:
        if refines not in self._compiled:
            source = f"{self._source}\nREFINES = {refines}\n"
            self._compiled[refines] = compile_function(source, self._name, self._signature)
        return self._compiled[refines]


class CompiledStepper:
    """Steps many environments at once. Get it with `system.derived(CompiledStepper)`."""

    def __init__(self, system: System) -> None:
        plant = system.derived(_Plant)
        self._system = system
        self._arguments = plant.arguments
        self._kernels = _Kernels(system, plant.source, "step_batch", _STEP_SIGNATURE)

    def step(self, states: Array, actions: Array) -> tuple[Array, Array, Mask]:
        """Next states (count, n), costs and crashes, from finite, writable float64 arrays."""
        return self._step(states, actions, not self._kernels.quick_helps)

    def _step(self, states: Array, actions: Array, refines: bool) -> tuple[Array, Array, Mask]:
        count = len(states)
        results, costs, crashed = np.empty(states.shape), np.empty(count), np.empty(count, bool)
        unresolved = self._kernels.get(refines)(
            states.ravel(), actions.ravel(), results.ravel(), costs, crashed, *self._arguments
        )
        if unresolved:
            hard = np.flatnonzero(np.isnan(costs))
            if refines or self._system.derived(closed_form_step):
                again = self._system.derived(Stepper).step_rows(states[hard], actions[hard])
            else:
                again = self._step(states[hard], actions[hard], True)
            results[hard], costs[hard], crashed[hard] = again
        return results, costs, crashed


class CompiledRollout:
    """Whole episodes under a feedback law, on all cores."""

    def __init__(self, system: System, law: FeedbackLaw) -> None:
        plant = system.derived(_Plant)
        loop = _lane_loop(law.body, numbered("x", system.n), numbered("u", system.m), 0)
        source = [
            plant.source,
            "@inner",
            *function_source("law(x, u, out, p)", [*law.setup, *loop]),
        ]
        self._kernels = _Kernels(system, "\n".join(source), "rollout", _ROLLOUT_SIGNATURE)
        table = np.array(law.table, dtype=np.float64)
        self._arguments = (system.steps, system.target.copy(), *plant.arguments, table)

    def run(self, starts: Array) -> Array:
        """A row (cost, status, steps, steps at a limit) for each start.

        An episode with status UNRESOLVED, or a NaN in its row, has to be run in plain Python.
        """
        if not self._kernels.quick_helps:
            return self._run(starts, True)
        totals = self._run(starts, False)
        if (hard := totals[:, 1] == UNRESOLVED).any():
            totals[hard] = self._run(starts[hard], True)
        return totals

    def _run(self, starts: Array, refines: bool) -> Array:
        kernel, totals = self._kernels.get(refines), np.empty((len(starts), 4))
        share = 16 * LANES

        def run_share(first: int) -> None:
            part = slice(first, first + share)
            kernel(starts[part].flatten(), totals[part], *self._arguments)

        with ThreadPoolExecutor(usable_cores()) as pool:
            list(pool.map(run_share, range(0, len(starts), share)))
        return totals


def usable_cores() -> int:
    """The cores that this process may use; OMP_NUM_THREADS lowers the number."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores or 1, int(wanted)) or 1 if wanted.isdecimal() else cores or 1


def _attempt_function(system: System, table: ConstantTable) -> list[str]:
    """Source of `attempt(x, u, out, p)`: the next state, the cost, and UNRESOLVED or 0."""
    n, known, variables = system.n, len(table.values), system.variable_names("x")
    if (formula := system.derived(closed_form_step)) is not None:
        status = _lane_loop([], [], ["0.0"], n + 1)
        return [
            *_block_function("formula", formula, system, table),
            "@inner",
            *function_source("attempt(x, u, out, p)", ["formula(x, u, out, p)", *status]),
        ]
    if (series := series_step(system, table.add)) is None:
        del table.values[known:]
        lines = _lane_loop([], [], [repr(UNRESOLVED)], n + 1)
    else:
        cost = codegen.assignments(["cost"], [system.input_cost], variables, table.add)
        outputs = [*numbered("y", n + 1), f"0.0 if accurate else {UNRESOLVED}"]
        lines = _lane_loop(cost + series, list(variables.values()), outputs, 0)
    return ["@inner", *function_source("attempt(x, u, out, p)", table.loads(known) + lines)]


def _block_function(
    name: str, expressions: Sequence[Expr], system: System, table: ConstantTable
) -> list[str]:
    """Source of `name(x, u, out, p)`, which fills a row of `out` with each expression."""
    variables = system.variable_names("x")
    lines: list[str] = []
    firsts = range(0, len(expressions), _EQUATIONS_A_LOOP)
    for first in firsts:
        part = expressions[first : first + _EQUATIONS_A_LOOP]
        used = set().union(*(expression.free_symbols for expression in part))
        known, outputs = len(table.values), numbered("y", len(part))
        body = codegen.assignments(outputs, part, variables, table.add)
        loop = _lane_loop(body, [v for s, v in variables.items() if s in used], outputs, first)
        signature = f"{name}{first if len(firsts) > 1 else ''}(x, u, out, p)"
        lines += ["@inner", *function_source(signature, table.loads(known) + loop)]
    if len(firsts) > 1:
        calls = [f"{name}{first}(x, u, out, p)" for first in firsts]
        lines += ["@inner", *function_source(f"{name}(x, u, out, p)", calls)]
    return lines


def _lane_loop(
    body: Sequence[str], inputs: Sequence[str], outputs: Sequence[str], first_row: int
) -> list[str]:
    loads = [f"{name} = {name[0]}[{int(name[1:]) * LANES} + i]" for name in inputs]
    stores = [f"out[{row * LANES} + i] = {name}" for row, name in enumerate(outputs, first_row)]
    # Unlike the built-ins, NumPy's minimum and maximum pass a NaN on.
    lines = [line.replace("min(", "minimum(").replace("max(", "maximum(") for line in body]
    return [f"for i in range({LANES}):", *indented([*loads, *lines, *stores])]
