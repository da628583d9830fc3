"""The names that a System's text may use: parameters, states, inputs and definitions."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import sympy

from koopman_gym.errors import InputError
from koopman_gym.expressions.functions import Expr, exact
from koopman_gym.expressions.parser import NAME, parse

MAX_DEFINITIONS = 2000
# In symbols, numbers and operations, once every definition is written out
MAX_EXPANDED = 50_000
MAX_EXPANDED_IN_ALL = 1_000_000
MAX_DEPTH = 130  # The deepest text that the parser takes stays just below this.

_WORD = re.compile(rf"(?<![\w.]){NAME.pattern}(?!\w|\s*\()")


class _Extent(NamedTuple):
    size: int
    depth: int


class Names:
    """`meanings` has an expression for each name, and `constants` for those that are numbers."""

    def __init__(
        self,
        parameters: Mapping[str, float],
        variables: tuple[str, ...],
        definitions: Mapping[str, str],
    ) -> None:
        if len(definitions) > MAX_DEFINITIONS:
            raise InputError(
                f"definitions has {len(definitions):,} entries, past the limit of "
                f"{MAX_DEFINITIONS:,}. Use fewer."
            )
        self.meanings: dict[str, Expr] = {name: sympy.Symbol(name) for name in variables}
        self.meanings |= {name: exact(value) for name, value in parameters.items()}
        self._extents: dict[Expr, _Extent] = {}
        self._expanded = 0
        for name, text in definitions.items():
            _check_order(name, definitions, self.meanings)
            self.meanings[name] = self.parse(text, f"definitions.{name}")
        self.constants = {name: value for name, value in self.meanings.items() if value.is_Number}

    def parse(self, text: str, label: str) -> Expr:
        """The expression, with the definitions that it uses written out."""
        used = [self.meanings[word] for word in _WORD.findall(text) if word in self.meanings]
        size = sum(self._extent(meaning).size for meaning in used)
        self._expanded += size
        if size > MAX_EXPANDED or self._expanded > MAX_EXPANDED_IN_ALL:
            raise InputError(
                f"{label} is too large once its definitions are written out: the limit is "
                f"{MAX_EXPANDED:,} symbols, and {MAX_EXPANDED_IN_ALL:,} for the whole system. Use "
                "each long definition fewer times."
            )
        expression = parse(text, self.meanings, label)
        if any(meaning.args for meaning in used) and self._extent(expression).depth > MAX_DEPTH:
            raise InputError(
                f"{label} nests past the limit of {MAX_DEPTH} operations once its definitions are "
                "written out. Flatten it."
            )
        return expression

    def _extent(self, node: Expr) -> _Extent:
        if node not in self._extents:
            parts = [self._extent(part) for part in node.args]
            self._extents[node] = _Extent(
                size=1 + sum(part.size for part in parts),
                depth=1 + max((part.depth for part in parts), default=0),
            )
        return self._extents[node]


def _check_order(name: str, definitions: Mapping[str, str], known: Mapping[str, Expr]) -> None:
    def undefined_in(user: str) -> list[str]:
        words = _WORD.findall(definitions[user])
        return [word for word in words if word in definitions and word not in known]

    early = undefined_in(name)
    if not early:
        return
    reached, waiting = set[str](), list(early)
    while waiting:
        if (word := waiting.pop()) not in reached:
            reached.add(word)
            waiting += undefined_in(word)
    if name in reached:
        through = "" if name in early else f", through {early[0]}"
        raise InputError(
            f"definitions.{name} is circular: it uses itself{through}. Solve for it, or make it a "
            "state."
        )
    raise InputError(
        f"definitions.{name} uses {early[0]}, which is defined after it. Move {early[0]} above it."
    )
