"""What a plant with sensors or draws is scored against."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
import scipy.linalg
from units import Units

from koopman_gym import System, evaluate, load_system, make_agent, optimal_cost, oracle
from koopman_gym.optimum.exact.sensed import SensedOptimum
from koopman_gym.reference.hidden import why_informed

MANIFOLD = load_system("SensedManifold")
X2 = {"mean": 0, "deviation": 2}


@pytest.mark.parametrize(
    ("x0", "seeing", "reading"), [((-5, 5), 1057.85221, 1121.37172), ((0, 0), 17.133447, 79.535936)]
)
def test_values_from_dynamic_programming_with_a_scalar_filter(x0, seeing, reading):
    assert oracle(MANIFOLD).value(x0) == pytest.approx(seeing, rel=1e-6)
    assert optimal_cost(MANIFOLD, x0) == pytest.approx(reading, rel=1e-6)


def test_the_mean_over_all_starts():
    """The cost is quartic in x1 and quadratic in x2, so this quadrature is exact."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    costs = [
        [MANIFOLD.derived(SensedOptimum).cost(np.array([5 * x1, x2])) for x1 in nodes]
        for x2 in (-2, 2)
    ]
    assert np.mean(costs, axis=0) @ weights / 2 == pytest.approx(383.81580, rel=1e-6)


@pytest.mark.slow
def test_the_formula_is_the_mean_of_episodes_and_raw_readings_cost_more():
    score = evaluate(MANIFOLD, "kooc", x0=[0, 0], episodes=20_000)
    assert score.mean_cost == pytest.approx(79.535936, abs=3.5 * score.costs.std() / 20_000**0.5)
    raw = evaluate(MANIFOLD, make_agent("kooc", MANIFOLD.nominal), episodes=20_000)
    assert raw.mean_cost == pytest.approx(636, rel=0.02)


class ScalarKalman:
    """The filter of x2, from the equations' solution, in front of the full-state optimum."""

    def __init__(self):
        self.oracle = oracle("NoisyManifold")

    def reset(self):
        self.mean, self.variance, self.step = 0.0, 4.0, 0

    def __call__(self, readings):
        (x1, y), mu, dt = readings, -0.1, 0.1
        gain, growth = self.variance / (self.variance + 1), np.exp(dt)
        mean = self.mean + gain * (y - self.mean)
        u = self.oracle.law.function([x1, mean], self.step)[0]
        pull = x1**2 * (growth - np.exp(2 * mu * dt)) / (1 - 2 * mu)
        self.mean = growth * mean - pull + (growth - 1) * u
        self.variance = growth**2 * (1 - gain) * self.variance + 0.2**2 * dt
        self.step = (self.step + 1) % 500
        return [u]


def test_a_kalman_filter_written_apart_is_optimal():
    score = evaluate(MANIFOLD, ScalarKalman(), episodes=10)
    assert score.optimum_kind == "exact" and not score.informed
    assert score.costs == pytest.approx(score.optimal_costs, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["kooc", "optimal"])
@pytest.mark.parametrize("name", ["SensedManifold", "SensedCascade"])
def test_kooc_is_optimal(name, agent):
    score = evaluate(name, agent, episodes=10)
    assert score.optimum_kind == "exact" and abs(score.gap) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_on_a_linear_map_each_step_costs_what_lqg_says(seed):
    """An exact sensor, which also tells of the other states, and a noisy mix of two."""
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(3, 3)) / 2, rng.normal(size=(3, 1))
    C, V, W = np.array([[2.0, 0, 0], [0, 1, -1]]), np.diag([0, 0.25]), 0.09 * np.eye(3)
    sensors = {"a": {"reads": "2*x1 + 1"}, "b": {"reads": "x2 - x3 + x1^2", "noise": 0.5}}
    start = {"mean": 0, "deviation": 1}
    system = load_system(
        "Linear", A=A, B=B, time="discrete", noise=0.3, start=start, sensors=sensors
    )
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(3), 1)
    before = scipy.linalg.solve_discrete_are(A.T, C.T, W, V)
    after = before - before @ C.T @ np.linalg.solve(C @ before @ C.T + V, C @ before)
    a_step = np.trace(P @ W) + np.trace((np.eye(3) + A.T @ P @ A - P) @ after)
    shorter, longer = (optimal_cost(system.with_steps(k), [0.5, 1, -1]) for k in (200, 201))
    assert longer - shorter == pytest.approx(a_step, rel=1e-6)
    assert abs(evaluate(system, "kooc", episodes=5).gap) < 1e-6


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"sensors": {"x1": 1e-3, "x2": 1}}, "x1 acts nonlinearly"),
        ({"sensors": {"x2": 0}}, "x1 acts nonlinearly"),
        ({"sensors": {"y": {"reads": "x1^2"}, "x2": 1}}, "x1 acts nonlinearly"),
        ({"sensors": {"x1": 0, "y": {"reads": "x2 + x2^3/100", "noise": 1}}}, "y is nonlinear"),
        ({"sensors": {"x1": 0, "y": {"reads": "x1*x2", "noise": 1}}}, "y is nonlinear"),
        ({"start": {"x2": 2}}, "x2 starts uniformly"),
        ({"bounds": {"x2": (-5, 200)}}, "bounds of x2 cut"),
        ({"limits": {"u": 20}}, "often meets a limit"),
        ({"terms": {"soft": {"error": "max(x2 - 9, 0)"}}}, "no exact law"),
        ({"vary": {"lam": (1, 1)}}, "parameters are drawn"),
    ],
)
def test_a_broken_condition_is_named(changes, reason):
    assert reason in why_informed(MANIFOLD.replace(**changes))


