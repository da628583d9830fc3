"""A vector environment's book-keeping, as numba source: in NumPy it takes as long as the step.

This file is never imported; `episodes` compiles its text. Arrays of states are flat.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from koopman_gym.compiler.jit import inner, outer
    from koopman_gym.envs.episodes import Books
    from koopman_gym.envs.pcg64 import uniform
    from koopman_gym.simulation.splitmix import following_key


@inner
def begin(books: "Books", row: int, at_random: bool, observations: Any) -> None:
    n = len(books.target)
    for i in range(n if at_random else 0):
        start = uniform(books.streams[row]) * books.start_widths[i] + books.start_lows[i]
        if books.is_angle[i]:
            start -= 2 * np.pi * np.floor((start - books.target[i] + np.pi) / (2 * np.pi))
        observations[row * n + i] = books.states[row * n + i] = start
    books.remaining[row], books.ended[row] = books.horizon, False
    if len(books.counters):
        books.counters[row] = books.next_keys[row]
        books.next_keys[row] = following_key(books.next_keys[row])


@outer
def restart(books: "Books", chosen: Any, at_random: bool, observations: Any) -> None:
    for row in range(len(chosen)):
        if chosen[row]:
            begin(books, row, at_random, observations)


@outer
def after_step(
    books: "Books", observations: Any, rewards: Any, terminated: Any, truncated: Any
) -> int:
    """Turn costs into rewards, and restart what had ended. Returns how many end now."""
    n, count, states, remaining = len(books.target), 0, books.states, books.remaining
    for i in range(len(states)):
        states[i] = observations[i]
    for row in range(len(rewards)):
        rewards[row] = -rewards[row]
        remaining[row] -= 1
    for row in range(len(books.counters)):
        books.counters[row] += books.stride
    for row in range(len(rewards)):
        truncated[row] = remaining[row] <= 0
    for row in range(len(rewards)):
        if books.ended[row]:
            begin(books, row, True, observations)
            rewards[row], terminated[row], truncated[row] = 0.0, False, False
        elif terminated[row] | truncated[row]:
            books.ended[row] = True
            count += 1
            for i in range(n):  # Its next step is thrown away; from the target that is cheap.
                states[row * n + i] = books.target[i]
    return count
