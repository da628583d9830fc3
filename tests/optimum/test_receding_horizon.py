"""The one receding-horizon controller: its memory, and when it improves a plan or searches."""

from dataclasses import asdict, replace

import numpy as np
import pytest

from koopman_gym import InputError, design, load_system, make_agent, optimal_cost
from koopman_gym.optimum import real_time
from koopman_gym.optimum.planner import Planner
from koopman_gym.optimum.receding_horizon import RecedingHorizon

START = np.array([1.0, 1.0])


@pytest.fixture(scope="module")
def system():
    return load_system("Duffing", steps=25, Qf=2)


@pytest.fixture
def searches(monkeypatch):
    """The number of steps left at each search."""
    found, search = [], Planner.search

    def recorded(planner, x, steps_left):
        found.append(steps_left)
        return search(planner, x, steps_left)

    monkeypatch.setattr(Planner, "search", recorded)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nmpc", "optimal"])
def test_each_row_of_a_batch_has_its_own_optimal_episode(system, name):
    agent, starts = make_agent(name, system), np.array([START, [-2.0, 0.5]])
    states, memory, costs = starts, None, np.zeros(2)
    for step in range(system.steps):
        actions, memory = agent.predict(states, memory, np.full(2, step == 0))
        steps = [design.step(system, x, u) for x, u in zip(states, actions, strict=True)]
        states = np.array([one.state for one in steps])
        costs += [one.cost for one in steps]
    optima = [optimal_cost(system, start) for start in starts]
    assert costs + system.terminal_costs(states) == pytest.approx(optima, rel=1e-6)
    with pytest.raises(InputError, match="finite"):
        agent.act([np.nan, 0.0])


@pytest.mark.slow
def test_a_memory_can_be_stepped_again_after_other_work(system):
    controller = RecedingHorizon.to_the_end(system, search_radius=0.3)
    memory, action = controller.step(controller.first_memory(), START)
    reached = design.step(system, START, action).state
    _, first = controller.step(memory, reached)
    controller.step(memory, -reached)
    assert controller.step(memory, reached)[1] == first


@pytest.mark.slow
@pytest.mark.parametrize(
    ("push", "period", "expected"),
    [(0, 2, [25]), (0.01, None, [25]), (0.01, 2, [25, 23, 21]), (0.5, None, [25, 24, 23, 22, 21])],
)
def test_it_searches_after_a_large_deviation_or_periodically(
    system, searches, push, period, expected
):
    controller = RecedingHorizon.to_the_end(system, search_radius=0.3, search_period=period)
    x, memory = START, controller.first_memory()
    for step in range(5):
        memory, action = controller.step(memory, x)
        x = design.step(system, x, action).state + (-1) ** step * push * system.scales.states
    assert searches == expected


@pytest.mark.slow
def test_nmpc_pauses_between_searches_that_fail_and_the_oracle_does_not(searches):
    lost = load_system("FiniteTimeBlowup", steps=12, Qf=1)
    agent = make_agent("nmpc", lost)
    for _ in range(12):
        agent.act([9.0])
    assert searches == [12, 2] and agent.failed_solves == 12
    searches.clear()
    agent = make_agent("optimal", lost)
    with pytest.warns(RuntimeWarning, match="No optimum was found"):
        actions = [agent.act([9.0])[0] for _ in range(4)]
    assert searches == [11, 10, 9]
    assert actions == pytest.approx([-9 * design.local_regulator(lost)[0].item()] * 4)


@pytest.mark.parametrize(("horizon", "count"), [(None, 1), (10, 2)])
def test_nmpc_builds_only_the_planners_that_it_uses(system, monkeypatch, horizon, count):
    built = []
    monkeypatch.setattr(real_time, "TrackingPlanner", lambda *arguments: built.append(arguments))
    make_agent("nmpc", system, horizon=horizon)
    assert len(built) == count and built[-1][2] == pytest.approx(system.Qf)


@pytest.mark.slow
def test_a_plan_to_the_end_is_followed_without_solving_again(system, searches, monkeypatch):
    monkeypatch.setattr(Planner, "improve", None)
    controller = RecedingHorizon.to_the_end(system, search_radius=0.3)
    assert design.simulate(system, START, controller).cost == pytest.approx(
        optimal_cost(system, START), rel=1e-6
    )
    assert searches == [25]


@pytest.mark.slow
def test_a_plan_keeps_its_released_fields(system):
    planner = design.Planner(system, system.steps, system.Qf)
    plan = planner.search(START)
    released = "states inputs gains cost remaining feasible multipliers penalty rigidity"
    assert list(asdict(plan)) == released.split()
    assert planner.improve(START, replace(plan, rigidity=0.0)).cost == pytest.approx(plan.cost)
