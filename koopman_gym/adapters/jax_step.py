"""An episode's Programs as JAX functions of one episode, in the precision that JAX is set to."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from koopman_gym.compiler import traced
from koopman_gym.compiler.program import Program
from koopman_gym.compiler.python_code import ON_ARRAYS, array_function
from koopman_gym.errors import InputError
from koopman_gym.simulation import adaptive
from koopman_gym.simulation.closed_form import closed_form_step
from koopman_gym.simulation.crashes import NO_CRASH
from koopman_gym.simulation.episode import EpisodePrograms
from koopman_gym.simulation.narrow_features import NarrowFeatures
from koopman_gym.simulation.root_edges import RootEdges
from koopman_gym.simulation.schemes import DORMAND_PRINCE, RODAS
from koopman_gym.simulation.step_size import accept_or_reject
from koopman_gym.simulation.substep import parts_of_substep
from koopman_gym.simulation.symbolic import SymbolicModel
from koopman_gym.systems.informed import informed_system
from koopman_gym.systems.system import System

Function = Callable[..., Any]

_USE_FLOAT64 = 'Call jax.config.update("jax_enable_x64", True) first.'
_FLOAT32_TOLERANCE = 1e-6  # Of a substep. Its error cannot be estimated much more closely.
_FLOAT32_SCALES = 1e9  # Beyond this or its inverse, products of a few such numbers overflow.
_FLOAT32_STEPS = 1e-4  # In scales: how far apart its numbers may be at the target
_LONG_PROGRAM = 3000  # Operations. JAX needs minutes to compile a few times as many.
_OWN_NAMES = {"min": jnp.minimum, "max": jnp.maximum, "wrap": ON_ARRAYS["wrap"]}
_FUNCTIONS = {name: _OWN_NAMES.get(name) or getattr(jnp, name) for name in ON_ARRAYS}


def jax_function(program: Program) -> Function:
    """It takes and gives one array for each of the Program's arguments and results."""
    function = array_function(program, _FUNCTIONS)

    def on_arrays(*arguments: Any) -> list[Any]:
        return [jnp.array(entries, dtype=float) for entries in function(*arguments)]

    return on_arrays


def check_plant(system: System) -> None:
    if informed_system(system).derived(RootEdges).conditions() and not system.discrete:
        warnings.warn(
            f"In JAX, a step of {system.name} that reaches the edge of a root's domain is a crash, "
            "where the Gymnasium environment may go on. Write such a root as sqrt(max(h, 0)).",
            RuntimeWarning,
            stacklevel=4,
        )
    if _is_float64():
        return
    scales, limits = system.scales, np.finfo(np.float32)
    sizes = np.array([*scales.states, *scales.inputs, math.sqrt(scales.cost)])
    is_in_range = np.abs(np.log(sizes)).max() < math.log(_FLOAT32_SCALES)
    centres = np.append(system.target / scales.states, system.holding_input / scales.inputs)
    is_resolved = np.abs(centres).max() * limits.eps < _FLOAT32_STEPS
    if not (is_in_range and is_resolved and system.crash_cost < float(limits.max)):
        raise InputError(f"{system.name}'s units do not fit JAX's float32. {_USE_FLOAT64}")


def step_function(system: System) -> Function:
    """(state, action, drawn, clock, random) -> next state, cost, and whether it crashed."""
    programs, moving = system.derived(EpisodePrograms), informed_system(system)
    is_short = system.discrete or len(programs.step.operations) < _LONG_PROGRAM
    if is_short and moving.derived(closed_form_step) is not None:
        whole = jax_function(programs.step)

        def step(
            state: Any, action: Any, drawn: Any, clock: Any, random: Any, for_slopes: bool
        ) -> Any:
            reached, _, cost, ending, *_ = whole(state, clock, action, drawn, random)
            return jnp.concatenate([reached, cost, ending])
    else:
        # The Taylor series is left out: under `vmap`, every row would pay for both methods.
        integrate, conclude = _integrator(system), jax_function(programs.conclusion)

        def step(
            state: Any, action: Any, drawn: Any, clock: Any, random: Any, for_slopes: bool
        ) -> Any:
            low, high = system.limits.T
            held = jnp.where(action < low, low, jnp.where(action > high, high, action))
            reached = integrate(state, jnp.concatenate([held, drawn]), for_slopes)
            return jnp.concatenate(conclude(state, clock.at[0].add(1), reached, random))

    differentiable = _by_forward_mode(step, system.n, system.m)

    def checked(state: Any, action: Any, drawn: Any, clock: Any, random: Any) -> Any:
        results = differentiable(jnp.concatenate([state, action, drawn]), clock, random)
        cost = jnp.where(jnp.isfinite(action).all(), results[-2], jnp.nan)
        return results[:-2], cost, results[-1] != NO_CRASH

    return checked


