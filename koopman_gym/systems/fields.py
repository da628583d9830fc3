"""The named parts of a System's definition, read from the forms in which users give them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from koopman_gym.errors import InputError, brief, unknown
from koopman_gym.expressions.formatting import format_expression
from koopman_gym.expressions.functions import Expr
from koopman_gym.expressions.parser import NAME, parse
from koopman_gym.values import Array, number

_LARGEST_END = 1e100  # Squares of bounds, times the horizon, must stay finite.
_MOST_NOISE = 1e50  # The default bounds lie a million kicks away, and their squares must be finite.


def named(value: object, label: str, example: str) -> dict[str, Any]:
    """A dict keyed by plain names; SymPy symbols stand for their names."""
    if not isinstance(value, Mapping):
        raise InputError(f"{label} must be a dict such as {example}, got {brief(value)}.")
    result = {str(key): entry for key, entry in value.items()}
    for name in result:
        if not (NAME.fullmatch(name) and name.isidentifier()):
            raise InputError(
                f"{label}: {brief(name)} is not a name. Use letters, digits and underscores, "
                "and start with a letter."
            )
    return result


def check_distinct(**groups: Mapping[str, Any]) -> None:
    seen: dict[str, str] = {}
    for group, names in groups.items():
        for name in names:
            if seen.setdefault(name, group) != group:
                raise InputError(
                    f"{group}.{name}: Duplicate name {name!r}: it is in both {seen[name]} and "
                    f"{group}, so one would shadow the other. Rename one."
                )


def equation_text(value: object, label: str) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, sympy.Expr):
        return format_expression(value)
    if isinstance(value, int | float) and not isinstance(value, bool):
        return repr(number(value, label))
    raise InputError(f"{label} must be text such as 'mu*x1 + u', got {brief(value)}.")


def constant(value: object, parameters: Mapping[str, Expr], label: str) -> float:
    """A number, or an expression in the parameters such as `1 - 1/r`."""
    if isinstance(value, str | sympy.Expr):
        return float(parse(equation_text(value, label), parameters, label))
    return number(value, label)


def deviation(value: object, parameters: Mapping[str, Expr], label: str) -> float:
    size = constant(value, parameters, label)
    if not 0 <= size <= _MOST_NOISE:
        raise InputError(
            f"{label} is a standard deviation, so it must be from 0 to {_MOST_NOISE:g}; got "
            f"{size:g}."
        )
    return size


def is_linear(node: Expr) -> bool:
    """As it is written, and but for a constant."""
    varying = [part for part in node.args if part.free_symbols]
    if node.is_Add or (node.is_Mul and len(varying) == 1):
        return all(map(is_linear, varying))
    return not varying


def has_text(value: Any) -> bool:
    """Whether an expression or a word is anywhere in a setting."""
    if isinstance(value, np.ndarray) and value.dtype.kind not in "OU":
        return False
    return any(map(has_text, value)) if is_sequence(value) else isinstance(value, str | sympy.Expr)


def plain(value: Any, depth: int) -> Any:
    """A setting that was read without error, as floats and text in lists at most `depth` deep."""
    if isinstance(value, str | sympy.Expr):
        return str(equation_text(value, "A setting"))
    if depth and is_sequence(value):
        return [plain(part, depth - 1) for part in value]
    numbers = np.asarray(value, dtype=np.float64)
    return numbers.tolist() if depth else numbers.item()


def is_word(value: object, word: str, parameters: Mapping[str, Expr]) -> bool:
    """Whether `value` is this word of ours, and not a parameter that happens to have its name."""
    if not isinstance(value, str):
        return False
    written = value.strip().lstrip("+-")
    return written.lower() == word and written not in parameters


def interval(
    value: Any, parameters: Mapping[str, Expr], label: str, *, wide: bool, one_sided: bool = False
) -> Array:
    """[low, high] from a pair, or from one number for plus and minus that number."""

    def end(entry: Any) -> float:
        is_infinite = isinstance(entry, float) and math.isinf(entry)
        if not (is_infinite or is_word(entry, "inf", parameters)):
            return constant(entry, parameters, label)
        if not one_sided:
            raise InputError(f"{label} must be finite. It may be huge: write 1e9 for no limit.")
        return -math.inf if str(entry).strip().startswith("-") else math.inf

    if not is_sequence(value):
        half_width = end(value)
        value = (-half_width, half_width)
    if len(value) != 2:
        raise InputError(f"{label} must be [low, high], got {brief(value)}.")
    low, high = map(end, value)
    if low > high or (wide and low == high):
        raise InputError(f"{label} must be [low, high] with low < high, got [{low:g}, {high:g}].")
    if any(_LARGEST_END < abs(side) < math.inf for side in (low, high)):
        raise InputError(f"{label} reaches past the limit of {_LARGEST_END:g}. Narrow it.")
    return np.array([low, high])


def by_name(value: Any, names: tuple[str, ...], label: str, *, depth: int) -> dict[str, Any]:
    """Entries keyed by name, from a dict, a list in order, or one entry for all.

    `depth` is that of a single entry: 0 for a number, 1 for an interval.
    """
    if value is None:
        return {}
    if isinstance(value, Mapping):
        entries = {str(key): entry for key, entry in value.items()}
        for key in entries:
            if key not in names:
                raise InputError(f"{label}: {unknown('name', key, names)}")
        return entries
    if not is_sequence(value) or (depth == 1 and not any(map(is_sequence, value))):
        return dict.fromkeys(names, value)
    if len(value) != len(names):
        raise InputError(
            f"{label} needs one entry for each of ({', '.join(names)}), got {len(value)}."
        )
    return dict(zip(names, value, strict=True))


def listed(numbers: Mapping[str, float]) -> str:
    """`a = 1, b = 0.5`."""
    return ", ".join(f"{name} = {value:g}" for name, value in numbers.items())


def is_sequence(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)
