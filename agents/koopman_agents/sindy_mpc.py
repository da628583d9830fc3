"""Model predictive control on sparse equations that it identifies itself (SINDy-MPC).

It explores, fits, and then takes turns: it follows its own controller with a little excitation, and
fits again. The last of its steps are not fitted. They test the model and the controller.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from koopman_agents.arrays import Array
from koopman_agents.experiments import DataAgent, Experiments, crash_doubt, misfit_doubt
from koopman_agents.identified_plant import identified_plant, trusted_box
from koopman_gym import Agent, DesignError, InputError, System, design, make_agent

_CONTROLLERS = ("nmpc", "koopman-hjb")
_EXPLORED, _TESTED = 0.4, 0.1  # Shares of the budget
_ROUNDS = 3  # Of following and fitting
_SMALL, _LARGE = 12, 20  # States and inputs. Past the one it has one round, past the other by LQR.
_PLAN_SIZE = 600_000  # Horizon x (states + inputs)^3
_SHORTEST_HORIZON = 10
# Planning is slow, so its steps times the states and inputs are limited. The others are explored.
_MOST_FOLLOWED, _MOST_TESTED = 9_000, 2_000
_INTERIM_ITERATIONS = 15  # In a step. The excitation spoils any finer plan.
_HARD_KICK = 0.05  # Of a state's scale
_TEST_EXCITATION = 0.2
_TRIALS = 20  # Episodes on the model, which show whether KOOC keeps within the limits


class SindyMPC(DataAgent):
    """It prints as its equations.

    Args:
        budget: The steps that it takes on the plant.
        noise: Added to what it records meanwhile, as a share of each state's standard deviation.
        controller: What it designs for the last model: `"nmpc"`, or `"koopman-hjb"`, whose law can
            be saved and exported. By default it is nmpc, unless a plant of one or two states is
            kicked hard. Where the model's subspace closes, either is KOOC.

    Attributes:
        model: As `identify` gives it, with its `held_out` error on the last steps.
        plant: The model with the task's cost, limits and starts: a System for any other agent.
        agent: The controller, designed for `plant`.
    """

    def __init__(
        self,
        env: object,
        *,
        budget: int = 2000,
        noise: float = 0.0,
        controller: str | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(env)
        self.check_options({"budget": budget, "noise": noise, "controller": controller})
        task, size = self.system, self.system.n + self.system.m
        self._experiments = trials = Experiments("sindy-mpc", env, task, budget, noise, seed)
        tested = min(int(_TESTED * budget), _MOST_TESTED // size)
        followed, rounds = int((1 - _EXPLORED) * budget) - tested, _ROUNDS if size <= _SMALL else 1
        if size <= _LARGE:
            followed = min(followed, _MOST_FOLLOWED // size)
        length = max(task.steps // 3, 20)
        trials.explore(budget - tested - followed)
        for left in range(rounds, 0, -1):
            steps = (trials.left - tested) // left
            trials.follow(self._interim_agent(), steps, min(length, steps // 4 + 1), self._box())
        learner = self._learner()
        self.plant = self._plant(learner)
        self.agent = _controller(self.plant, controller or _default_controller(self.plant))
        fresh = trials.follow(self.agent, tested, length, self._box(), _TEST_EXCITATION)
        if fresh.states:
            learner.test(trials.states, trials.inputs)
        self.model = learner.model
        self._act_as(self.agent)
        misfit = misfit_doubt(task, fresh, self._predicted)
        own = self.agent.details().get("warning")
        self._warn(crash_doubt(fresh.crashes), misfit, _idle_inputs(self.plant), own)

    @staticmethod
    def check_options(options: Mapping[str, Any]) -> None:
        DataAgent.check_options(options)
        if options.get("controller") is not None:
            design.check_choice(options["controller"], "controller", _CONTROLLERS)

    def details(self) -> dict[str, Any]:
        terms = sum(map(len, self.model.equations.values()))
        # The controller's own estimates of its gap are on the model, and would pass for true ones.
        own = {key: fact for key, fact in self.agent.details().items() if not key.endswith("_gap")}
        return own | super().details() | {"terms": terms}

    def __str__(self) -> str:
        return str(self.model) if self.agent.law is None else f"{self.model}\n{self.agent}"

    def _learner(self) -> Any:
        trials = self._experiments
        try:
            return design._SindyLearner(self.system, trials.states, trials.inputs)
        except InputError as error:
            raise DesignError(
                f"With a budget of {trials.budget:,} steps, the first {trials.steps:,} fit no "
                f"library. {error}"
            ) from None

    def _plant(self, learner: Any) -> System:
        try:
            return identified_plant(learner, self.system, self._experiments)
        except InputError as error:
            raise DesignError(
                f"The identified equations cannot hold the target. Try a larger budget. {error}"
            ) from None

    def _interim_agent(self) -> Agent | None:
        """None if the model so far gives no controller. Then the exploration goes on."""
        learner = self._learner()
        try:
            plant = self._plant(learner)
            if _idle_inputs(plant):
                return None
            if plant.n + plant.m > _LARGE:
                return _controller(plant, "lqr")
            return _controller(plant, "nmpc", max_iterations=_INTERIM_ITERATIONS)
        except DesignError:
            return None

    def _box(self) -> Array:
        return trusted_box(self.system, self._experiments)

    def _predicted(self, x: Array, u: Array) -> Array:
        return np.asarray(self.model.predict_batch(x[:, None], u[:, None])[:, 0])


def _idle_inputs(plant: System) -> str | None:
    used = set[Any]().union(*(equation.free_symbols for equation in plant.expressions))
    idle = [
        name for name, u in zip(plant.inputs, plant.input_symbols, strict=True) if u not in used
    ]
    return f"The data show no effect of {', '.join(idle)}. Try a larger budget." if idle else None


def _default_controller(plant: System) -> str:
    """nmpc plans as if no kick were to come. A table allows for them, and is small there."""
    is_kicked_hard = (plant.kicks > _HARD_KICK * plant.scales.states).any()
    return "koopman-hjb" if is_kicked_hard and plant.n <= 2 else "nmpc"


def _controller(plant: System, name: str, **options: Any) -> Agent:
    if (kooc := _kooc(plant)) is not None:
        return kooc
    if name == "nmpc":
        horizon = max(_PLAN_SIZE // (plant.n + plant.m) ** 3, _SHORTEST_HORIZON)
        options["horizon"] = min(horizon, plant.steps)
    agent: Agent = make_agent(name, plant, **options)
    return agent


def _kooc(plant: System) -> Agent | None:
    """None unless it is optimal for the model: the subspace closes, and no limit or bound binds."""
    try:
        if not design.lifted_model(plant.nominal).is_exact:
            return None
        agent = make_agent("kooc", plant.nominal)
    except DesignError:
        return None
    for start in plant.sample_starts(design.random_stream("sindy-mpc check"), _TRIALS):
        episode = design.simulate(plant.nominal, start, agent.law)
        if episode.diverged or (episode.inputs[:, :, None] == plant.limits).any():
            return None
    kooc: Agent = make_agent("kooc", plant) if plant.is_hidden else agent
    return kooc
