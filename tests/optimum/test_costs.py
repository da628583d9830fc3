"""Angles, Qf, terms and references: each against a closed form or a separate solver."""

import math
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from units import Units, plant

from koopman_gym import System, analyze, design, evaluate, load_system, make_agent, optimal_cost
from koopman_gym.optimum.numerical import solve_afresh
from koopman_gym.simulation.compiled import CompiledRollout

CUSTOM = "KoopmanGym/Custom-v0"
EXAMPLES = Path(__file__).parents[2] / "runs" / "systems"

# Every addition at once, on a plant that nothing closes.
EVERYTHING = System(
    {"th": "w", "w": "sin(th) + torque", "r": "0"},
    definitions={"torque": "u - 0.1*w"},
    angle="th",
    start={"th": (2, 4), "w": 2, "r": 0.3},
    bounds={"w": (-4, math.inf)},
    limits={"u": 3},
    Q=[0, 0.1, 0],
    Qf=[2, 1, 0],
    terms={"follow": {"error": "th - r"}, "power": {"error": "max(u*w - 1, 0)", "weight": 2}},
    dt=0.1,
    steps=30,
)


def integrator(**settings):
    return System(
        {"x": "u"}, **{"start": 1, "limits": {"u": 100}, "dt": 0.1, "steps": 20} | settings
    )


def direct(residuals, steps):
    """The least sum of squares over the inputs, by SciPy."""
    return 2 * least_squares(residuals, np.zeros(steps), xtol=1e-14, ftol=1e-14).cost


def both_optima(system, start):
    result = evaluate(system, "zero", x0=start)
    assert result.optimum_kind == "exact"
    return [result.optimal_costs[0], next(solve_afresh(system, result.starts)).cost]


def test_a_system_file_gives_the_rewards_of_gymnasiums_pendulum_through_a_full_turn():
    ours, theirs = gym.make(CUSTOM, system=plant("gymnasium-pendulum")), gym.make("Pendulum-v1")
    theirs.reset(seed=0)
    theirs.unwrapped.state = np.array([3.0, 7.0])
    ours.reset(options={"x0": [3.0, 7.0]})
    for torque in np.random.default_rng(0).uniform(0, 2.5, (200, 1)):
        (state, reward, *_), (_, expected, *_) = ours.step(torque), theirs.step(torque)
        assert reward == pytest.approx(expected, rel=1e-6)
        assert abs(state[0]) <= math.pi
    assert theirs.unwrapped.state[0] > 3 + 4 * math.pi


@pytest.mark.slow
def test_a_terminal_cost_has_its_closed_form():
    # The input is constant: J = x0^2 / (T/R + 1/Qf).
    system = integrator(Q=0, R=3, Qf=5)
    expected = 4 / (2 / 3 + 1 / 5)
    assert both_optima(system, 2) == pytest.approx([expected] * 2, rel=1e-7)
    for agent in ("lqr", "kooc", "nmpc"):
        assert evaluate(system, agent, x0=[2, 2]).costs == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_a_cross_term_agrees_with_scipy():
    system = System(
        {"x": "0.9*x + u"},
        terms={"cross": {"error": "x + 2*u", "weight": 3}},
        start=1,
        limits={"u": 100},
        time="discrete",
        steps=15,
    )

    def residuals(inputs):
        states = [2.0]
        for u in inputs[:-1]:
            states.append(0.9 * states[-1] + u)
        return np.r_[states, inputs, 3**0.5 * (states + 2 * inputs)]

    assert both_optima(system, 2) == pytest.approx([direct(residuals, 15)] * 2, rel=1e-7)
    assert evaluate(system, "lqr").gap < 1e-6


@pytest.mark.slow
def test_a_set_point_costs_what_the_shifted_regulator_does():
    system = System(
        {"x": "u", "r": "0"},
        terms={"miss": {"error": "x - r"}},
        Q=0,
        start=3,
        limits={"u": 100},
        dt=0.01,
        steps=2000,
    )
    assert both_optima(system, [1, 3]) == pytest.approx([4, 4], rel=1e-5)  # P = 1, if not held
    for agent in ("lqr", "kooc"):
        assert make_agent(agent, system, continuous=True).gain[0] == pytest.approx([1, -1])
        assert evaluate(system, agent, episodes=5).gap < 1e-9


@pytest.mark.parametrize("agent", ["lqr", "kooc"])
def test_a_sine_is_fed_forward(agent):
    system = plant("tracking")
    assert evaluate(system, agent).gap < 0.01
    # The same gain comes from a horizon so long that its end does not matter.
    (*_, (limit, _)) = design.linearise(system).sampled(system.dt).riccati_recursion(2000)
    assert make_agent(agent, system).gain == pytest.approx(limit, rel=1e-7)


@pytest.mark.slow
def test_a_clock_and_a_function_of_it_stay_exact():
    system = System(
        {"x": "0.5*x + u", "t": "t + 1"},
        terms={"ramp": {"error": "x - 1 - t^2/50"}},
        Q=0,
        start={"x": 1, "t": 0},
        limits={"u": 100},
        time="discrete",
        steps=25,
    )

    def residuals(inputs):
        states = [0.5]
        for u in inputs[:-1]:
            states.append(0.5 * states[-1] + u)
        return np.r_[inputs, np.array(states) - 1 - np.arange(25) ** 2 / 50]

    expected = direct(residuals, 25)
    assert both_optima(system, [0.5, 0]) == pytest.approx([expected] * 2, rel=1e-7)
    assert evaluate(system, "nmpc", x0=[0.5, 0]).gap < 1e-6
    # A constant gain cannot ease off before the end. With any Qf, the gain changes by the step.
    assert evaluate(system, "kooc", x0=[0.5, 0]).gap < 0.2
    assert evaluate(system.replace(Qf=[1e-9, 0]), "kooc", x0=[0.5, 0]).gap < 1e-9


