"""What an agent's author may use beside `koopman_gym` itself.

Shapes are for n states, m inputs and p observables. Whatever is slow to load (CasADi, numba,
python-control) loads when it is first needed.
"""

import hashlib
import importlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from koopman_gym import errors, streams, values
from koopman_gym.agent import caveats
from koopman_gym.agent.interface import FeedbackAgent
from koopman_gym.agent.linear import LinearAgent
from koopman_gym.compiler import traced
from koopman_gym.expressions.functions import Expr
from koopman_gym.koopman.closure import closure_under_noise, find_closure
from koopman_gym.koopman.gain import optimal_gain
from koopman_gym.koopman.linear_quadratic import LinearQuadratic, is_exact, lifted
from koopman_gym.koopman.model import KoopmanModel
from koopman_gym.koopman.sizes import lifted_scales
from koopman_gym.simulation import kicks, trajectory
from koopman_gym.simulation.casadi_guard import casadi_guard
from koopman_gym.simulation.crashes import NO_CRASH
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.simulation.policy import ByStep, Policy
from koopman_gym.simulation.stepper import Stepper
from koopman_gym.simulation.trajectory import Trajectory
from koopman_gym.systems.scales import Scales
from koopman_gym.systems.system import System, usual_inputs
from koopman_gym.values import Array

if TYPE_CHECKING:
    from koopman_gym.identification.sindy_learner import SindyLearner
    from koopman_gym.learning.agent import LearningAgent
    from koopman_gym.optimum.ddp.plan import Plan
    from koopman_gym.optimum.planner import Planner
    from koopman_gym.optimum.real_time import RealTimeControl
    from koopman_gym.simulation.batched import BatchedFunction

    _SindyLearner = SindyLearner

__all__ = [
    "FeedbackAgent",
    "FeedbackLaw",
    "LearningAgent",
    "LinearAgent",
    "LinearQuadratic",
    "Plan",
    "Planner",
    "Scales",
    "Trajectory",
    "batched",
    "batched_step",
    "casadi_guard",
    "casadi_step",
    "check_choice",
    "check_number",
    "check_whole_number",
    "gap",
    "gaps",
    "input_range",
    "lifted_model",
    "linearise",
    "local_regulator",
    "lqr_gain",
    "random_stream",
    "simulate",
    "simulate_all",
    "step",
    "traced",
]

_caveats = caveats

_LOADED_ON_USE = {
    "LearningAgent": "koopman_gym.learning.agent",
    "Plan": "koopman_gym.optimum.ddp.plan",
    "Planner": "koopman_gym.optimum.planner",
    "_SindyLearner": "koopman_gym.identification.sindy_learner",
}

if not TYPE_CHECKING:  # Type checkers would take any misspelt name for a valid one.

    def __getattr__(name: str) -> Any:
        if name not in _LOADED_ON_USE:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(_LOADED_ON_USE[name]), name.lstrip("_"))


def __dir__() -> list[str]:
    return list(__all__)


@dataclass(frozen=True, eq=False)
class _LiftedModel:
    koopman: KoopmanModel
    observables: Mapping[str, Expr]
    problem: LinearQuadratic
    is_exact: bool
    scales: Scales


class _StepResult(NamedTuple):
    state: Array
    cost: float
    crashed: bool


class _Episodes(NamedTuple):
    costs: Array
    diverged: values.Mask


def linearise(system: System) -> LinearQuadratic:
    """The plant's linearisation at the target, with its cost. `.sampled(dt)` holds the input.

    Unless `system.rests`, its state ends with the constant 1, and a gain has a column for that.
    """
    from koopman_gym.simulation.symbolic import linearised

    return linearised(system)