@pytest.mark.parametrize(
    "changes",
    [
        {"sensors": {"x1": 0.1, "x2": 1}},
        {"sensors": {"x1": 0, "y": {"reads": "tanh(x2/9)", "noise": 0.1}}},
        {"start": {"x2": 2}},
    ],
)
def test_and_the_optimum_is_then_informed(changes):
    system = MANIFOLD.replace(steps=50, **changes)
    score = evaluate(system, "kooc", episodes=3)
    assert score.informed and "to the informed optimum" in repr(score)
    assert "price of not knowing" in score.notes[0]
    assert np.array_equal(score.optimal_costs, evaluate(system.nominal, "zero", 3).optimal_costs)
    with pytest.warns(RuntimeWarning, match="informed"):
        assert optimal_cost(system, [1, 1]) == optimal_cost(system.nominal, [1, 1])


def test_exact_sensors_on_every_state_hide_nothing():
    system = load_system("TuMap", sensors={"b": {"reads": "3*x2"}, "a": {"reads": "x1 - 1"}})
    score = evaluate(system, "kooc", episodes=3)
    assert score.optimum_kind == oracle(system).kind == "exact" and abs(score.gap) < 1e-9


@pytest.mark.slow
def test_the_informed_optimum_is_that_of_each_episodes_own_plant():
    """A fixed load would move the holding input, so there a term has to cost the input."""
    system = load_system("VariedDuffing").with_steps(100)
    score = evaluate(system, "lqr", episodes=3)
    for i, start in enumerate(score.starts):
        drawn = {name: values[i] for name, values in score.parameters.items()}
        fixed = system.nominal.replace(**drawn, R=1e-9, terms={"effort": {"error": "u"}})
        assert score.optimal_costs[i] == pytest.approx(optimal_cost(fixed, start), rel=1e-4)
        knowing = oracle(system, parameters=drawn)
        assert knowing.value(start) == pytest.approx(score.optimal_costs[i], rel=1e-6)
    assert knowing.kind == "informed" and "knows the true state and stiffness" in repr(knowing)
    with pytest.warns(RuntimeWarning, match="nominal values"):
        assert oracle(system).parameters["load"] == 0


class Noisy(gym.ObservationWrapper):
    def observation(self, observation):
        return observation + self.np_random.normal(0, 0.5, observation.shape)


def test_a_wrapper_that_hides_the_state_makes_it_informed():
    score = evaluate(Noisy(gym.make("KoopmanGym/TuMap-v0")), "optimal", episodes=3)
    assert score.optimum_kind == "informed" and "Noisy changes what an agent sees" in score.notes[0]
    short = MANIFOLD.with_steps(20)
    score = evaluate(Noisy(gym.make("KoopmanGym/Custom-v0", system=short)), "kooc", episodes=3)
    assert np.array_equal(score.optimal_costs, evaluate(short.nominal, "zero", 3).optimal_costs)
    stacked = gym.wrappers.FrameStackObservation(gym.make("KoopmanGym/TuMap-v0"), 3)
    assert evaluate(stacked, lambda _: [0.0], episodes=3).optimum_kind == "exact"


def test_an_agent_that_knows_the_given_start_is_doubted():
    system = System(
        {"x": "x + u"}, time="discrete", steps=5, limits={"u": 99}, start=X2, sensors={"x": 3}
    )
    with pytest.warns(RuntimeWarning, match="suits the given ones"):
        assert evaluate(system, lambda _: [0.0], x0=[0.01], episodes=50).gap < 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SensedManifold", "SensedReactor"])
def test_units_do_not_matter(name):
    system = load_system(name).with_steps(40)
    units = Units.random(system, 1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The optimum")
        first, second = (
            evaluate(one, "lqr", episodes=4) for one in (system, units.convert(system))
        )
    assert second.optimum_kind == first.optimum_kind
    assert second.costs / units.cost == pytest.approx(first.costs, rel=1e-3)
    assert second.gap == pytest.approx(first.gap, rel=1e-3)