@pytest.mark.slow
def test_a_drifting_reference_is_charged_from_the_target_too():
    system = System({"x": "u", "t": "1"}, Q=[[1, -1], [-1, 1]], start=0, limits={"u": 9}, dt=0.1)
    exact, numerical = both_optima(system, [0, 0])
    assert exact == pytest.approx(numerical, rel=1e-6) and exact > 30
    assert evaluate(system, "lqr", x0=[0, 0]).gap < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"angle": "x"},
        {"terms": {"soft": {"error": "max(x - 0.5, 0)"}}},
        {"terms": {"a": {"error": "x*u"}}},
    ],
)
def test_a_cost_that_is_not_quadratic_on_the_subspace_is_never_called_exact(changes):
    system = integrator(**changes)
    assert evaluate(system, "zero", x0=1).optimum_kind == "numerical"
    assert "need not be optimal" in str(analyze(system))


@pytest.mark.slow
def test_an_angle_goes_the_cheaper_way_round():
    wheel = System({"th": "w", "w": "u"}, start=3, limits={"u": 50}, dt=0.1, steps=80, R=5)
    # From 2.5, at speed, it is cheaper to go on to the next turn than to brake and go back.
    back, onward = (optimal_cost(wheel, [th, 3]) for th in (2.5, 2.5 - math.tau))
    wrapped = optimal_cost(wheel.replace(angle="th"), [2.5, 3])
    assert wrapped < onward < back
    assert optimal_cost(wheel.replace(angle="th"), [2.5 + 2 * math.tau, 3]) == pytest.approx(
        wrapped
    )
    assert optimal_cost(wheel.replace(angle="th"), [1, 0]) == pytest.approx(
        optimal_cost(wheel, [1, 0])
    )


@pytest.mark.slow
def test_every_path_gives_the_cost_that_scipy_integrates():
    system, start = EVERYTHING, np.array([3.0, 2.0, 0.2])

    def rates(_, y, u):
        th, w, r, _ = y
        miss = math.remainder(th, math.tau) - r
        return [
            w,
            math.sin(th) + u - 0.1 * w,
            0,
            0.1 * w**2 + u**2 + miss**2 + 2 * max(u * w - 1, 0) ** 2,
        ]

    y = np.append(start, 0)
    for _ in range(30):
        y = solve_ivp(rates, (0, 0.1), y, args=[np.cos(y[0])], rtol=1e-11, atol=1e-12).y[:, -1]
    expected = y[3] + 2 * math.remainder(y[0], math.tau) ** 2 + y[1] ** 2

    def policy(x):
        return np.cos(x[..., :1])

    law = design.FeedbackLaw.traced(system, lambda x, _: [design.traced.cos(x[0])])
    costs = [evaluate(system, policy, x0=start, optimum=False).costs[0]]
    costs.append(CompiledRollout(system, law).run(start[None])["cost"][0])
    policy.batched = True
    costs.append(evaluate(system, policy, x0=[start] * 9, optimum=False).costs[-1])
    longer = system.with_steps(99)
    for env in (
        gym.make(CUSTOM, system=system),
        gym.make(CUSTOM, system=longer, max_episode_steps=30),
        gym.make_vec(CUSTOM, 2, system=longer, max_episode_steps=30),
    ):
        x, total = env.reset(options={"x0": start})[0], 0
        for _ in range(30):
            x, reward, _, truncated, _ = env.step(policy(x))
            total -= np.mean(reward)
            assert x in env.observation_space
        assert np.all(truncated)
        costs.append(total)
    assert costs == pytest.approx([expected] * 6, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_units_still_do_not_matter(seed):
    units, start = Units.random(EVERYTHING, seed), np.array([3.0, -1.0, 0.2])
    other = optimal_cost(units.convert(EVERYTHING), start * units.states)
    assert other / units.cost == pytest.approx(optimal_cost(EVERYTHING, start), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("agent", "words"),
    [("lqr", ["sway"]), ("koopman-mpc", ["sway", "ignores Qf"]), ("nmpc", [])],
)
def test_an_agent_says_what_it_cannot_honour(cli, agent, words):
    result = cli(
        "compare", EXAMPLES / "crane.toml", "--agents", agent, "--episodes", 2, "--json"
    ).json
    notes = " ".join(result["notes"])
    assert all(word in notes for word in words)
    assert (result["agents"][agent]["gap"] < 1e-4) == (not words)


@pytest.mark.slow
def test_the_quadruple_tank_follows_its_set_points():
    system = load_system(EXAMPLES / "quadruple-tank.toml")
    result = evaluate(system, "lqr", episodes=4, trajectories=True)
    assert result.gap < 0.05
    for episode in result.trajectories:
        assert episode.states[-1, :2] == pytest.approx(episode.states[0, 4:], abs=0.2)
