"""Overflow, division by zero, invalid operations and subnormal numbers, on every path."""

import math

import gymnasium as gym
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import expit

from koopman_gym import System, design
from koopman_gym.compiler import traced
from koopman_gym.compiler.python_code import float_function
from koopman_gym.simulation.compiled import CompiledRollout, CompiledStepper
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.simulation.stepper import Stepper

EDGES = [0, 5e-324, 1e-310, 1e-170, 0.1, 1, 2, 709.6, 710.2, 730, 800, 1e20, 1e99]
EDGES = np.array([sign * float(size) for size in EDGES for sign in (1, -1)])
POINTS = np.array([(a, b) for a in EDGES for b in EDGES])
UNARY = ["exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "atan", "abs"]
FORMS = {f"{name}({{}})": getattr(np, name) for name in UNARY} | {
    "({} + {})": np.add,
    "({} - {})": np.subtract,
    "({}*{})": np.multiply,
    "({}/{})": np.divide,
    "(1/{})": lambda a: 1 / a,
    "(0.3*{} - 0.3*{})": lambda a, b: 0.3 * a - 0.3 * b,
    "({}^1.5)": lambda a: a**1.5,
    "({}^-0.25)": lambda a: a**-0.25,
    "({}^{})": np.power,
    "min({}, {})": lambda a, b: np.minimum(a, b) + 0.0,
    "max({}, {})": lambda a, b: np.maximum(a, b) + 0.0,
    "atan2({}, {})": np.arctan2,
}


def random_expression(rng, depth, names):
    """Its text, and its values at POINTS by NumPy. No name comes twice, so none cancels."""
    if depth == 0:
        names.append(f"a{len(names)}")
        return names[-1], POINTS[:, (len(names) - 1) % 2]
    form = str(rng.choice(list(FORMS)))
    parts = [random_expression(rng, depth - 1, names) for _ in range(form.count("{}"))]
    with np.errstate(all="ignore"):
        return form.format(*(text for text, _ in parts)), FORMS[form](*(v for _, v in parts))


def plant(text, names, place, time="discrete", **more):
    """The first state takes the expression's arctangent, or else the cost does."""
    still = dict.fromkeys(names, "0") if time == "continuous" else {a: a for a in names}
    shown = f"atan({text})"
    return System(
        {"y": f"{shown} + u" if place == "equation" else "u", **still},
        terms={"term": {"error": shown}} if place == "term" else None,
        start={"y": 1, **dict.fromkeys(names, (0.3, 0.7))},
        target={"y": 0, **{a: 0.3 + 0.1 * i for i, a in enumerate(names)}},
        Q=[1] + [0] * len(names),
        limits={"u": 2},
        time=time,
        dt=1,
        steps=1,
        **{"bounds": {"y": 10, **dict.fromkeys(names, 1e100)}} | more,
    )


def is_well_posed(system, states):
    """Where a round-off in any argument changes the result by little, or not at all."""
    u = np.zeros(1)
    with np.errstate(all="ignore"):
        middle, *sides = (
            np.hstack([system.f(moved, u)[:, :1], system.term_errors(moved, u)])
            for moved in (states, states * (1 - 1e-14), states * (1 + 1e-14))
        )
    return np.isclose(sides, middle, rtol=1e-9, atol=1e-12, equal_nan=True).all(axis=(0, 2))
