"""Joins a System's equations to the kernel, and calls the result on arrays."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files

import numpy as np

from koopman_gym.simulation import tableau
from koopman_gym.simulation.jit import compile_function
from koopman_gym.simulation.law import ConstantTable, FeedbackLaw
from koopman_gym.simulation.stepper import Stepper
from koopman_gym.systems import codegen
from koopman_gym.systems.codegen import function_source, indented, numbered
from koopman_gym.systems.functions import Expr
from koopman_gym.systems.system import System
from koopman_gym.systems.values import Array, Mask

LANES = 64
MAX_SUBSTEPS = 1024
CRASHED, UNRESOLVED = 1, 2

_EQUATIONS_A_LOOP = 5  # numba's compile time grows faster than a function's length.
_STEP_SIGNATURE = "i8(f8[::1], f8[::1], f8[::1], f8[::1], b1[::1], f8, f8, f8[:, ::1], f8[::1])"
_ROLLOUT_SIGNATURE = "void(f8[::1], f8[:, ::1], i8, f8[::1], f8, f8, f8[:, ::1], f8[::1], f8[::1])"
_HEADER = """
from math import acos, asin, atan, atan2, cos, cosh, exp, log, pow, sin, sinh, sqrt, tan, tanh
from numba import njit
from numpy import maximum, minimum

OPTIONS = dict(error_model="numpy", fastmath={"contract"}, no_cfunc_wrapper=True)
inner = njit(_nrt=False, no_cpython_wrapper=True, **OPTIONS)
outer = njit(nogil=True, **OPTIONS)
"""


class _Plant:
    """The source of a System's kernel, and the numbers that it is called with."""

    def __init__(self, system: System) -> None:
        table = ConstantTable()
        settings = {"N": system.n, "M": system.m, "DISCRETE": system.discrete, "LANES": LANES}
        settings |= {"MAX_SUBSTEPS": MAX_SUBSTEPS, "CRASHED": CRASHED, "UNRESOLVED": UNRESOLVED}
        settings |= {name: value for name, value in vars(tableau).items() if name.isupper()}
        self.source = "\n".join(
            [
                _HEADER,
                *(f"{name} = {value!r}" for name, value in settings.items()),
                files(__package__).joinpath("kernel.py").read_text(encoding="utf-8"),
                *_block_function("rates", [*system.expressions, system.state_cost], system, table),
                *_block_function("effort", [system.input_cost], system, table),
            ]
        )
        boxes = np.vstack([system.bounds, system.limits])
        self.arguments = (system.dt, system.crash_cost, boxes, np.array(table.values, dtype=float))


class CompiledStepper:
    """Steps many environments at once. Get it with `system.derived(CompiledStepper)`."""

    def __init__(self, system: System) -> None:
        plant = system.derived(_Plant)
        self._system = system
        self._arguments = plant.arguments
        self._kernel = compile_function(plant.source, "step_batch", _STEP_SIGNATURE)

    def step(self, states: Array, actions: Array) -> tuple[Array, Array, Mask]:
        """Next states (count, n), costs and crashes, from finite, writable float64 arrays."""
        count = len(states)
        results, costs, crashed = np.empty(states.shape), np.empty(count), np.empty(count, bool)
        if self._kernel(
            states.ravel(), actions.ravel(), results.ravel(), costs, crashed, *self._arguments
        ):
            hard = np.isnan(costs)
            step_rows = self._system.derived(Stepper).step_rows
            results[hard], costs[hard], crashed[hard] = step_rows(states[hard], actions[hard])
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
        self._kernel = compile_function("\n".join(source), "rollout", _ROLLOUT_SIGNATURE)
        table = np.array(law.table, dtype=np.float64)
        self._arguments = (system.steps, system.target.copy(), *plant.arguments, table)

    def run(self, starts: Array) -> Array:
        """A row (cost, status, steps, steps at a limit) for each start.

        An episode with status UNRESOLVED, or a NaN in its row, has to be run in plain Python.
        """
        totals = np.empty((len(starts), 4))
        share = 16 * LANES

        def run_share(first: int) -> None:
            part = slice(first, first + share)
            self._kernel(starts[part].flatten(), totals[part], *self._arguments)

        with ThreadPoolExecutor(usable_cores()) as pool:
            list(pool.map(run_share, range(0, len(starts), share)))
        return totals


def usable_cores() -> int:
    """The cores that this process may use; OMP_NUM_THREADS lowers the number."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores or 1, int(wanted)) or 1 if wanted.isdecimal() else cores or 1


def _block_function(
    name: str, expressions: Sequence[Expr], system: System, table: ConstantTable
) -> list[str]:
    """Source of `name(x, u, out, p)`, which fills a row of `out` with each expression."""
    names = numbered("x", system.n) + numbered("u", system.m)
    variables = dict(zip(system.state_symbols + system.input_symbols, names, strict=True))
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
