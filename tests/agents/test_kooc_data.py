import gymnasium as gym
import pytest
from reference import EXACT, env_id

from koopman_gym import DesignError, evaluate, load_system, make_agent


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "limit"), [(0, 1e-3), (0.01, 0.02)])
@pytest.mark.parametrize("name", EXACT)
def test_near_optimal_from_experiments(name, noise, limit):
    result = evaluate(name, "kooc-data", episodes=10, options={"noise": noise})
    assert result.gap < limit
    assert result.details["samples"] == 2000 and result.details["crashes_while_exploring"] == 0


class Impostor(gym.Wrapper):
    """Carries UnstableManifold's equations, but behaves as QuadraticManifold."""

    steps = 0

    def __init__(self):
        super().__init__(gym.make(env_id("UnstableManifold")))
        self.real = gym.make(env_id("QuadraticManifold"))
        self.action_space, self.reset = self.real.action_space, self.real.reset

    def step(self, action):
        self.steps += 1
        return self.real.step(action)


@pytest.mark.slow
def test_it_learns_from_steps_and_not_from_the_equations():
    plant = Impostor()
    agent = make_agent("kooc-data", plant, budget=500)
    assert agent.gain == pytest.approx(make_agent("kooc", "QuadraticManifold").gain, abs=1e-4)
    assert agent.steps_used == plant.steps == 500


def test_it_refuses_where_nothing_closes():
    with pytest.raises(DesignError, match="did not converge"):
        make_agent("kooc-data", "FiniteTimeBlowup")


@pytest.mark.slow
def test_a_noisy_plant_gets_the_constant_that_its_noise_brings():
    system = load_system("UnstableManifold", noise=0.5)
    agent = make_agent("kooc-data", system, seed=3)
    assert agent.model.subspace.observables == ("x1", "x2", "x1^2", "1")
    assert agent.act([0, 0]) == pytest.approx([0.234760], rel=0.2)
    assert evaluate(system, agent, episodes=10).gap < 0.02