def _by_forward_mode(step: Function, n: int, m: int) -> Function:
    """JAX cannot reverse a loop of unknown length, but it can transpose a Jacobian. And going
    forwards, the NaN of a branch that is not taken stays out of the derivative."""

    def on_point(point: Any, clock: Any, random: Any, for_slopes: bool = False) -> Any:
        return step(point[:n], point[n : n + m], point[n + m :], clock, random, for_slopes)

    function = jax.custom_jvp(lambda point, clock, random: on_point(point, clock, random))

    def with_tangent(given: Any, tangents: Any) -> Any:
        results, slopes = function(*given), jax.jacfwd(on_point)(*given, True)
        # A crash has a fixed cost, and ends the episode.
        return results, jnp.where(results[-1] == NO_CRASH, slopes, 0.0) @ tangents[0]

    function.defjvp(with_tangent)
    return function


def _integrator(system: System) -> Function:
    """(state, input and draws, for_slopes) -> the state that is reached, and then the cost."""
    trial, far = _trial(system), adaptive.escape_box(system)
    # A state may rest while a fast mode is there to be excited. Substeps that are sized for that
    # state alone would then give a wrong derivative.
    substeps = informed_system(system).derived(SymbolicModel).substeps()
    longest_for_slopes = 1 / min(substeps, adaptive.EXPLICIT_TRIALS)

    def integrate(state: Any, held: Any, for_slopes: bool) -> Any:
        def goes_on(progress: Any) -> Any:
            reached, _, left, count = progress
            is_near = ((reached[:-1] > far[:, 0]) & (reached[:-1] < far[:, 1])).all()
            return (left[0] > 0) & is_near & (count < adaptive.MAX_TRIALS)

        def try_substep(progress: Any) -> Any:
            reached, share, left, count = progress
            if for_slopes:
                share = left / jnp.ceil(left / jnp.minimum(share, longest_for_slopes) - 1e-3)
            reached, share, left = trial(held, reached, share, left)
            return reached, *jax.lax.stop_gradient((share, left)), count + 1

        first = (jnp.append(state, 0.0), jnp.ones(1), jnp.ones(1), 0)
        reached, _, left, _ = jax.lax.while_loop(goes_on, try_substep, first)
        return jnp.where(left[0] <= 0, reached, jnp.nan)

    return integrate


def _trial(system: System) -> Function:
    """One substep, as `adaptive.trial_program` takes it."""
    tolerance = adaptive.TOLERANCE if _is_float64() else _FLOAT32_TOLERANCE
    program, moving = adaptive.trial_program(system, tolerance), informed_system(system)
    is_plain = not moving.derived(NarrowFeatures).features
    is_explicit = adaptive.first_scheme(moving) is not RODAS
    if is_plain and is_explicit and len(program.operations) > _LONG_PROGRAM:
        return _trial_by_stages(system, tolerance)
    whole = jax_function(program)
    return lambda *given: whole(*given, jnp.zeros(1))[:3]


def _trial_by_stages(system: System, tolerance: float) -> Function:
    """The same by a loop over the stages, so that the equations are compiled only once."""
    moving, scheme, n, m = informed_system(system), DORMAND_PRINCE, system.n, system.m
    rates, sizes = map(jax_function, parts_of_substep(moving))
    rule = jax_function(traced.trace(lambda given: {"next": accept_or_reject(*given)}, given=3))
    count = len(scheme.error)
    rows = [(), *scheme.stages, scheme.result, scheme.error]
    *stages, result, error = (np.pad(row, (0, count - len(row))) for row in rows)

    def trial(held: Any, reached: Any, share: Any, left: Any) -> Any:
        u, h = held[:m], share[0] * system.dt
        start = jnp.concatenate([reached[:n], held[m:], jnp.zeros(1)])

        def add_slope(stage: Any, slopes: Any) -> Any:
            y = start + h * jnp.array(stages)[stage] @ slopes
            return slopes.at[stage].set(rates(y[:-1], u)[0])

        slopes = jax.lax.fori_loop(0, count, add_slope, jnp.zeros((count, len(start))))
        end = start + h * result @ slopes
        relative = h * error @ slopes / sizes(start[:-1], u, end)[0] / tolerance
        ((accepted, share, left),) = rule(jnp.array([relative @ relative, share[0], left[0]]))
        moved = jnp.append(end[:n], reached[n] + end[-1])
        return jnp.where(accepted, moved, reached), share[None], left[None]

    return trial


def _is_float64() -> bool:
    return bool(jnp.result_type(float) == np.float64)
