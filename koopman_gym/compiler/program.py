"""Straight-line arithmetic as data. One Program runs in Python and as machine code."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

# Their results are conditions. Every other operation gives a number.
CONDITIONS = frozenset({"lt", "le", "eq", "ne", "and", "or", "not"})


class Operation(NamedTuple):
    """`operands` are the positions of earlier operations.

    Three kinds have a `detail`: a "constant" its value, an "entry" its argument's name and index,
    and a "lookup" the name of the argument that its operand indexes.
    """

    name: str
    operands: tuple[int, ...] = ()
    detail: object = None


@dataclass(frozen=True, eq=False)
class Program:
    """`arguments` gives each array's length. `results` gives the position of each entry's
    operation, or None for an entry that is never written."""

    arguments: Mapping[str, int]
    operations: tuple[Operation, ...]
    results: Mapping[str, tuple[int | None, ...]]
