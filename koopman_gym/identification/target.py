"""Where an identified model can rest: the target of its System, and the input that holds it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy
from scipy.optimize import least_squares

from koopman_gym.errors import InputError
from koopman_gym.expressions.codegen import ArrayFunction
from koopman_gym.expressions.parser import parse
from koopman_gym.systems import fields
from koopman_gym.values import Array

_INSIDE = 0.96  # Of half a range. At its very end, a target could be had by doing nothing.
_NEAR = 20.0  # In half ranges; how far out a target may be, where there is none inside
_WITHIN_LIMITS = 0.999
_GUESSES = 20
_AT_REST = 1e-11  # A step's motion, in half ranges
_TIGHT = {"method": "dogbox", "ftol": 1e-15, "xtol": 1e-15, "gtol": None, "max_nfev": 60}

Terms = Sequence[tuple[float, str]]


class TargetSearch:
    """`equations` are the terms of each state's next value, or with `dt` its derivative, when every
    sample is the same. The first states are `measured`. `ranges` (n + m, 2) are the data's, and
    `limits` (m, 2) the inputs'. Equal limits fix an input."""

    def __init__(
        self,
        names: Sequence[str],
        measured: int,
        equations: Sequence[Terms],
        dt: float | None,
        ranges: Array,
        limits: Array,
    ) -> None:
        self._n, self._dt, self._ranges = len(equations), dt, ranges
        self._names, self._measured = names, names[:measured]
        self._middle, self._half = ranges.mean(axis=1), np.diff(ranges)[:, 0] / 2
        self._limits = limits.mean(axis=1)[:, None] + np.diff(limits) * [-0.5, 0.5] * _WITHIN_LIMITS
        symbols = {name: sympy.Symbol(name) for name in names}
        texts = {text: None for terms in equations for _, text in terms}
        parsed = [parse(text, symbols, "A term") for text in texts]
        self._terms = ArrayFunction(parsed, [*symbols.values()])
        places = {text: place for place, text in enumerate(texts)}
        self._weights = np.zeros((self._n, len(texts)))
        for row, terms in zip(self._weights, equations, strict=True):
            for weight, text in terms:
                row[places[text]] += weight
        holds = [[symbol in term.free_symbols for symbol in symbols.values()] for term in parsed]
        links = (self._weights != 0) @ np.array(holds, dtype=bool).reshape(-1, len(names))
        reached = np.arange(len(names)) >= self._n
        for _ in range(self._n):
            reached[: self._n] = links @ reached
        self._is_steered = reached[: self._n]

    def choose(self, given: Any) -> tuple[dict[str, Any], dict[str, float]]:
        """The measured states' target, and every value at rest there, or as near as can be.

        By default it is the origin, if that is inside the data and can be held, and else the fixed
        point nearest to the data's middle.
        """
        has_origin = (np.abs(self._middle) < _INSIDE * self._half)[: len(self._measured)]
        if given is None:
            point = self._default(bool(has_origin.all()))
            target = dict(zip(self._measured, point.tolist(), strict=False))
        else:
            unstated = zip(self._measured, has_origin, strict=True)
            target = {name: 0 if is_inside else "auto" for name, is_inside in unstated}
            target |= fields.by_name(given, tuple(self._measured), "target", depth=0)
            fixed = [_number_or_nan(value) for value in target.values()]
            point = self._search(np.array(fixed), _NEAR)[0]
        return target, dict(zip(self._names, point.tolist(), strict=True))

    def drift(self, resting: dict[str, float]) -> tuple[Array, float]:
        """What to take from each equation to put it at rest at these values; and the most that any
        moves in a step, in half ranges. A state that no input reaches may move as it likes."""
        point = np.array([resting[name] for name in self._names])
        values = self._weights @ self._terms(point)
        drift = (values - point[: self._n] if self._dt is None else values) * self._is_steered
        return drift, float(np.abs(drift * (self._dt or 1) / self._half[: self._n]).max())

    def outside(self, target: dict[str, Any], angles: Sequence[str]) -> str:
        """A caveat, if a target is not within the data."""
        for (name, value), (low, high) in zip(target.items(), self._ranges, strict=False):
            if isinstance(value, str):
                continue
            above = (float(value) - low) % math.tau if name in angles else float(value) - low
            if not 0 <= above <= high - low:
                return (
                    f"The target {name} = {float(value):.4g} is outside the data ({low:.4g} to "
                    f"{high:.4g}), where the model was never tested."
                )
        return ""

    def _default(self, has_origin: bool) -> Array:
        origin, free = np.zeros(len(self._measured)), np.full(len(self._measured), np.nan)
        searches = [(free, _INSIDE), (free, 1.0), (origin, 0.0), (free, _NEAR)]
        if has_origin:
            searches.insert(0, (origin, 0.0))
        for fixed, reach in searches:
            point, rests = self._search(fixed, reach)
            if rests:
                return point
        if not len(self._limits):  # Nothing is steered, so the target only says where to linearise.
            return np.asarray(self._middle)
        raise InputError(
            "The identified equations have no fixed point near the data, so there is no target to "
            "hold and no system to write. Save the model itself (as .json), or improve the fit."
        )

    def _search(self, fixed: Array, reach: float) -> tuple[Array, bool]:
        """States and inputs at rest, or the nearest to it. States that are NaN in `fixed` are free
        to move by `reach` half ranges."""
        inputs = np.where(np.diff(self._limits)[:, 0] > 0, np.nan, self._limits[:, 0])
        point = np.concatenate([fixed, np.full(self._n - len(fixed), np.nan), inputs])
        free = np.isnan(point)
        middle, half = self._middle[free], self._half[free]
        reaches = np.where(np.arange(self._n) < len(fixed), reach, _NEAR) * self._half[: self._n]
        states = self._middle[: self._n, None] + np.outer(reaches, [-1, 1])
        low, high = (np.vstack([states, self._limits])[free].T - middle) / half

        def residual(offsets: Array, pull: float) -> Array:
            point[free] = middle + half * offsets
            values = self._weights @ self._terms(point)
            motion = values - point[: self._n] if self._dt is None else values * self._dt
            motion = np.nan_to_num(motion / self._half[: self._n], nan=1e6).clip(-1e6, 1e6)
            return np.append(motion, pull * offsets)

        def fitted(offsets: Array, pull: float) -> Array:
            with np.errstate(all="ignore"):
                found = least_squares(residual, offsets, bounds=(low, high), args=(pull,), **_TIGHT)
            return np.asarray(found.x)

        if not free.any():
            return point, bool(np.abs(residual(half, 0.0)).max() < _AT_REST)
        guesses = np.random.default_rng(0).uniform(-0.9, 0.9, (_GUESSES, len(half)))
        # A pull towards the middle picks among equilibria. A finely sampled plant moves little in a
        # step, and the pull must be weaker still.
        pull = 1e-3 * np.median([np.linalg.norm(residual(guess, 0.0)) for guess in guesses])
        tried = []
        for guess in (0 * half, *guesses):
            offsets = fitted(fitted(np.clip(guess, low, high), pull), 0.0)
            tried.append((np.abs(residual(offsets, 0.0)).max(), point.copy()))
            if tried[-1][0] < _AT_REST:
                return point, True
        return min(tried, key=lambda pair: pair[0])[1], False


def _number_or_nan(target: Any) -> float:
    return np.nan if fields.is_word(target, "auto", {}) else fields.constant(target, {}, "target")
