"""`collect`: the one experiment of every data-driven agent, through `reset` and `step` alone."""

import math
from dataclasses import dataclass, field
from typing import Any

import gymnasium
import numpy as np

from koopman_gym import streams
from koopman_gym.adapters.wrappers.stack import is_training
from koopman_gym.envs.env import KoopmanEnv
from koopman_gym.errors import InputError
from koopman_gym.evaluation.harness import design
from koopman_gym.evaluation.policy import ScoredPolicy
from koopman_gym.learning.exploration import Excitation, Region
from koopman_gym.systems.lookup import system_of
from koopman_gym.systems.system import System
from koopman_gym.values import Array, number, whole_number

MAX_STEPS = 10_000_000

_RESETS = 30  # They show where episodes start, and cost no steps.


@dataclass(eq=False, repr=False)
class Experiment:
    """For each episode of k steps: `states` (k + 1, n), `inputs` (k, m) and `costs` (k,).

    Angles run on past pi within an episode. `steps` counts the `crashes` too, though such a step is
    no measurement and is left out of its episode.
    """

    states: list[Array] = field(default_factory=list)
    inputs: list[Array] = field(default_factory=list)
    costs: list[Array] = field(default_factory=list)
    steps: int = 0
    crashes: int = 0

    def __repr__(self) -> str:
        return f"<{self.steps:,} steps in {len(self.states):,} episodes, {self.crashes:,} crashed>"


def collect(
    env: object, steps: int = 2000, agent: object = None, exploration: float = 1.0, seed: int = 0
) -> Experiment:
    """Take exactly so many steps on a plant. The result has `states`, `inputs` and `costs`, each a
    list of episodes, and counts its `steps` and `crashes`.

    Args:
        env: An environment, whose wrappers apply, an id or a System. A training id stands for its
            plant. With sensors, `states` are their readings.
        agent: Anything that `evaluate` takes. It is followed for whole episodes. With none, the
            input is random and starts gentle, and episodes are short and stop before they get far.
        exploration: Multiplies that random input, which is added to an agent's action.
        seed: Decides the starts, the noise and the random input. No score has those starts.
    """
    system, steps = system_of(env), whole_number(steps, "steps", most=MAX_STEPS)
    if (share := number(exploration, "exploration")) < 0:
        raise InputError(f"exploration must be 0 or more, got {exploration}.")
    plant = _plant(env, system)
    rng = streams.generator("kooc-data exploration", whole_number(seed, "seed", 0))
    policy = None if agent is None else ScoredPolicy(design(system, agent, seed), (system.m,))
    plant.reset(seed=int(rng.integers(2**31)))
    region = Region(system, plant, np.array([plant.reset()[0] for _ in range(_RESETS)], float))
    excitation, data = Excitation(system, plant, region, share, rng), Experiment()
    while data.steps < steps:
        longest = min(system.steps if policy else excitation.length, steps - data.steps)
        states, inputs, costs, crashed = _episode(plant, policy, excitation, region, longest)
        data.steps += len(inputs) + crashed
        data.crashes += crashed
        excitation.adapt(len(inputs), crashed)
        if inputs:
            data.states.append(np.array(states))
            data.inputs.append(np.array(inputs))
            data.costs.append(np.array(costs))
            excitation.review(data.states, data.inputs, data.steps, steps)
    return data


def _plant(env: Any, system: System) -> Any:
    if not isinstance(env, gymnasium.Env) or is_training(env):
        if isinstance(env, gymnasium.vector.VectorEnv) or hasattr(env, "num_envs"):
            raise InputError("collect runs one episode at a time. Pass a single environment.")
        return KoopmanEnv(system)
    shapes = env.observation_space.shape, env.action_space.shape
    if shapes != ((len(system.readings),), (system.m,)):
        raise InputError(
            f"collect needs observations ({', '.join(system.readings)}) and actions "
            f"({', '.join(system.inputs)}), but the wrappers give the shapes {shapes[0]} and "
            f"{shapes[1]}. Leave out those that change a shape."
        )
    return env


def _episode(
    plant: Any, policy: ScoredPolicy | None, excitation: Excitation, region: Region, steps: int
) -> tuple[list[Array], list[Array], list[float], bool]:
    """Its states, inputs and costs, and whether one further step crashed."""
    observation = plant.reset()[0]
    states, inputs, costs = [np.array(observation, dtype=float)], list[Array](), list[float]()
    memory, action = policy and policy.first_memory(), excitation.centre
    for push in excitation.pushes(steps):
        if policy:
            memory, action = policy.step(memory, observation)
        applied = np.clip(action + push, plant.action_space.low, plant.action_space.high)
        observation, reward, crashed, truncated, _ = plant.step(applied.copy())
        if crashed:  # Its last observation is clipped, so it is no measurement.
            return states, inputs, costs, True
        turns = np.rint((observation - states[-1]) / math.tau) * region.angle
        states.append(observation - math.tau * turns)  # A model cannot follow a jump.
        inputs.append(applied)
        costs.append(-float(reward))
        if truncated or not (policy or region.is_safe(states)):
            break
    return states, inputs, costs, False
