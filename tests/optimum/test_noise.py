"""The optimum under noise, against dynamic programmes that share nothing with it."""

import itertools
import math

import numpy as np
import pytest
import scipy.ndimage
import sympy
from units import Units

import koopman_gym
from koopman_gym import System, analyze, evaluate, load_system, make_agent, optimal_cost
from koopman_gym.optimum.exact.riccati import has_exact_optimum

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "far", "near", "constant"),
    [(0.2, 1057.85221, 17.133447, 0.037562), (0.5, 1523.58960, 218.31699, 0.234760)],
)
def test_the_papers_example(noise, far, near, constant):
    system = load_system("UnstableManifold", noise=noise)
    assert optimal_cost(system, (-5, 5)) == pytest.approx(far, rel=1e-7)
    assert optimal_cost(system, (0, 0)) == pytest.approx(near, rel=1e-7)
    kooc, oracle = make_agent("kooc", system), koopman_gym.oracle(system)
    for x1, x2 in [(0, 0), (1, 0), (0, 1)]:
        law = [-2.254413 * x2 + 1.425472 * x1**2 + constant]
        assert kooc([x1, x2]) == pytest.approx(law, abs=1e-6)
        assert oracle.action([x1, x2]) == pytest.approx(law, abs=1e-6)


def quartic_programme(noise, steps, dt=0.1, mu=-0.05, lam=-1.0):
    """QuarticManifold's value and law, with the value kept as a polynomial in x and y."""
    ring, x, y, u = sympy.ring("x y u", sympy.RR)

    def state_at(t):
        def response(rate):
            return (math.exp(rate * t) - math.exp(lam * t)) / (rate - lam)

        forced = -lam * (x**4 * response(4 * mu) - 2 * x**2 * response(2 * mu)) + u * response(0)
        return x * math.exp(mu * t), y * math.exp(lam * t) + forced

    def quadrature(function, nodes, weights):
        return sum(
            (function(float(a)) * float(w) for a, w in zip(nodes, weights, strict=True)), ring(0)
        )

    nodes, weights = np.polynomial.legendre.leggauss(5)
    step_cost = u**2 * dt + quadrature(
        lambda t: sum(state**2 for state in state_at(t)), (nodes + 1) * dt / 2, weights * dt / 2
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    value = ring(0)
    for _ in range(steps):
        for state, size in zip((x, y), noise, strict=True):
            shifted = lambda w, v=value, s=state: v.compose(s, s + w)  # noqa: E731
            value = quadrature(shifted, nodes * size * math.sqrt(dt), weights / weights.sum())
        q_value = step_cost + value.compose(list(zip((x, y), state_at(dt), strict=True)))
        law = -q_value.diff(u).compose(u, 0) / (2 * q_value.coeff(u**2))
        value = q_value.compose(u, law)
    return value, law


def test_a_quartic_manifold():
    value, law = quartic_programme((0.3, 0.5), steps=25)
    system = load_system("QuarticManifold", noise=(0.3, 0.5), steps=25, limits={"u": 500})
    oracle = koopman_gym.oracle(system)
    assert oracle.kind == "exact"
    for start in [(0, 0), (1.5, -1), (-0.7, 2)]:
        assert optimal_cost(system, start) == pytest.approx(float(value(*start, 0)), rel=1e-8)
        assert oracle.action(start) == pytest.approx([float(law(*start, 0))], rel=1e-8)


EXACT = {
    "NoisyManifold": lambda: load_system("NoisyManifold"),
    "Cascade": lambda: load_system("Cascade", steps=40),
    "rotated": lambda: load_system("RotatedManifold", noise=(0.3, 0.1), steps=40, limits={"u": 99}),
    "map": lambda: load_system("TuMap", noise=0.2, steps=20, Qf=5),
    "phase": lambda: System(
        {"p": "1", "x": "3*sin(p) - x + u"},
        start=1,
        limits={"u": 99},
        dt=0.5,
        steps=20,
        Q=[0, 1],
        noise={"p": 2},
        target={"x": 0.5},
    ),
}


@pytest.mark.parametrize("name", EXACT)
def test_the_formula_is_the_mean_of_its_policys_episodes(name):
    system = EXACT[name]()
    start = system.sample_starts(np.random.default_rng(1), 1)[0]
    count = 400_000 // system.steps
    result = evaluate(system, "optimal", count, x0=start, optimum=False)
    error = result.costs.std() / math.sqrt(count)
    assert koopman_gym.oracle(system).kind == "exact"
    assert (
        abs(result.mean_cost - optimal_cost(system, start)) < 3.5 * error < 0.05 * result.mean_cost
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["NoisyManifold", "Cascade"])
def test_advantages_add_up_to_the_paired_regret(name):
    system = load_system(name, steps=30)
    result, oracle = evaluate(system, "lqr", 200, trajectories=True), koopman_gym.oracle(system)
    states = np.array([episode.states for episode in result.trajectories])
    inputs = np.array([episode.inputs for episode in result.trajectories])
    summed = sum(oracle.advantage(states[:, k], inputs[:, k], k) for k in range(30))
    misses = summed - (result.costs - result.optimal_costs)
    assert result.optimum_kind == "exact"
    assert abs(misses.mean()) < 3.5 * misses.std() / math.sqrt(200) < 0.05 * summed.mean()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Cascade", "LargeCascade"])
def test_lqr_is_far_from_a_cascades_exact_optimum(name):
    system = load_system(name)
    result = evaluate(system, "lqr", episodes=5)
    assert abs(evaluate(system, "kooc", episodes=5).gap) < 1e-6
    assert (result.optimum_kind, result.diverged.any()) == ("exact", False)
    assert result.gap > 1


@pytest.mark.parametrize(
    ("equations", "time", "noisy"),
    [
        ({"x": "-x + u", "y": "x^2 - y"}, "continuous", "x"),  # A controlled state is squared.
        ({"x": "0", "y": "abs(x) - y + u"}, "continuous", "x"),  # A kick can cross the kink.
        ({"x": "0.5*x", "y": "sqrt(x^2) + u"}, "discrete", "x"),
        ({"x": "u", "y": "x*z", "z": "1"}, "discrete", "z"),  # The input multiplies a kick.
    ],
)
def test_where_the_argument_fails_nothing_is_called_exact(equations, time, noisy):
    settings = {"start": 1, "limits": {"u": 99}, "dt": 0.1, "steps": 5, "noise": {noisy: 0.3}}
    system = System(equations, time=time, **settings)
    assert not analyze(system).summary()["exact_optimum"]
    assert not has_exact_optimum(system)


def test_an_optimal_episode_that_meets_a_limit_is_not_exact():
    system = load_system("NoisyManifold", steps=20)
    with pytest.warns(RuntimeWarning, match="meets one in 1 of 2 episodes"):
        result = evaluate(system, "kooc", x0=[(1, 1), (0, 28)])
    assert result.optimum_kind == "numerical"
    with pytest.warns(RuntimeWarning, match="a better policy may exist"):
        assert optimal_cost(system, (0, 40)) > optimal_cost(
            system.replace(limits={"u": 999}), (0, 40)
        )


def test_a_reference_that_crashes_gives_no_optimum():
    system = System({"x": "-x"}, start=0.1, bounds=1, dt=0.1, steps=50, noise=0.6)
    with pytest.warns(RuntimeWarning, match=r"\d+ of 100 starts have no optimum.*bound"):
        result = evaluate(system, "zero")
    np.testing.assert_array_equal(np.isnan(result.optimal_costs), result.diverged)


def test_analyze_shows_the_closure_under_noise(cli):
    assert "E[x1^2] = x1^2 + 0.004" in cli("analyze", "NoisyManifold").out
    assert analyze("NoisyManifold").observables == ("x1", "x2", "x1^2", "1")


def test_units_change_no_noisy_gap():
    system = load_system("NoisyManifold", steps=40)
    other = Units.random(system, 0).convert(system)
    assert evaluate(other, "lqr", 5).gap == pytest.approx(evaluate(system, "lqr", 5).gap, rel=1e-6)


def double_well_programme(steps, nodes=61):
    """The optimal expected cost at the nodes of a grid, by backward induction over 11 inputs."""
    axes = np.linspace(-2.6, 2.6, nodes), np.linspace(-3.5, 3.5, nodes)
    x, v, u = np.array(list(itertools.product(*axes, np.linspace(-0.5, 0.5, 11)))).T

    def rates(y):
        x, v, _ = y
        return np.array([v, x - x**3 - 0.5 * v + u, (x - 1) ** 2 + v**2 + u**2])

    y, h = np.array([x, v, 0 * x]), 0.025
    for _ in range(4):
        a = rates(y)
        b = rates(y + h / 2 * a)
        c = rates(y + h / 2 * b)
        y = y + h / 6 * (a + 2 * b + 2 * c + rates(y + h * c))

    def at(values, points):
        places = [(p - axis[0]) / (axis[1] - axis[0]) for p, axis in zip(points, axes, strict=True)]
        return scipy.ndimage.map_coordinates(values, places, order=3, mode="nearest")

    values, width = np.zeros((nodes, nodes)), 0.6 * math.sqrt(0.1) / (axes[1][1] - axes[1][0])
    for _ in range(steps):
        kicked = scipy.ndimage.gaussian_filter1d(values, width, axis=1, mode="nearest", truncate=6)
        values = (y[2] + at(kicked, y[:2])).reshape(nodes, nodes, -1).min(axis=2)
    return lambda points: at(values, np.transpose(points))


@pytest.mark.slow
def test_the_double_wells_reference_is_within_a_percent_of_a_fine_grid():
    system = load_system("DoubleWell")
    oracle, starts = koopman_gym.oracle(system), np.array([(1, 0), (-1, 0), (0, 1), (-1.4, -0.9)])
    assert oracle.kind == "numerical"
    np.testing.assert_allclose(oracle.value(starts), double_well_programme(400)(starts), rtol=0.01)
    assert optimal_cost(system, starts[0]) == oracle.value(starts[0])

    best = oracle.action(starts, step=300)
    np.testing.assert_allclose(oracle.advantage(starts, best, step=300), 0, atol=1e-9)
    assert (oracle.advantage(starts, np.where(best > 0, -0.5, 0.5), step=300) > 0).all()
    assert evaluate(system, "optimal", 5).gap == 0

    # Without control, the kicks do carry it from one well to the other.
    free = evaluate(system, "zero", 20, x0=(1, 0), trajectories=True)
    assert np.mean([episode.states[:, 0].min() < -1 for episode in free.trajectories]) > 0.8
    assert free.optimum_kind == "numerical"
    assert "by koopman-hjb) under the same kicks. That is a causal controller" in repr(free)


def test_the_reference_keeps_its_distance_from_a_bound_that_a_kick_could_cross():
    limits = {"limits": {"u": (0, 2)}, "bounds": (0, 2), "start": (0.5, 1.5), "target": 1.6}
    tank = System({"h": "u - 0.5*sqrt(h)"}, dt=0.1, steps=100, noise=0.25, R=10, **limits)
    with pytest.warns(RuntimeWarning, match="fails from a few starts: . of 2,000 trial episodes"):
        lqr, hjb = (evaluate(tank, name, 2000, optimum=False) for name in ("lqr", "koopman-hjb"))
    assert hjb.diverged.mean() < 0.001 and lqr.diverged.mean() > 0.3