def lifted_model(system: System) -> _LiftedModel:
    """The plant on a Koopman-invariant subspace that holds the state, or else a DesignError.

    The result has:
        koopman: The model as `analyze` gives it, with K, B, N, `lift` and `input_kind`.
        observables: Its observables other than the constant, as SymPy expressions by name.
        problem: The LinearQuadratic on those. Like `linearise`, it may have a constant too.
        is_exact: Whether that is the plant's own problem, but for limits and bounds.
        scales: Their Scales.

    Under noise the subspace is invariant under the kicks too, and `problem.kicks` is set. If only
    the motion between kicks closes, that is the model, and it is not exact.
    """
    closure, kicked = system.derived(find_closure), system.derived(closure_under_noise).model
    model = kicked or closure.model
    if model is None:
        raise errors.DesignError(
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
    return _LiftedModel(model, observables, problem, model is kicked and is_exact(model), scales)


def lqr_gain(
    problem: LinearQuadratic, scales: Scales, names: Iterable[str], dt: float | None
) -> Array:
    """The stabilising gain K (m, p), for an input held for `dt`; None means continuous feedback.

    References are fed forward. Where there is no such gain, a DesignError says why, and calls the
    observables by their `names`.
    """
    return optimal_gain(problem, scales, tuple(names), dt)


def local_regulator(system: System) -> tuple[Array, Array]:
    """The gain K (m, n) and cost-to-go P (n, n) of LQR on the linearisation, over one episode.

    They exist even where the target cannot be stabilised, so they suit a fallback or a terminal
    cost.
    """
    from koopman_gym.simulation import symbolic

    gain, cost_to_go = system.derived(symbolic.local_regulator)
    return gain.copy(), cost_to_go.copy()


def step(system: System, x: ArrayLike, u: ArrayLike) -> _StepResult:
    """One step exactly as the environment takes it: the next `state`, its `cost`, and `crashed`.

    It is without the kick. An episode's last step also costs `system.terminal_costs(state)`.
    """
    state = _floats(x, system.states, "x")
    action = _floats(u, system.inputs, "u")
    reached, cost, crashed = system.derived(Stepper).step(state, action)
    return _StepResult(np.array(reached), cost, crashed)


def batched_step(system: System, hold: int = 1) -> Callable[[Array, Array], tuple[Array, Array]]:
    """A function from states (k, n) and inputs (k, m) to next states (k, n) and costs (k,).

    It is for design: quick, but less accurate than `step`. Give it inputs within the limits; a next
    state may be outside the bounds, or NaN. A flow's input is held for `hold` steps. One row of
    inputs serves for all states.
    """
    from koopman_gym.simulation.fixed_step import ArrayStepper

    hold = values.whole_number(hold, "hold")
    if system.discrete and hold > 1:
        raise errors.InputError("hold is for flows. For a map, call the step several times.")
    return ArrayStepper(system, hold).step


def casadi_step(system: System, substeps: int | None = None) -> Any:
    """A CasADi Function from `x` and `u` to the `next` state and the step's `cost`.

    It knows no limits or bounds, and lets angles run on past pi. A flow takes `substeps` classical
    Runge-Kutta steps; by default, enough for the fastest motion in the box of starts.
    """
    from koopman_gym.simulation.fixed_step import symbolic_step

    count = None if substeps is None else values.whole_number(substeps, "substeps")
    return symbolic_step(system, count)


def batched(function: Any) -> "BatchedFunction":
    """A CasADi Function as machine code, for arrays (k, size) with a row for each of k cases.

    A call returns a list of such arrays. `pull_back(arguments, slopes)` takes a number's slopes
    along the results, and gives its slopes along the arguments.
    """
    from koopman_gym.simulation.batched import BatchedFunction

    return BatchedFunction(function)


def simulate(
    system: System,
    start: ArrayLike,
    policy: Policy | Callable[[Sequence[float]], Sequence[float]],
) -> Trajectory:
    """One episode exactly as the environment runs it. A function gets each observation as a tuple.

    The start decides any noise and draws, so policies that are tried from it get the same ones.
    """
    state = system.wrapped(values.vector(start, system.states, "start"))
    if isinstance(policy, FeedbackLaw):
        policy.check_fits(system)
    driven = ByStep(lambda _, x: policy(x)) if callable(policy) else policy
    return trajectory.simulate(system, state, driven, _key_from(state))


def simulate_all(system: System, starts: ArrayLike, law: FeedbackLaw) -> _Episodes:
    """`simulate` from each of the starts (k, n), compiled: the `costs`, and which `diverged`.

    Laws that differ only in their `table` or first `memory` share that code.
    """
    from koopman_gym.simulation.rollout import roll_out  # numba is slow to import.

    starts = system.check_starts(starts)
    keys = _keys_from(starts) if system.is_random else None
    outcomes = roll_out(system, law, starts, keys, is_one_of_many=True).outcomes
    return _Episodes(outcomes["cost"], outcomes["ending"] != NO_CRASH)


def gap(system: System, starts: ArrayLike, costs: ArrayLike) -> float:
    """The gap of episodes with these `costs` (k,) to the optimum from their `starts` (k, n).

    Starts with no optimum are left out, and the gap is NaN if that leaves none. Under noise or
    draws the costs must be those of `simulate`.
    """
    from koopman_gym.evaluation import statistics

    return statistics.gap(*_with_optimum(system, starts, costs))


def gaps(system: System, starts: ArrayLike, costs: ArrayLike) -> Array:
    """Likewise each episode's gap (k,), which is NaN where there is no optimum."""
    from koopman_gym.evaluation import statistics

    return np.asarray(statistics.ratio_gap(*_with_optimum(system, starts, costs)))


def input_range(system: System, reach: ArrayLike | None = None) -> Array:
    """The input limits (m, 2), drawn in to within `reach` (m,) of the holding input.

    A limit may be huge, so this is the range to search or sample. By default the reach is ten
    times the input that costs as much as the farthest start.
    """
    if reach is None:
        return usual_inputs(system)
    return usual_inputs(system, values.vector(reach, system.inputs, "reach"))


def random_stream(name: str, seed: int = 0) -> np.random.Generator:
    """Random numbers that are independent of other names' and of the starts that are scored."""
    return streams.generator(name, values.whole_number(seed, "seed", 0))


def check_number(value: object, label: str) -> float:
    """An option as a finite float, or an InputError that calls it `label`."""
    return values.number(value, label)


def check_whole_number(value: object, label: str, least: int = 1, most: int | None = None) -> int:
    """An option as an int from `least` to `most`, or an InputError that calls it `label`."""
    return values.whole_number(value, label, least, most)


def check_choice(value: object, label: str, choices: Iterable[str]) -> str:
    """An option that is one of `choices`, or an InputError that offers the nearest."""
    names = list(choices)
    if not isinstance(value, str) or value not in names:
        raise errors.InputError(errors.unknown(label, value, names))
    return value


def _real_time_control(system: System, *arguments: Any) -> "RealTimeControl":
    """nmpc's policy. It shares its loop and its optimiser with the oracle."""
    from koopman_gym.optimum.real_time import RealTimeControl

    return RealTimeControl(system, *arguments)


def _through_estimator(design: Callable[[System], Any], system: System, adapt: bool) -> Any:
    """The agent that `design` gives for the state and the parameters, on their estimate."""
    from koopman_gym.agent.estimating import through_estimator

    return through_estimator(design, system, takes_parameters=True, adapt=adapt)


def _with_optimum(system: System, starts: ArrayLike, costs: ArrayLike) -> tuple[Array, Array]:
    from koopman_gym.reference.scored import keyed_optimum

    starts, costs = system.check_starts(starts), values.real_array(costs, "costs")
    if costs.shape != (len(starts),):
        raise errors.InputError(
            f"costs must have shape ({len(starts)},), one for each start; got {costs.shape}."
        )
    optimum = keyed_optimum(system, starts, _keys_from(starts), progress=False)
    # Where an episode beats a numerical optimum, that episode is the best one known.
    return costs, optimum.costs if optimum.is_causal else np.minimum(costs, optimum.costs)


def _key_from(start: Array) -> int:
    return kicks.key_of(int.from_bytes(hashlib.sha256(start.tobytes()).digest()))


def _keys_from(starts: Array) -> kicks.Keys:
    return np.array([_key_from(start) for start in starts], dtype=np.uint64)


def _floats(value: ArrayLike, names: tuple[str, ...], label: str) -> tuple[float, ...]:
    return tuple(values.vector(value, names, label).tolist())
