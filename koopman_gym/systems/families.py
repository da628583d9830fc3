"""Families of systems of any size. Each function returns the arguments of a System."""

import math
import random
from collections import Counter
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, brief
from koopman_gym.values import finite_array, whole_number

MAX_LINEAR_SIZE = 130  # A dense A of this size still fits the limit on the equations' length.

_MONOMIALS_A_STATE = 3
_RANDOM_DT = 0.1
_FAST_STATES_AN_INPUT = 4


def default_names(prefix: str, count: int) -> list[str]:
    """x1, x2, ...; a lone input is plain u."""
    return ["u"] if (prefix, count) == ("u", 1) else [f"{prefix}{i + 1}" for i in range(count)]


def sum_text(terms: Iterable[tuple[float, str]]) -> str:
    """An equation's text, with every digit, from (coefficient, term) pairs."""
    parts = [f"{float(c)!r}" + ("" if term == "1" else f"*{term}") for c, term in terms if c]
    return " + ".join(parts).replace("+ -", "- ") or "0"


def linear(
    A: Any = None, B: Any = None, system: Any = None, time: str = "continuous"
) -> dict[str, Any]:
    """Any A and B; a double integrator by default"""
    dt = 0.1 if time == "continuous" else 1.0
    model = A if system is None and hasattr(A, "B") else system
    if model is not None:
        if not (hasattr(model, "A") and hasattr(model, "B")):
            raise InputError(f"system must be a StateSpace (see control.ss), got {brief(model)}.")
        if B is not None or (A is not None and A is not model):
            raise InputError("Give either A and B, or a StateSpace, not both.")
        A, B = model.A, model.B
        if getattr(model, "dt", None):
            time, dt = "discrete", float(model.dt)
    elif A is None and B is None:
        A, B = ([[0, 1], [0, 0]] if time == "continuous" else [[1, 1], [0, 1]]), [0, 1]
    elif A is None or B is None:
        raise InputError("Give both A and B.")
    A, B = np.atleast_2d(finite_array(A, "A")), finite_array(B, "B")
    B = B if B.ndim > 1 else B.reshape((1, -1) if len(A) == 1 else (-1, 1))
    if A.shape != (len(A), len(A)) or B.ndim != 2 or len(B) != len(A):
        raise InputError(f"A must be (n, n) and B (n, m); got shapes {A.shape} and {B.shape}.")
    whole_number(sum(B.shape), "The number of states and inputs", most=MAX_LINEAR_SIZE)
    states, inputs = default_names("x", len(A)), default_names("u", B.shape[1])
    labels = [*getattr(model, "state_labels", ()), *getattr(model, "input_labels", ())]
    if len(set(labels)) == sum(B.shape) and all(label.isidentifier() for label in labels):
        states, inputs = labels[: len(A)], labels[len(A) :]
    rows = (sum_text(zip(row, states + inputs, strict=True)) for row in np.hstack([A, B]))
    return {
        "equations": dict(zip(states, rows, strict=True)),
        "time": time,
        "dt": dt,
        "start": 1,
        "limits": dict.fromkeys(inputs, 100),
        "bounds": 1e4,
    }


def random_manifold(
    n_slow: int = 2, n_fast: int = 2, n_inputs: int = 1, degree: int = 2, system_seed: int = 0
) -> dict[str, Any]:
    """A random slow manifold of any size"""
    n_slow = whole_number(n_slow, "n_slow", most=250)
    n_fast = whole_number(n_fast, "n_fast", most=250)
    n_inputs = whole_number(n_inputs, "n_inputs", most=250)
    degree = whole_number(degree, "degree", most=10)
    # Python keeps this one stream the same in every release; NumPy makes no such promise.
    draw = random.Random(whole_number(system_seed, "system_seed", 0)).random

    def uniform(low: float, high: float) -> float:
        return round(low + (high - low) * draw(), 3)

    states, inputs = default_names("x", n_slow + n_fast), default_names("u", n_inputs)
    slow, fast = states[:n_slow], states[n_slow:]
    terms: dict[str, list[tuple[float, str]]] = {x: [(-uniform(0.1, 0.3), x)] for x in slow}
    forcing = []
    for x in fast:
        weights = [math.copysign(uniform(1, 3), draw() - 0.5) for _ in range(_MONOMIALS_A_STATE)]
        forcing.append(sum(map(abs, weights)))
        terms[x] = [(-uniform(1, 2), x)]
        for index, weight in enumerate(weights):
            order = degree if index == 0 else 1 + int(draw() * degree)
            powers = Counter(slow[int(draw() * n_slow)] for _ in range(order))
            terms[x].append(
                (weight, "*".join(s if p == 1 else f"{s}^{p}" for s, p in powers.items()))
            )
    for first, second in pairwise(fast):
        coupling = uniform(-1, 1)  # Skew-symmetric, so the fast states stay stable.
        terms[first].append((coupling, second))
        terms[second].append((-coupling, first))
    for k in range(max(n_fast, n_inputs)):
        terms[fast[k % n_fast]].append((uniform(2, 3), inputs[k % n_inputs]))

    # The fast states decay at rate 1 or more and their forcing at 0.1, which bounds their cost with
    # no control. One step of an input past `limit` would cost more, so the optimum never uses it.
    root_cost = math.sqrt(n_fast / 2) + math.hypot(*forcing) / math.sqrt(0.2)
    limit = math.ceil(root_cost / math.sqrt(_RANDOM_DT))
    return {
        "equations": {x: sum_text(terms[x]) for x in states},
        "dt": _RANDOM_DT,
        "start": 1,
        "limits": dict.fromkeys(inputs, limit),
        "bounds": 10 * limit,
    }


def cascade() -> dict[str, Any]:
    """Noisy slow states drive an unstable ring"""
    return _cascade(8)


def large_cascade() -> dict[str, Any]:
    """The same, four times as large"""
    return _cascade(32)


def sensed_cascade() -> dict[str, Any]:
    """Cascade, with noisy sensors on half of the ring"""
    plant = cascade()
    slow = list(plant["noise"])
    ring = [name for name in plant["equations"] if name not in slow]
    return plant | {
        "start": dict.fromkeys(slow, 2) | {z: {"mean": 0, "deviation": 1} for z in ring},
        "noise": plant["noise"] | dict.fromkeys(ring, 0.2),
        "sensors": dict.fromkeys(slow, 0) | dict.fromkeys(ring[::2], 1),
    }


def _cascade(size: int) -> dict[str, Any]:
    """A ring of fast states z, with an input at every fourth. Two slow states drive each."""
    slow, fast = default_names("x", 2 * size), default_names("z", size)
    inputs = default_names("u", size // _FAST_STATES_AN_INPUT)
    equations = {x: f"{1 + i % 3}*mu*{x}" for i, x in enumerate(slow)}
    for j, z in enumerate(fast):
        first, second = slow[2 * j : 2 * j + 2]
        neighbours = f"{fast[j - 1]} - 2*{z} + {fast[(j + 1) % size]}"
        equations[z] = f"lam*{z} - {first}*({first} + {second}) + coupling*({neighbours})"
    for z, u in zip(fast[::_FAST_STATES_AN_INPUT], inputs, strict=True):
        equations[z] += f" + {u}"
    return {
        "equations": equations,
        "parameters": {"mu": -0.05, "lam": 0.7, "coupling": 2},
        "noise": dict.fromkeys(slow, 0.2),
        "dt": 0.1,
        "start": 2,
        "limits": dict.fromkeys(inputs, 50),
        "bounds": 1000,
    }
