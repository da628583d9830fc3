"""KOOC from experiments alone: explore, identify, close the subspace, design the gain."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from koopman_agents.arrays import Array, Mask
from koopman_agents.experiments import (
    DataAgent,
    Experiments,
    crash_doubt,
    misfit_doubt,
    runaway_box,
)
from koopman_agents.linear_feedback import LinearFeedback
from koopman_agents.plain_env import plain_env
from koopman_gym import DesignError, InputError, LiftObservation, System, design, identify
from koopman_gym.design import _caveats as caveats

_TESTED = 0.1  # The share of the budget that tests the model under its own law
_TRUNCATED = "The input multiplies states, and without those products no gain is stabilising."


class DataKOOC(DataAgent, LinearFeedback):
    """Options: `budget`, the steps that it takes on the plant; `noise`, added to what it measures
    meanwhile, as a share of each state's standard deviation. Attributes: `model`, `steps_used`."""

    def __init__(
        self, env: object, *, budget: int = 2000, noise: float = 0.0, seed: int = 0
    ) -> None:
        super().__init__(env)
        task = self.system
        self.check_options({"budget": budget, "noise": noise})
        self._experiments = trials = Experiments("kooc-data", env, task, budget, noise, seed)
        trials.explore(budget - int(_TESTED * budget))
        self.model = _identify(task, trials)
        predict = self._design()
        self.caveats += (*caveats.linearised_terms(task), *caveats.target_at_rest(task))
        fresh = trials.follow(self, trials.left, trials.left // 4 + 1, runaway_box(task, trials))
        self._warn(crash_doubt(fresh.crashes), misfit_doubt(task, fresh, predict))

    def _design(self) -> Callable[[Array, Array], Array]:
        """Sets the law, and gives the lifted model's prediction of the next states."""
        task, subspace = self.system, self.model.subspace
        cost = design.linearise(task).without_constant()  # Its A and B stay unseen.
        assert subspace is not None
        if not subspace.converged:
            raise DesignError(f"{subspace} KOOC needs one that does. Try koopman-hjb, nmpc or lqr.")
        lift = LiftObservation(plain_env(self.system), subspace.observables).observation
        n, centre = task.n, lift(task.target)
        names = [name for name in subspace.observables if name != "1"]  # The constant comes last.
        size = len(names)
        scales = _observed_scales(self._experiments, lambda x: (lift(x) - centre)[:, :size], cost)
        # The holding input is the one that best cancels the model's drift at the target.
        motion = subspace.K @ centre
        if task.discrete:
            motion -= centre
        drift = motion[:n] / scales.states[:n]
        input_effects = subspace.B[:n] * scales.inputs / scales.states[:n, None]
        holding_input = np.linalg.lstsq(input_effects, -drift)[0] * scales.inputs
        problem = design.LinearQuadratic.on_state(
            subspace.K[:size, :size], subspace.B[:size], cost.Q, cost.R, task.discrete
        )
        problem = replace(problem, S=np.pad(cost.S, ((0, size - n), (0, 0))))
        # An input that multiplies states reaches more than the linear part shows.
        if subspace.input_is_linear:
            if size < len(centre):  # Noise, for one, makes a square grow even at the target.
                problem = _with_drift(problem, (motion + subspace.B @ holding_input)[:size])
            problem = replace(problem, references=_unreached(problem))
        try:
            gain = self._optimal_gain(problem, scales, names, continuous=False)
        except DesignError as error:
            reason = error if subspace.input_is_linear else _TRUNCATED
            raise DesignError(
                f"LQR on the identified model fails. {reason} Try koopman-hjb."
            ) from None
        self.set_gain(gain, names, holding_input)
        sampled = problem.sampled(task.dt)

        def predict(x: Array, u: Array) -> Array:
            z = np.column_stack([(lift(x) - centre)[:, :size], np.ones(len(x))])
            moved = z[:, : len(sampled.A)] @ sampled.A.T + (u - holding_input) @ sampled.B.T
            return np.asarray(task.target + moved[:, :n])

        return predict


def _with_drift(problem: design.LinearQuadratic, drift: Array) -> design.LinearQuadratic:
    """With the constant 1 as a last observable, which adds `drift` to the others' motion."""
    A = np.pad(problem.A, (0, 1))
    A[:, -1] = [*drift, problem.discrete]
    B, S = (np.pad(matrix, ((0, 1), (0, 0))) for matrix in (problem.B, problem.S))
    return replace(problem, A=A, B=B, Q=np.pad(problem.Q, (0, 1)), S=S, has_constant=True)


def _unreached(problem: design.LinearQuadratic) -> Mask:
    """The observables to which no chain of the identified terms leads from an input."""
    reached = problem.B.any(axis=1)
    for _ in problem.A:
        reached = reached | problem.A[:, reached].any(axis=1)
    return np.asarray(~reached)


def _observed_scales(
    experiment: Experiments, centred: Callable[[Array], Array], weights: design.LinearQuadratic
) -> design.Scales:
    """The observables' sizes in the experiment, and the inputs that cost as much as its states."""
    sizes = np.abs(centred(np.vstack(experiment.states))).max(axis=0)
    sizes[sizes == 0] = 1  # It never moved, so any size will do.
    state_cost = weights.Q.diagonal() @ sizes[: len(weights.Q)] ** 2
    cost = state_cost or weights.R.diagonal() @ np.vstack(experiment.inputs).var(axis=0)
    return design.Scales(sizes, np.sqrt(cost / weights.R.diagonal()), float(cost))


def _identify(task: System, trials: Experiments) -> Any:
    names: dict[str, Any] = {"state_names": task.states, "input_names": task.inputs}
    try:
        return identify(
            trials.states, trials.inputs, task.dt, "sindy", discrete=task.discrete, **names
        )
    except InputError as error:
        raise DesignError(f"The experiments give no model. {error}") from None
