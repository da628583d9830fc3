"""Timing beside a peer, and Markdown tables of the results."""

import time

import gymnasium as gym
import numpy as np

ENVS, ROUNDS = 4096, 5


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def rate_and_ratios(ours, *peers):
    """Our rate, and then its ratio to each peer's. Each is (function, units of work it does)."""
    racers = (ours, *peers)
    for work, _ in racers:
        work()
    rates = np.array([[count / seconds(work) for work, count in racers] for _ in range(ROUNDS)])
    return np.median(rates[:, 0]), *np.median(rates[:, :1] / rates[:, 1:], axis=0)


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def heading(*cells):
    print()
    row(*cells)
    row("---", *["---:"] * (len(cells) - 1))


def figure(value):
    """With at least two digits."""
    return f"{value:,.0f}" if value >= 9.95 else f"{value:#.2g}"


def times(ratio):
    return f"{figure(ratio)}\N{MULTIPLICATION SIGN}"


def vector_env(env_id, **keywords):
    """With random actions for it."""
    envs = gym.make_vec(env_id, ENVS, vectorization_mode="vector_entry_point", **keywords)
    envs.reset(seed=0)
    return envs, [envs.action_space.sample() for _ in range(50)]


def vector_stepping(envs, actions, steps):
    def work():
        for step in range(steps):
            envs.step(actions[step % len(actions)])

    return work, ENVS * steps
