"""nmpc on plants that are not its model."""

import numpy as np
import pytest
from units import Units, plant

from koopman_gym import InputError, System, design, evaluate, make_agent
from koopman_gym.optimum.ddp.plan import Plan
from koopman_gym.optimum.errors_seen import ErrorsSeen
from koopman_gym.optimum.margins import Margins
from koopman_gym.simulation.policy import Estimate

pytestmark = pytest.mark.slow

MOTOR, SLOW_START = plant("motor", steps=100), [0.0, 0.0, 20.0]
CART = System(
    {"x": "v", "v": "k*u"},
    parameters={"k": 1},
    start={"x": (-3, -1), "v": 0.3},
    limits={"u": 1},
    bounds={"x": (-10, 0.05)},
    Q=[10, 0.01],
    R=0.01,
    dt=0.05,
    steps=100,
)


def episode(true, agent):
    return evaluate(true, agent, x0=SLOW_START, optimum=False, trajectories=True).trajectories[0]


def test_an_exact_model_loses_nothing():
    score = evaluate(MOTOR, "nmpc", x0=SLOW_START, trajectories=True)
    assert score.gap < 2e-5 and score.trajectories[0].states[:, 1].max() > 11.999


@pytest.mark.parametrize("change", [{"Rs": 0.396}, {"Lq": 0.0018}, {"psi": 0.027}])
def test_errors_that_it_has_seen_keep_it_from_the_bound(change):
    true = MOTOR.replace(**change)
    assert episode(true, make_agent("nmpc", MOTOR, margin=0)).diverged
    kept = evaluate(true, make_agent("nmpc", MOTOR), 5)
    assert not kept.diverged.any() and kept.gap < 0.08


def test_it_brakes_early_enough_with_a_weak_actuator_in_any_units():
    true, units = CART.replace(k=0.8), Units.random(CART, 1)
    bare = evaluate(true, make_agent("nmpc", CART, margin=0), 6, optimum=False)
    score = evaluate(true, make_agent("nmpc", CART), 6)
    assert bare.diverged.any() and not score.diverged.any() and score.gap < 0.02
    other = make_agent("nmpc", units.convert(CART))
    costs = evaluate(
        units.convert(true), other, x0=score.starts * units.states, optimum=False
    ).costs
    assert costs / units.cost == pytest.approx(score.costs, rel=0.01)


@pytest.mark.parametrize(
    ("system", "stated"),
    [
        (CART, {"noise": {"v": 0.05}}),
        (CART, {"sensors": {"x": 0.01}}),
        (MOTOR, {"vary": {"Rs": (0.3, 0.5), "Ld": (0.001, 0.0014)}}),
    ],
)
def test_what_is_stated_is_allowed_for(system, stated):
    true = system.replace(**stated)
    bare, kept = (evaluate(true, "nmpc", 10, options=o, optimum=False) for o in ({"margin": 0}, {}))
    assert bare.diverged.any() and not kept.diverged.any()
    assert kept.costs[~bare.diverged].sum() <= 1.05 * bare.costs[~bare.diverged].sum()


def test_the_margin_while_braking_is_the_closed_form():
    """With no input to spare, k kicks of the speed move the position by dt sqrt(sum of j^2)."""
    cart, steps = CART.replace(noise={"v": 0.01}), np.arange(21)
    states, inputs = np.tile([0.0, 0.0], (21, 1)), np.full((20, 1), -1.0)
    estimate, seen = Estimate(states[0], np.zeros((0, 2)), cart.limits), ErrorsSeen.none(2)

    def margins(inputs):
        plan = Plan(states, inputs, np.zeros((20, 1, 2)), 1.0, 0.0, True, 0 * states, 1.0, 0.0)
        return Margins(cart).along(plan, estimate, seen)[:, 0]

    expected = 5 * cart.kicks[1] * cart.dt * np.sqrt((steps - 1) * steps * (2 * steps - 1) / 6)
    assert margins(inputs) == pytest.approx(expected, rel=1e-6)
    assert margins(-inputs).max() < expected[3]  # It could still brake.


@pytest.mark.parametrize(
    ("margin", "peak"), [({"iq": 1.5}, 10.5), (0.1, 12 - 0.1 * (12 - 1.70833))]
)
def test_a_margin_can_be_set(margin, peak):
    states = episode(MOTOR, make_agent("nmpc", MOTOR, margin=margin)).states
    assert states[:, 1].max() == pytest.approx(peak, abs=0.01)


@pytest.mark.parametrize(
    ("margin", "message"),
    [
        (1.5, "share"),
        (-0.1, "share"),
        ("wide", "margin"),
        ({"w": 1}, "with bounds"),
        ({"iq": 12}, "under 12"),
    ],
)
def test_a_bad_margin_is_named(margin, message):
    with pytest.raises(InputError, match=message):
        make_agent("nmpc", MOTOR, margin=margin)


@pytest.mark.parametrize("current", [16.0, 18.0])
def test_past_a_bound_it_comes_back_as_fast_as_it_can(current):
    unbounded = MOTOR.replace(bounds={"id": (-99, 99), "iq": (-99, 99)})
    agent, states = make_agent("nmpc", MOTOR), [np.array([0, current, 20])]
    assert agent.act(states[0])[1] == -28
    agent.reset()
    for _ in range(40):
        states.append(design.step(unbounded, states[-1], agent.act(states[-1])).state)
    assert np.abs(states)[2:, :2].max() <= 12 and agent.failed_solves > 0


def test_its_work_in_a_step_is_bounded_and_reported():
    def worst(**options):
        agent, rng = make_agent("nmpc", "Pendulum", **options), np.random.default_rng(0)
        for x in agent.system.sample_starts(rng, 12):  # Each calls for a new search.
            agent.act(x)
        facts = agent.details()
        assert facts["median_step_iterations"] <= facts["worst_step_iterations"]
        assert 0 < facts["median_step_seconds"] <= facts["worst_step_seconds"]
        return facts["worst_step_iterations"]

    assert worst(max_iterations=15) == 15 < worst() <= 200


def test_it_swings_up_with_a_weak_motor():
    furuta = plant("furuta")
    agent, weak = make_agent("nmpc", furuta), furuta.replace(Rm=8.4 / 0.9)
    score = evaluate(weak, agent, x0=[0, 3.1, 0, 0], optimum=False, trajectories=True)
    assert not score.diverged.any() and abs(score.trajectories[0].states[-1, 1]) < 0.01
    assert score.details["median_step_iterations"] <= 3
