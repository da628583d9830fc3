"""What a network sees of the state, and how its outputs a become the input:

    u = holding_input - g K e + (1 - g) reach a,    g = 1 / (1 + e' P e / handover)^2

Close to the target the law is therefore LQR's, and as stable, whatever the network has learned.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import casadi
import numpy as np

from koopman_agents.arrays import Array
from koopman_agents.hjb.network import Network
from koopman_agents.working_range import working_limits
from koopman_gym import System, design
from koopman_gym.design import FeedbackLaw, traced

_LINEAR_AT_MOST = 0.1  # Of a typical episode's cost
_UNLIKE = 0.2  # In reaches: an input this far from LQR's
_RARELY = 0.02  # The share of such inputs that may lie in the region that counts as linear
_HANDOVER = 0.2  # Of that region's level
_WIDEST = 0.99  # The quantile of distances from the target that counts as a variable's range


class Blend:
    """`states` (k, n) and `inputs` (k, m) are typical of good episodes, which cost about `cost`.

    Where `still_to_pay` is under `linear_level`, those inputs are close to LQR's.
    """

    def __init__(self, system: System, states: Array, inputs: Array, cost: float) -> None:
        self.system, self.cost = system, cost
        self.gain, self.cost_to_go = design.local_regulator(system)
        ranges = np.quantile(np.abs(system.difference(states, system.target)), _WIDEST, axis=0)
        self.sizes = np.maximum(ranges, system.scales.states) / 2
        self.sizes[system.angle] = self.sizes[system.angle].clip(max=0.7)
        pushes = np.quantile(np.abs(inputs - system.holding_input), _WIDEST, axis=0)
        self.reach = np.where(pushes > 0, pushes, np.diff(working_limits(system))[:, 0] / 2)
        errors = system.difference(states, system.target)
        unlike = np.abs(inputs - system.holding_input + errors @ self.gain.T) > _UNLIKE * self.reach
        levels = self.still_to_pay(states[unlike.any(axis=1)])
        level = np.quantile(levels[levels > 0], _RARELY) if (levels > 0).any() else np.inf
        self.linear_level = min(float(level), _LINEAR_AT_MOST)
        with design.casadi_guard():
            x, a = casadi.SX.sym("x", system.n), casadi.SX.sym("a", system.m)
            seen = casadi.vertcat(*self._features(x.elements(), casadi))
            made = casadi.vertcat(*self._inputs(x.elements(), a.elements(), casadi))
            self.features = design.batched(casadi.Function("features", [x], [seen]))
            self.inputs = design.batched(casadi.Function("inputs", [x, a], [made]))

    def regulator_weights(self) -> Array:
        """From the features to the outputs that make the law LQR's."""
        slopes = -(self.gain * self.sizes).T / self.reach
        (features,) = self.features(self.system.target[None])
        return np.pad(slopes, ((0, features.size - len(slopes)), (0, 0)))

    def still_to_pay(self, states: Array) -> Array:
        """By LQR's cost-to-go, in typical costs."""
        errors = self.system.difference(states, self.system.target)
        return np.asarray(np.sum(errors @ self.cost_to_go * errors, axis=1) / self.cost)

    def law(self, network: Network) -> FeedbackLaw:
        def inputs(x: Any, table: Sequence[Any]) -> list[Any]:
            outputs = network.traced_outputs(self._features(x, traced), table)
            return self._inputs(x, outputs, traced)

        return FeedbackLaw.traced(self.system, inputs, network.table())

    def errors(self, x: Sequence[Any], functions: ModuleType) -> list[Any]:
        """From the target, the short way round. `functions` is casadi or traced."""
        errors = [
            value - target for value, target in zip(x, self.system.target.tolist(), strict=True)
        ]
        for i in np.flatnonzero(self.system.angle):
            errors[i] -= 2 * np.pi * functions.floor(errors[i] / (2 * np.pi) + 0.5)
        return errors

    def _features(self, x: Sequence[Any], functions: ModuleType) -> list[Any]:
        errors = self.errors(x, functions)
        scales = zip(errors, self.system.angle, (1 / self.sizes).tolist(), strict=True)
        features = [(functions.sin(e) if is_angle else e) * scale for e, is_angle, scale in scales]
        features += [1 - functions.cos(errors[i]) for i in np.flatnonzero(self.system.angle)]
        # A fall is caught in a thin slice of the states, which LQR's law and value can resolve.
        nearness = 1 / (1 + quadratic(self.cost_to_go / self.cost, errors))
        pushes = (_dot(row, errors) for row in self.gain / self.reach[:, None])
        return [
            *features,
            2 * nearness - 1,
            *(2 * nearness * functions.tanh(p / 2) for p in pushes),
        ]

    def _inputs(self, x: Sequence[Any], outputs: Sequence[Any], functions: ModuleType) -> list[Any]:
        errors, share = self.errors(x, functions), 0.0
        if self.system.rests:
            share = (
                1
                / (
                    1
                    + quadratic(
                        self.cost_to_go / (_HANDOVER * self.linear_level * self.cost), errors
                    )
                )
                ** 2
            )
        rows = zip(
            self.system.holding_input.tolist(), self.gain, self.reach.tolist(), outputs, strict=True
        )
        return [
            held - share * _dot(gain, errors) + (1 - share) * reach * output
            for held, gain, reach, output in rows
        ]


def quadratic(weight: Array, errors: Sequence[Any]) -> Any:
    upper = np.triu(weight) + np.triu(weight, 1)
    return sum(error * _dot(row, errors) for error, row in zip(errors, upper, strict=True))


def _dot(numbers: Array, values: Sequence[Any]) -> Any:
    return sum(number * value for number, value in zip(numbers.tolist(), values, strict=True))
