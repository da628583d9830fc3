"""KOOC from experiments alone: explore, identify, close the subspace, design the gain."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np

from koopman_agents import caveats
from koopman_agents.arrays import Array, Mask
from koopman_agents.exploration import Experiment, PriorKnowledge, explore
from koopman_agents.linear_feedback import LinearFeedback
from koopman_agents.options import check_whole_numbers
from koopman_agents.plain_env import plain_env
from koopman_gym import DesignError, InputError, LiftObservation, System, design, identify

_TRUNCATED = "The input multiplies states, and without those products no gain is stabilising."


class DataKOOC(LinearFeedback):
    """Options: `budget`, the steps to explore for; `noise`, added to what it measures meanwhile, as
    a share of each state's standard deviation. Attributes: `model`, `steps_used`."""

    interacts = True

    def __init__(
        self, env: object, *, budget: int = 2000, noise: float = 0.0, seed: int = 0
    ) -> None:
        super().__init__(env)
        known = self.system
        prior = _prior_knowledge(known)
        plant = env if isinstance(env, gymnasium.Env) else plain_env(known)
        is_state = known.readings == known.states and plant.observation_space.shape == (known.n,)
        if known.m == 0 or not is_state:
            raise DesignError("kooc-data needs an input, and observations that are the state.")
        self.check_options({"budget": budget, "noise": noise})
        rng = design.random_stream("kooc-data exploration", seed)
        self._experiment = explore(plant, prior, budget, rng)
        self.steps_used = self._experiment.steps
        self.model = _identify(self._experiment, prior, noise, rng)
        self._design(prior)
        self.caveats += (*caveats.linearised_terms(known), *caveats.target_at_rest(known))

    @staticmethod
    def check_options(options: Mapping[str, Any]) -> None:
        check_whole_numbers(options, budget=(50, 10_000_000))
        if design.check_number(options.get("noise", 0), "noise") < 0:
            raise InputError(f"noise must be 0 or more, got {options['noise']}.")

    def details(self) -> dict[str, Any]:
        facts = {"samples": self.steps_used, "crashes_while_exploring": self._experiment.crashes}
        return super().details() | facts

    def _design(self, prior: PriorKnowledge) -> None:
        subspace = self.model.subspace
        assert subspace is not None
        if not subspace.converged:
            raise DesignError(f"{subspace} KOOC needs one that does. Try koopman-hjb, nmpc or lqr.")
        lift = LiftObservation(plain_env(self.system), subspace.observables).observation
        n = len(prior.states)
        centre = lift(prior.target)
        names = [name for name in subspace.observables if name != "1"]  # The constant comes last.
        size = len(names)
        scales = _observed_scales(self._experiment, lambda x: (lift(x) - centre)[:, :size], prior)
        # The holding input is the one that best cancels the model's drift at the target.
        motion = subspace.K @ centre
        if prior.discrete:
            motion -= centre
        drift = motion[:n] / scales.states[:n]
        input_effects = subspace.B[:n] * scales.inputs / scales.states[:n, None]
        holding_input = np.linalg.lstsq(input_effects, -drift)[0] * scales.inputs
        problem = design.LinearQuadratic.on_state(
            subspace.K[:size, :size], subspace.B[:size], prior.Q, prior.R, prior.discrete
        )
        problem = replace(problem, S=np.pad(prior.S, ((0, size - n), (0, 0))))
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


def _prior_knowledge(system: System) -> PriorKnowledge:
    cost = design.linearise(system).without_constant()  # Its A and B stay unseen.
    return PriorKnowledge(
        dt=system.dt,
        Q=cost.Q,
        R=cost.R,
        S=cost.S,
        target=system.target,
        angle=system.angle,
        discrete=system.discrete,
        states=system.states,
        inputs=system.inputs,
    )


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
    experiment: Experiment, centred: Callable[[Array], Array], prior: PriorKnowledge
) -> design.Scales:
    """The observables' sizes in the experiment, and the inputs that cost as much as its states."""
    sizes = np.abs(centred(np.vstack(experiment.states))).max(axis=0)
    sizes[sizes == 0] = 1  # It never moved, so any size will do.
    state_cost = prior.Q.diagonal() @ sizes[: len(prior.Q)] ** 2
    cost = state_cost or prior.R.diagonal() @ np.vstack(experiment.inputs).var(axis=0)
    return design.Scales(sizes, np.sqrt(cost / prior.R.diagonal()), float(cost))


def _identify(
    experiment: Experiment, prior: PriorKnowledge, noise: float, rng: np.random.Generator
) -> Any:
    spread = noise * np.vstack(experiment.states).std(axis=0)
    states = [x + spread * rng.standard_normal(x.shape) for x in experiment.states]
    names: dict[str, Any] = {"state_names": prior.states, "input_names": prior.inputs}
    try:
        return identify(
            states, experiment.inputs, prior.dt, "sindy", discrete=prior.discrete, **names
        )
    except InputError as error:
        raise DesignError(f"The experiments give no model. {error}") from None
