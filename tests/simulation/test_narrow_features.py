"""Pulses and zones that a solver's points would miss, against quadrature along a known path."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.integrate import simpson

from koopman_gym import System, design, load_system, optimal_cost
from koopman_gym.simulation.compiled import CompiledRollout, CompiledStepper
from koopman_gym.simulation.enclosures import TIMES
from koopman_gym.simulation.law import FeedbackLaw
from koopman_gym.simulation.narrow_features import NarrowFeatures
from koopman_gym.simulation.stepper import Stepper
from koopman_gym.systems.catalogue import CATALOGUE

DT = 0.1
NUMPY = {name: getattr(np, name) for name in ("exp", "tanh", "cosh", "sqrt", "sin", "abs")}
NUMPY |= {"max": np.maximum, "min": np.minimum, "atan2": np.arctan2}
NUMPY["wrap"] = lambda angle: np.angle(np.exp(1j * angle))
# The unit circle passes each of these at (0.6, 0.8).
FEATURES = {
    "triangle": "max(0, 1 - abs(x - 0.6)/0.003)",
    "box": "max(0, min(1 - abs(x - 0.6)/0.004, 1 - abs(y - 0.8)/0.01))",
    "disc": "max(0, 1 - sqrt((x - 0.6)**2 + (y - 0.8)**2)/0.004)",
    "crest": "max(0, sin(400*x) - 0.99)*100",
    "sector": "max(0, 1 - abs(atan2(y, x) - 0.93)/0.004)",
    "train": "max(0, 1 - abs(wrap(52*x + 0.2))/0.1)",
    "gaussian": "exp(-((x - 0.6)/0.001)**2)",
    "switches": "tanh((x - 0.598)/0.0002) - tanh((x - 0.602)/0.0002)",
    "sigmoids": "1/(1 + exp(5000*(0.598 - x)))/(1 + exp(5000*(x - 0.602)))",
    "rational": "1/(1 + ((x - 0.6)/0.001)**2)**4",
}


def circling(feature, place, is_stiff, unit=1.0):
    """x and y circle at a radian a unit of time, and z sums the feature, or the cost its square."""
    equations = {"X": "-Y", "Y": "X", "z": "u" + f" + 100*({feature})" * (place == "equation")}
    return System(
        equations | ({"fast": "-1e6*fast"} if is_stiff else {}),
        definitions={"x": f"X/{unit}", "y": f"Y/{unit}"},
        terms={"zone": {"error": feature, "weight": 100}} if place == "cost" else None,
        start={"X": unit, "Y": unit, "z": 1} | ({"fast": 1} if is_stiff else {}),
        Q=[1e-9 / unit**2] * 2 + [0] * (1 + is_stiff),
        limits={"u": 2},
        dt=DT,
        steps=1,
    )


def integral(feature, power, angle, radius):
    time = np.linspace(0, DT, 100_001)
    x, y = radius * np.cos(angle + time), radius * np.sin(angle + time)
    with np.errstate(over="ignore"):
        return 100 * simpson(eval(feature, NUMPY | {"x": x, "y": y}) ** power, x=time)


@pytest.mark.slow
@pytest.mark.parametrize("place", ["equation", "cost"])
@pytest.mark.parametrize("name", FEATURES)
def test_no_step_jumps_over_a_feature(name, place):
    # Each feature meets both schemes, and units far from 1.
    is_stiff = (list(FEATURES).index(name) + (place == "cost")) % 2
    unit, rng = (1e-6 if place == "cost" else 1e4), np.random.default_rng(0)
    system = circling(FEATURES[name], place, is_stiff, unit)
    angles, radii = (
        0.9273 - rng.uniform(0, DT, 12),
        1 + rng.uniform(0, 0.002, 12),
    )
    x = np.zeros((12, system.n))
    x[:, :2] = (unit * radii * [np.cos(angles), np.sin(angles)]).T
    power = 1 + (place == "cost")
    expected = [
        integral(FEATURES[name], power, *start) for start in zip(angles, radii, strict=True)
    ]
    assert np.median(expected) > 0.01

    for step in (Stepper(system).step_rows, CompiledStepper(system).step):
        reached, costs, _ = step(x, np.zeros((12, 1)))
        actual = costs if place == "cost" else reached[:, 2]
        np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("error", "integral_of_square"),
    [
        ("max(0, 1 - abs(x - 1)/0.02)", 0.04 / 3),
        ("1000*max(0, 1 - abs(x - 1)/1e-7)", 0.2 / 3),
        ("(x - 0.999)/abs(x - 0.999) - (x - 1.001)/abs(x - 1.001)", 0.008),
    ],
)
def test_a_zone_costs_the_same_on_every_path(error, integral_of_square):
    terms = {"zone": {"error": error, "weight": 1000}}
    system = System(
        {"x": "u"}, start=2, limits={"u": 1}, dt=DT, steps=1, Q=1e-9, R=1e-9, terms=terms
    )
    starts = np.random.default_rng(0).uniform(0.92, 0.98, (5, 1))
    envs = gym.make_vec("KoopmanGym/Custom-v0", 5, system=system)
    envs.reset(options={"x0": starts})
    law = FeedbackLaw.traced(system, lambda x, _: 1.0)
    costs = [
        [design.step(system, start, 1).cost for start in starts],
        -envs.step(np.ones((5, 1)))[1],
        CompiledRollout(system, law).run(starts)["cost"],
    ]
    np.testing.assert_allclose(costs, 1000 * integral_of_square, rtol=1e-6)


@pytest.mark.slow
def test_the_optimum_pays_for_a_zone_that_it_must_cross():
    """The zone's cost is its integral over the speed, and the optimum crosses at the limit."""
    free = System({"x": "u"}, start=2, limits={"u": 1}, dt=DT, steps=30, R=0.01)
    zone = {"zone": {"error": "max(0, 1 - abs(x - 1.03)/0.005)", "weight": 30}}
    toll = optimal_cost(free.replace(terms=zone), [1.5]) - optimal_cost(free, [1.5])
    assert toll == pytest.approx(30 * 0.01 / 3, rel=1e-4)


@pytest.mark.parametrize(
    "rate",
    [
        "abs(x - y)",
        "max(x, y)",
        "exp(-1/max(x - y - 1, 0))",
        "atan2(x - y, -1)",
        "wrap(x - y + pi)",
    ],
)
def test_moving_along_a_kink_is_no_crossing(rate):
    """Or else each step would take thousands of substeps."""
    system = System({"x": f"{rate} + u", "y": "-y"}, start=1, limits={"u": 4}, dt=DT)
    path = [[0.3 + time, 0.3 + time] for time in TIMES]
    assert max(NarrowFeatures(system).remainder(path, [0.0])) < 1e-12


def test_the_catalogue_has_no_narrow_features():
    assert not any(NarrowFeatures(load_system(name)).features for name in CATALOGUE)
