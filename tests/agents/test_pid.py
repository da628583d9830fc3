import control
import numpy as np
import pytest
from real_plants import searched_cost
from units import Units, plant

from koopman_gym import DesignError, InputError, System, evaluate, load_system, make_agent

pytestmark = pytest.mark.slow

LAG = System({"x": "u - x"}, start=1, limits={"u": 1e6}, dt=0.1, steps=60)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore:With these gains", "ignore:Under these gains")
def test_it_is_the_textbooks_transfer_function(seed):
    rng, z = np.random.default_rng(seed), control.tf([1, 0], 1, LAG.dt)
    kp, ki, kd, tf = gains = rng.uniform(0.1, 2, 4)
    s, errors = (z - 1) / (LAG.dt * z), np.append(0, rng.normal(size=30))
    expected = control.forced_response(kp + ki / s + kd * s / (tf * s + 1), U=errors).outputs
    agent = make_agent("pid", LAG, gains=gains)
    assert [agent.act([-e])[0] for e in errors] == pytest.approx(expected, abs=1e-9)
    agent.reset()
    assert agent.act([-1]) == pytest.approx(kp + ki * LAG.dt)  # No kick from the derivative


@pytest.mark.parametrize("side", [-1, 1])
def test_the_integral_stands_still_at_a_limit(side):
    agent = make_agent("pid", LAG.replace(limits=1), gains={"Kp": 1, "ki": 1})
    assert [agent.act([-5 * side])[0] for _ in range(1000)] == [side] * 1000
    assert agent.act([0.5 * side]) == pytest.approx(-0.55 * side)


def test_an_angle_goes_the_short_way_round():
    wheel = System({"th": "u"}, start=3, angle=["th"], limits={"u": 99}, dt=0.1, steps=50)
    agent = make_agent("pid", wheel, gains=[2, 0, 0.1])
    assert agent.act([3.1]) == pytest.approx(-6.2)
    assert agent.act([-3.1]) == pytest.approx(6.2 - (2 * np.pi - 6.2))


def test_its_cost_is_near_that_of_a_separate_search_in_any_units():
    system = plant("servo")
    agent = make_agent("pid", system)
    score = evaluate(system, agent, 20, optimum=False)
    best = searched_cost(system, lambda x: x[:, :1], score.starts, agent.gains)
    assert best < score.mean_cost < 1.05 * best
    assert agent.gains["V"]["ki"] > 0 and str(agent).startswith("V holds th at 0: kp = ")
    units = Units.random(system, 0)
    other = evaluate(units.convert(system), "pid", x0=score.starts * units.states, optimum=False)
    assert other.mean_cost / units.cost == pytest.approx(score.mean_cost, rel=0.01)


def test_it_pairs_by_itself_or_as_told():
    equations = {"a": "-a + 0.3*p + q", "b": "-b - p + 0.2*q"}
    crossed = System(equations, start=1, limits={"p": 5, "q": 5}, R=0.05, dt=0.1, steps=40)
    own, told = make_agent("pid", crossed), make_agent("pid", crossed, pairs="p:a")
    assert (own.pairs, told.pairs) == ({"p": "b", "q": "a"}, {"p": "a", "q": "b"})
    again = make_agent("pid", crossed, pairs=own.pairs, gains=own.gains)
    costs = [evaluate(crossed, one, 20, optimum=False).mean_cost for one in (own, again, told)]
    assert costs[0] == costs[1] < costs[2] and own.gains["p"]["kp"] < 0


def test_it_follows_a_reference_by_a_term_or_by_a_cross_weight():
    settings = {"start": 1, "limits": {"u": 50}, "R": 1e-3, "dt": 0.1, "steps": 60}
    equations = {"x": "u - x", "r": "0"}
    for cost in ({"Q": 0, "terms": {"e": {"error": "x - r"}}}, {"Q": [[1, -1], [-1, 1]]}):
        agent = make_agent("pid", System(equations, **settings, **cost), gains=[3])
        assert agent.act([0.2, 0.7]) == pytest.approx(1.5)


def test_it_says_where_no_pid_will_do():
    chain = {"x": "v", "v": "a", "a": "j", "j": "x + u"}
    settings = {"start": 0.1, "limits": {"u": 99}, "dt": 0.1, "steps": 30}
    with pytest.raises(DesignError, match=r"No PID was found.*no gains make the target stable"):
        make_agent("pid", System(chain, sensors={"x": 0}, **settings))
    with pytest.raises(DesignError, match=r"No PID was found.* of 2,000 trial episodes diverged"):
        make_agent("pid", "CartPole")
    with pytest.warns(RuntimeWarning, match=r"With these gains.*far from the target"):
        make_agent("pid", LAG, gains=[-1.5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pairs": {"w": "x1"}}, "input in pairs"),
        ({"pairs": {"u": "x3"}}, "reading in pairs.u"),
        ({"pairs": 3}, "as in 'u:x1'"),
        ({"gains": [1, 2]}, "give `pairs`"),
        ({"pairs": "u:x1", "gains": {"kq": 1}}, "gain"),
        ({"pairs": "u:x1", "gains": [1, 0, 0, -1]}, "cannot be negative"),
        ({"pairs": "u:x1", "gains": [1, 0, 0, 1, 2]}, "gains.u"),
        ({"pairs": "u:x1", "gains": [np.nan]}, "gains.u.kp"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        make_agent("pid", load_system("Duffing"), **options)
