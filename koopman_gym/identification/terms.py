"""Terms in delayed samples, such as `y[-1]^2*u` or `tanh(40*(y - y[-1]))`."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from koopman_gym.compiler.jit import compile_for, header, module_text
from koopman_gym.identification.measurements import Indices
from koopman_gym.values import Array

SHAPES = ("plain", "tanh", "hinge")

_FUNCTIONS: dict[str, Any] = {}


class Factor(NamedTuple):
    """shape(gain (d - offset)), where d is a column's backward difference of some `order`, `lag`
    samples ago. Outputs come first among the columns. A hinge is max(., 0)."""

    column: int
    lag: int = 0
    order: int = 0
    offset: float = 0.0
    gain: float = 1.0
    shape: str = "plain"

    @property
    def binomials(self) -> list[int]:
        return [(-1) ** j * math.comb(self.order, j) for j in range(self.order + 1)]

    def text(self, names: Sequence[str]) -> str:
        parts = [
            {1: "", -1: "-"}.get(weight, f"{weight!r}*") + sample_name(names[self.column], lag)
            for lag, weight in enumerate(self.binomials, self.lag)
        ]
        parts += [repr(-self.offset)] * (self.offset != 0)
        inside = " + ".join(parts).replace("+ -", "- ")
        grouped = f"({inside})" if len(parts) > 1 else inside
        if self.gain != 1:
            inside = f"-{grouped}" if self.gain == -1 else f"{self.gain!r}*{grouped}"
            grouped = f"({inside})"
        return {"plain": grouped, "tanh": f"tanh({inside})", "hinge": f"max({inside}, 0)"}[
            self.shape
        ]


Term = tuple[Factor, ...]


def sample_name(name: str, lag: int) -> str:
    """`y`, `y[-1]`, `u[+1]`."""
    return f"{name}[{-lag:+d}]" if lag else name


def term_text(term: Term, names: Sequence[str]) -> str:
    powers = Counter(factor.text(names) for factor in term).items()
    return "*".join(text + f"^{power}" * (power > 1) for text, power in powers) or "1"


def is_linear(term: Term) -> bool:
    return len(term) < 2 and all(factor.shape == "plain" for factor in term)


class Lags(NamedTuple):
    """What a step reads: so many samples of the outputs; the present input and so many `inputs`
    before it; and with `lead`, the input of the sample that it predicts."""

    outputs: int
    inputs: int
    lead: bool

    @classmethod
    def of(cls, terms: Iterable[Term], n: int) -> "Lags":
        factors = {factor for term in terms for factor in term}
        outputs = [f.lag + f.order for f in factors if f.column < n]
        inputs = [f.lag + j for f in factors if f.column >= n for j in (0, f.order)]
        return cls(1 + max([0, *outputs]), max([0, *inputs]), min([0, *inputs]) < 0)

    @property
    def depth(self) -> int:
        """How many samples before the present one it reaches."""
        return max(self.outputs - 1, self.inputs)


class TermTable(NamedTuple):
    """Terms as arrays, for the kernels: first an entry for each factor, then one for each term."""

    columns: Indices
    lags: Indices
    orders: Indices
    shapes: Indices
    offsets: Array
    gains: Array
    binomials: Array
    degrees: Indices
    factors: Indices

    @classmethod
    def of(cls, terms: Sequence[Term]) -> "TermTable":
        distinct = list(dict.fromkeys(factor for term in terms for factor in term))
        places = {factor: place for place, factor in enumerate(distinct)}
        binomials = np.zeros((len(distinct), 1 + max((f.order for f in distinct), default=0)))
        for row, factor in zip(binomials, distinct, strict=True):
            row[: factor.order + 1] = factor.binomials
        factors = np.zeros((len(terms), max(map(len, terms), default=0)), dtype=np.intp)
        for entries, term in zip(factors, terms, strict=True):
            entries[: len(term)] = [places[factor] for factor in term]
        return cls(
            columns=np.array([f.column for f in distinct], dtype=np.intp),
            lags=np.array([f.lag for f in distinct], dtype=np.intp),
            orders=np.array([f.order for f in distinct], dtype=np.intp),
            shapes=np.array([SHAPES.index(f.shape) for f in distinct], dtype=np.intp),
            offsets=np.array([f.offset for f in distinct], dtype=np.float64),
            gains=np.array([f.gain for f in distinct], dtype=np.float64),
            binomials=binomials,
            degrees=np.array([len(term) for term in terms], dtype=np.intp),
            factors=factors,
        )

    def values(self, series: Array, first: int, lengths: Indices) -> Array:
        """(rows, steps, terms) along each row of a series, from time `first`; 0 past its length."""
        out = np.zeros((len(series), series.shape[1] - first - 1, len(self.degrees)))
        call_kernel("evaluate", self, series, first, lengths, out)
        return out

    def at(self, table: Array, rows: Indices) -> Array:
        """(rows, terms) for the steps that begin at these rows, in order, of a table of samples."""
        steps = np.array([rows[-1] + 1 - rows[0]])
        values = self.values(table[None, : rows[-1] + 2], int(rows[0]), steps)
        return np.asarray(values[0, rows - rows[0]])


def call_kernel(name: str, *arguments: Any) -> None:
    """A function of `kernel.py`, which is compiled on first use."""
    if name not in _FUNCTIONS:
        source = header(fused=False) + module_text("koopman_gym.identification", "kernel")
        _FUNCTIONS[name] = compile_for(source, name, arguments)
    _FUNCTIONS[name](*arguments)
