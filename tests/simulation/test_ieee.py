"""Overflow, division by zero, invalid operations and subnormal numbers, on every path."""

import contextlib
import ctypes
import math

import gymnasium as gym
import numpy as np
import pytest

from koopman_gym import InputError, System, design
from koopman_gym.compiler import traced
from koopman_gym.compiler.machine_code import NativeFunction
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


def random_plant(seed, place, time):
    """A System in which one step takes y from 0 to the arctangent of an expression, or costs its
    square; the states to step from; and that arctangent by NumPy, as it was written."""
    rng = np.random.default_rng(seed)
    while True:
        names = []
        text, values = random_expression(rng, 2, names)
        still = {name: name if time == "discrete" else "0" for name in names}
        with contextlib.suppress(InputError):  # It may be undefined at the target.
            system = System(
                {"y": f"atan({text}) + u" if place == "equation" else "u", **still},
                terms={"term": {"error": f"atan({text})"}} if place == "term" else None,
                start={"y": 1, **dict.fromkeys(names, (0.3, 0.7))},
                target={"y": 0, **{name: 0.3 + 0.1 * i for i, name in enumerate(names)}},
                bounds={"y": 10, **dict.fromkeys(names, 1e100)},
                Q=[1] + [0] * len(names),
                limits={"u": 2},
                time=time,
                dt=1,
                steps=1,
            )
            columns = [POINTS[:, i % 2] for i in range(len(names))]
            return system, np.column_stack([0 * columns[0] + 0.0, *columns]), np.arctan(values)


def assert_same(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("place", ["equation", "term"])
@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_every_path_gives_the_same_numbers(time, place, seed):
    system, x, by_numpy = random_plant([seed, len(place), len(time)], place, time)
    u = np.zeros((len(x), 1))
    shown = (system.f(x, u) if place == "equation" else system.term_errors(x, u))[:, 0]
    # An equation is tidied as it is read, which may move an overflow: 1/(1/x) is x.
    assert np.isclose(shown, by_numpy, equal_nan=True).mean() > 0.8
    if time == "continuous":  # A round-off past a root's edge counts as on it.
        kept = ~((x < 0) & (x > -1e-9)).any(axis=1) & (np.arange(len(x)) % 5 == 0)
        x, u, shown = x[kept], u[kept], shown[kept]
    expected, is_nan = (shown if place == "equation" else shown**2), np.isnan(shown)

    def check(reached, costs, crashed):
        np.testing.assert_array_equal(crashed, is_nan)
        assert_same((reached[:, 0] if place == "equation" else costs)[~is_nan], expected[~is_nan])
        assert (costs[is_nan] == system.crash_cost).all()

    single = Stepper(system).step_rows(x, u)
    check(*single)
    check(*system.derived(CompiledStepper).step(x, u))
    costs = CompiledRollout(system, FeedbackLaw.traced(system, lambda *_: 0.0)).run(x)["cost"]
    is_done = ~np.isnan(costs)  # The rest are left to the single path.
    assert_same(costs[is_done], single[1][is_done])
    assert is_done[~is_nan].mean() > 0.5
    if time == "discrete":
        reached, costs = design.batched_step(system)(x, u)
        assert_same(reached[:, 0] if place == "equation" else costs, expected)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_a_law_means_the_same_in_python_and_in_machine_code(seed):
    system, x, _ = random_plant(seed, "equation", "discrete")
    expression = system.expressions[0] - system.input_symbols[0]
    law, expected = FeedbackLaw.from_expressions(system, [expression]), system.f(x, [0])[:, 0]
    assert_same([law.function(row)[0] for row in x.tolist()], expected)
    follower = system.replace(Q=0, R=1, terms={"input": {"error": "u + 2"}})
    costs = CompiledRollout(follower, law).run(x)["cost"]
    is_done = ~np.isnan(costs)
    inputs = expected[is_done]
    assert_same(costs[is_done], (inputs - system.holding_input) ** 2 + (inputs + 2) ** 2)
    assert is_done[~np.isnan(expected)].mean() > 0.5


@pytest.mark.parametrize("name", UNARY)
def test_each_function_at_the_ends_of_the_floats(name):
    x = np.append(EDGES, [1.7e308, -1.7e308, np.inf, -np.inf, np.nan])
    x = x[~(np.abs(x) > 1e15)] if name in ("sin", "cos", "tan") else x
    program = traced.trace(lambda x: {"y": [traced.FUNCTIONS[name](x[0])]}, x=1)
    native, in_python = _in_machine_code(program), float_function(program)
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    for function in (native, lambda value: in_python([value])[0][0]):
        actual = np.array([function(value) for value in x.tolist()])
        np.testing.assert_allclose(actual, expected, rtol=1e-13, atol=5e-324)
        assert (np.signbit(actual) == np.signbit(expected))[~np.isnan(expected)].all()


def _in_machine_code(program):
    native = NativeFunction(program)

    def function(value):
        number = ctypes.pointer(ctypes.c_double(value))
        ctypes.CFUNCTYPE(None)(native.address)(number, number)
        return number[0]

    return function


@pytest.mark.parametrize("family", ["KoopmanGym", "KoopmanGymRL"])
def test_a_steep_sigmoid_in_a_map_crashes_no_environment(family):
    equation = "0.5*x + 0.1/(1 + exp(-500*(x - 1))) + u"
    system = System({"x": equation}, start=2, limits={"u": 1}, time="discrete")
    env_id, results = f"{family}/Custom-v0", []
    for env in (gym.make(env_id, system=system), gym.make_vec(env_id, 1, system=system)):
        first, _ = env.reset(options={"x0": [-1.5]})
        observation, reward, crashed, *_ = env.step(np.zeros(env.action_space.shape))
        assert not crashed
        assert_same(observation, first / 2)
        results.append(np.squeeze(reward))
    assert_same(*results)


@pytest.mark.parametrize("switch", ["1/(1 + exp(-5000*(y - 1)))", "1/cosh(5000*(y - 1))^2"])
def test_an_overflow_leaves_the_derivatives_finite(switch):
    """The implicit scheme and the linearisation need them. The switch is 0 all along."""
    equations = {"x": f"1e5*(u - x) + {switch}", "y": "-y"}
    system = System(equations, start=0.5, limits={"u": 1}, dt=0.1)
    assert_same(design.linearise(system).A, np.diag([-1e5, -1]))
    assert_same(design.step(system, [0, -0.5], 0.3).state, [0.3, -0.5 * math.exp(-0.1)])


@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_equal_products_cancel_on_every_path(time):
    """A fused multiply-add would leave a round-off of either sign, in place of 0."""
    equations = {"x": "0", "y": "0", "z": "tanh(1/(0.3*x - 0.3*y)) + u"}
    system = System(equations, start=1, limits={"u": 2}, time=time, dt=1)
    x = np.outer(np.linspace(0.1, 0.9, 9), [1, 1, 0])
    for step in (Stepper(system).step_rows, CompiledStepper(system).step):
        assert_same(step(x, np.zeros((9, 1)))[0][:, 2], 1)


def test_a_start_beyond_the_edge_of_a_root_is_a_crash():
    system = System({"h": "u - sqrt(h)"}, start=(0, 2), target=[1], limits={"u": (0, 2)}, dt=0.1)
    assert design.step(system, -0.1, 0).crashed
    assert design.step(system, -0.1, 2).crashed
    assert design.step(system, -1e-12, 0).state == 0
