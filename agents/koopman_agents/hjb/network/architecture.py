"""The law around the network: its features of the state, and how its outputs a become the input.

    u = holding_input - g K e + (1 - g) input_scales a,    g = 1 / (1 + e' P e / level)^2

K and P are LQR's. Close to the target the gate g is 1, so there the law is LQR's, and as stable,
whatever the network has learned.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import casadi
import numpy as np

from koopman_agents.arrays import Array
from koopman_agents.hjb.network.mlp import MLP
from koopman_agents.working_range import working_limits
from koopman_gym import System, design
from koopman_gym.design import FeedbackLaw, traced

_RANGE_QUANTILE = 0.99  # Of the distances from the target, which counts as a variable's range
_LARGEST_ANGLE_SCALE = 0.7  # About the root mean square of a sine, which is an angle's feature
_NONLINEAR = 0.2  # In input scales: an input this far from LQR's
_NONLINEAR_SHARE = 0.02  # Of such inputs, which may lie in the region that counts as linear
_HIGHEST_LINEAR_LEVEL = 0.1  # In typical costs
_GATE_LEVEL = 0.2  # As a share of the linear region's level


class Architecture:
    """`states` (k, n) and `inputs` (k, m) are from good episodes, which cost about `typical_cost`.

    Where `lqr_value` is under `linear_level`, those inputs are close to LQR's.
    """

    def __init__(self, system: System, states: Array, inputs: Array, typical_cost: float) -> None:
        self.system, self.typical_cost = system, typical_cost
        self.gain, self.cost_to_go = design.local_regulator(system)
        errors, efforts = system.difference(states, system.target), inputs - system.holding_input

        scales = np.maximum(_range(errors), system.scales.states) / 2
        self.state_scales = np.where(system.angle, scales.clip(max=_LARGEST_ANGLE_SCALE), scales)
        used, available = _range(efforts), np.diff(working_limits(system))[:, 0] / 2
        self.input_scales = np.where(used > 0, used, available)

        is_nonlinear = np.abs(efforts + errors @ self.gain.T) > _NONLINEAR * self.input_scales
        levels = self.lqr_value(states[is_nonlinear.any(axis=1)])
        levels = levels[levels > 0]
        level = np.quantile(levels, _NONLINEAR_SHARE) if len(levels) else np.inf
        self.linear_level = min(float(level), _HIGHEST_LINEAR_LEVEL)

        with design.casadi_guard():
            x, a = casadi.SX.sym("x", system.n), casadi.SX.sym("a", system.m)
            features = casadi.vertcat(*self._features(x.elements(), casadi))
            u = casadi.vertcat(*self._inputs(x.elements(), a.elements(), casadi))
            self.features = design.batched(casadi.Function("features", [x], [features]))
            self.inputs = design.batched(casadi.Function("inputs", [x, a], [u]))

    def lqr_weights(self) -> Array:
        """From the features to the outputs that make the law LQR's."""
        weights = -(self.gain * self.state_scales).T / self.input_scales
        (features,) = self.features(self.system.target[None])
        return np.pad(weights, ((0, features.size - len(weights)), (0, 0)))

    def lqr_value(self, states: Array) -> Array:
        """LQR's cost-to-go, in typical costs."""
        errors = self.system.difference(states, self.system.target)
        return np.asarray(np.sum(errors @ self.cost_to_go * errors, axis=1) / self.typical_cost)

    def law(self, network: MLP) -> FeedbackLaw:
        def inputs(x: Any, table: Sequence[Any]) -> list[Any]:
            outputs = network.traced_outputs(self._features(x, traced), table)
            return self._inputs(x, outputs, traced)

        return FeedbackLaw.traced(self.system, inputs, network.table())

    def errors(self, x: Sequence[Any], functions: ModuleType) -> list[Any]:
        """From the target, the short way round. `functions` is casadi or traced."""
        targets = self.system.target.tolist()
        errors = [value - target for value, target in zip(x, targets, strict=True)]
        for i in np.flatnonzero(self.system.angle):
            errors[i] -= 2 * np.pi * functions.floor(errors[i] / (2 * np.pi) + 0.5)
        return errors

    def _features(self, x: Sequence[Any], functions: ModuleType) -> list[Any]:
        errors = self.errors(x, functions)
        scales = zip(errors, self.system.angle, (1 / self.state_scales).tolist(), strict=True)
        features = [(functions.sin(e) if is_angle else e) * scale for e, is_angle, scale in scales]
        features += [1 - functions.cos(errors[i]) for i in np.flatnonzero(self.system.angle)]
        # A fall is caught in a thin slice of the states, which LQR's law and value can resolve.
        nearness = 1 / (1 + quadratic(self.cost_to_go / self.typical_cost, errors))
        features.append(2 * nearness - 1)
        for gain in self.gain / self.input_scales[:, None]:
            feedback = _dot(gain, errors)
            features.append(2 * nearness * functions.tanh(feedback / 2))
        return features

    def _inputs(self, x: Sequence[Any], outputs: Sequence[Any], functions: ModuleType) -> list[Any]:
        errors, gate = self.errors(x, functions), 0.0
        if self.system.rests:
            level = _GATE_LEVEL * self.linear_level * self.typical_cost
            gate = 1 / (1 + quadratic(self.cost_to_go / level, errors)) ** 2
        holding, scales = self.system.holding_input.tolist(), self.input_scales.tolist()
        return [
            held - gate * _dot(gain, errors) + (1 - gate) * scale * output
            for held, gain, scale, output in zip(holding, self.gain, scales, outputs, strict=True)
        ]


def quadratic(weight: Array, errors: Sequence[Any]) -> Any:
    upper = np.triu(weight) + np.triu(weight, 1)
    return sum(error * _dot(row, errors) for error, row in zip(errors, upper, strict=True))


def _dot(numbers: Array, values: Sequence[Any]) -> Any:
    return sum(number * value for number, value in zip(numbers.tolist(), values, strict=True))


def _range(offsets: Array) -> Array:
    return np.asarray(np.quantile(np.abs(offsets), _RANGE_QUANTILE, axis=0))
