"""What the trajectory optimiser is given, and what it gives. k is a number of steps."""

from dataclasses import dataclass

import numpy as np

from koopman_gym.optimum.ddp.layout import Pieces
from koopman_gym.values import Array


@dataclass(frozen=True)
class Accuracy:
    """How closely to solve. Nothing here has units.

    Attributes:
        negligible_tail: The regulator takes over once what is left is this share of the cost.
        margin, slack: A plan aims this far inside the bounds, and may end up this far outside.
        iterations: The most for one level of the penalties on bounds and defects.
        trials: The most substeps to try within one step.
    """

    step_tolerance: float
    cost_tolerance: float
    negligible_tail: float
    margin: float
    slack: float
    iterations: int
    trials: int


@dataclass(frozen=True, eq=False)
class Guess:
    """The opening of a policy, which the regulator ends: u = inputs + gains (x - states).

    Shapes are (k + 1, n), (k, m) and (k, m, n).

    With a `defect_penalty`, which is that of the first round, it need not obey the equations. It
    then either `is_path`, and passes through its `states`, or its defects take it to the target
    over `approach_steps` after the opening.

    `pieces` are candidates for a stretch of the inputs. The one with the cheapest rollout is taken.
    """

    states: Array
    inputs: Array
    gains: Array
    defect_penalty: float = 0.0
    approach_steps: int = 0
    is_path: bool = False
    pieces: Pieces | None = None

    @classmethod
    def path(cls, states: Array, inputs: Array, defect_penalty: float) -> "Guess":
        gains = np.zeros((*inputs.shape, states.shape[1]))
        return cls(states, inputs, gains, defect_penalty, is_path=True)


@dataclass(frozen=True, eq=False)
class Plan:
    """A locally optimal policy up to where the state settles, with the shapes of a Guess.

    Attributes:
        remaining: What the optimiser still expected to gain when it stopped, as a share of `cost`.
        feasible: It obeys the equations and stays inside the bounds.
        multipliers, penalty: Of the bounds, where the optimiser left off, so that it can go on.
        rigidity: Likewise the defect penalty, under the name that users' programs have.
    """

    states: Array
    inputs: Array
    gains: Array
    cost: float
    remaining: float
    feasible: bool
    multipliers: Array
    penalty: float
    rigidity: float

    def after_one_step(self) -> "Plan":
        """The rest of the plan. Its cost is still that of the whole, and so an upper bound."""
        return Plan(
            self.states[1:],
            self.inputs[1:],
            self.gains[1:],
            self.cost,
            self.remaining,
            self.feasible,
            self.multipliers[1:],
            self.penalty,
            self.rigidity,
        )
