"""sindy-mpc, and what all the agents that learn from data promise."""

import pickle
import re

import gymnasium as gym
import numpy as np
import pytest
from reference import env_id
from units import Units, plant

from koopman_agents.experiments import misfit_doubt
from koopman_gym import System, collect, design, evaluate, load_model, load_system, make_agent

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


class Reversed(gym.Wrapper):
    """Carries its plant's equations, but the input pushes the other way, and half as hard."""

    steps = 0

    def step(self, action):
        self.steps += 1
        return self.env.step(-action / 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sindy-mpc", {}),
        ("kooc-data", {}),
        ("koopman-mpc", {}),
        ("bilinear-mpc", {}),
        ("deep-koopman", {"iterations": 50}),
    ],
)
def test_it_learns_the_plant_that_it_steps_and_counts_the_steps(name, options):
    env = Reversed(gym.make(env_id("TuMap")))
    agent = make_agent(name, env, budget=900, **options)
    assert agent.steps_used == agent.details()["samples"] == env.steps == 900
    own = load_system("TuMap")
    definition = own.plain_definition()
    definition["equations"] = {
        x: re.sub(r"\bu\b", "(-u/2)", f) for x, f in own.equation_texts.items()
    }
    right = make_agent("kooc", System(**definition)).act([0.2, 1.0])
    assert right * make_agent("kooc", own).act([0.2, 1.0]) < 0
    assert agent.act([0.2, 1.0]) == pytest.approx(right, rel=0.1)


def test_where_the_subspace_closes_its_law_is_koocs(tmp_path):
    agent = make_agent("sindy-mpc", "UnstableManifold", budget=300)
    assert "x2' = x2 + u - x1^2" in str(agent) and "u = -2.254 x2 + 1.425 x1^2" in str(agent)
    assert "void control(" in agent.to_c()
    agent.model.save(tmp_path / "model.json")
    assert load_model(tmp_path / "model.json").held_out.error < 1e-4


@pytest.mark.slow
def test_where_a_limit_binds_it_plans():
    weak = load_system("TuMap", limits=0.3)
    agent = pickle.loads(pickle.dumps(make_agent("sindy-mpc", weak, budget=200)))
    result = evaluate(weak, agent, x0=[2, -1])
    assert "horizon" in result.details and result.saturation > 0 and abs(result.gap) < 1e-5


@pytest.mark.slow
def test_it_swings_up_a_pendulum_in_other_units():
    system = plant("gymnasium-pendulum", steps=80)
    system = Units.random(system, 1).convert(system)
    learned = evaluate(system, "sindy-mpc", 3, options={"budget": 500}, optimum=False)
    informed = evaluate(system, "nmpc", 3, optimum=False)
    assert learned.costs == pytest.approx(informed.costs, rel=0.01)


@pytest.mark.slow
def test_it_finds_the_holding_input_of_a_plant_that_is_not_polynomial():
    tanks = plant("tanks")
    agent = make_agent("sindy-mpc", tanks, budget=500)
    assert agent.plant.holding_input == pytest.approx(tanks.holding_input, rel=1e-3)
    assert evaluate(tanks, agent, 3).gap < 0.01


@pytest.mark.slow
def test_kooc_data_warns_of_a_model_that_only_seems_to_close():
    class Stiffening(gym.Wrapper):
        """The input's gain triples once the exploration is over."""

        steps = 0

        def step(self, action):
            self.steps += 1
            return self.env.step(action * (1 if self.steps <= 900 else 3))

    with pytest.warns(RuntimeWarning, match="does not hold on fresh steps"):
        agent = make_agent(
            "kooc-data", Stiffening(gym.make(env_id("UnstableManifold"))), budget=1000
        )
    assert "fresh steps" in agent.details()["warning"]


def test_noise_is_no_misfit_but_a_missing_term_is():
    system = load_system("Duffing", noise=0.3)
    fresh, rng = collect(system, 1500), np.random.default_rng(0)
    fresh.states = [x + rng.normal(0, 0.02, x.shape) for x in fresh.states]
    right, linear = design.batched_step(system), design.linearise(system).sampled(system.dt)
    assert misfit_doubt(system, fresh, lambda x, u: right(x, u)[0]) is None
    doubt = misfit_doubt(system, fresh, lambda x, u: x @ linear.A[:2, :2].T + u @ linear.B[:2].T)
    assert "how x2 moves" in doubt
