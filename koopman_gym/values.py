"""Users' numbers, checked and turned into float64 arrays."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopman_gym.errors import InputError, brief

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

_ROUND_OFF = 1e-6  # Relative; wide enough for a matrix that was computed in float32.


def real_array(value: object, label: str) -> Array:
    """A float64 copy of `value`, which may hold NaN. Masked entries become NaN."""
    try:
        array = np.asarray(unmasked(value))
        if array.dtype.kind == "O" and all(isinstance(v, numbers.Real) for v in array.flat):
            array = array.astype(np.float64)
    except (ValueError, TypeError, OverflowError, RuntimeError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise InputError(
            f"{label} must be real numbers (in rows of equal length), got {brief(value)}."
        )
    return array.astype(np.float64, order="C")


def unmasked(value: Any) -> Any:
    """With NaN for masked entries, also inside lists. NumPy would read what lies under the mask."""
    if isinstance(value, list | tuple):
        is_plain = set(map(type, value)) <= {float, int, np.float64}
        return value if is_plain else [unmasked(part) for part in value]
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "fiuO":
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    return value


def finite_array(value: object, label: str) -> Array:
    array = real_array(value, label)
    if not np.isfinite(array).all():
        raise InputError(
            f"{label} must be finite (no NaN, infinity or masked entry), got {brief(value)}."
        )
    return array


def last_axis(value: object, size: int, label: str) -> Array:
    """An array (..., size), which may hold NaN."""
    array = np.atleast_1d(real_array(value, label))
    if array.shape[-1] != size:
        raise InputError(f"{label} must have shape (..., {size}), got {array.shape}.")
    return array


def number(value: object, label: str) -> float:
    array = finite_array(value, label)
    if array.size != 1:
        raise InputError(f"{label} must be one number, got {brief(value)}.")
    return float(array.item())


def positive_number(value: object, label: str) -> float:
    result = number(value, label)
    if result <= 0:
        raise InputError(f"{label} must be positive, got {result:g}.")
    return result


def whole_number(value: Any, label: str, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{label} must be a whole number of at least {least}, got {brief(value)}.")
    if most is not None and int(value) > most:
        raise InputError(f"{label} is {brief(value)}, past the limit of {most:,}. Use less.")
    return int(value)


def vector(value: object, names: tuple[str, ...], label: str) -> Array:
    """One finite number for each of `names`; a scalar will do for a single name."""
    array = finite_array(value, label)
    if array.ndim > 1 or array.size != len(names):
        raise InputError(
            f"{label} must have shape ({len(names)},), one number for each of "
            f"({', '.join(names)}); got shape {array.shape}."
        )
    return array.reshape(len(names))


def weight_matrix(value: object, size: int, label: str, *, definite: bool) -> Array:
    """A symmetric cost weight, from a number, a diagonal or a matrix."""
    matrix = finite_array(value, label)
    if matrix.ndim == 0 or matrix.shape == (size,):
        matrix = np.eye(size) * matrix
    if matrix.shape != (size, size):
        raise InputError(
            f"{label} must be a number, a diagonal of length {size} or a {size} x {size} matrix; "
            f"got shape {matrix.shape}."
        )
    if size == 0:
        return matrix
    # Each variable has units of its own, so the tests are on the matrix with a unit diagonal.
    diagonal = matrix.diagonal()
    units = np.sqrt(np.where(diagonal > 0, diagonal, np.abs(matrix).max() or 1.0))
    unit_free = matrix / np.outer(units, units)
    if np.abs(unit_free - unit_free.T).max() > _ROUND_OFF:
        raise InputError(f"{label} must be symmetric. Use ({label} + {label}.T) / 2.")
    matrix = (matrix + matrix.T) / 2
    smallest = np.linalg.eigvalsh((unit_free + unit_free.T) / 2)[0]
    if definite and smallest <= 1e-15:
        raise InputError(
            f"{label} must be positive definite, but {_weakest_direction(smallest)}. "
            "Give every input a positive weight."
        )
    if smallest < -1e-12:
        if smallest < -_ROUND_OFF * size or diagonal.min() < 0:
            raise InputError(
                f"{label} must be positive semidefinite, but {_weakest_direction(smallest)}. "
                "No direction may have a negative cost."
            )
        matrix -= smallest * np.diag(units**2)
    return matrix


def _weakest_direction(eigenvalue: float) -> str:
    return f"its smallest eigenvalue is {eigenvalue:.3g}, relative to its diagonal"
