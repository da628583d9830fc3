"""A Koopman model in other coordinates z = T y: then z' = (T K T^+) z."""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy

from koopman_gym.errors import InputError
from koopman_gym.expressions.codegen import ArrayFunction
from koopman_gym.expressions.functions import Expr, exact
from koopman_gym.koopman.model import KoopmanModel
from koopman_gym.koopman.observables import parse_observable, sample_states
from koopman_gym.koopman.sizes import in_sizes, typical_sizes, without_round_off
from koopman_gym.koopman.spectrum import eigenfunctions
from koopman_gym.systems.fields import named
from koopman_gym.values import Array

_TOLERANCE = 1e-8


def intrinsic(model: KoopmanModel) -> KoopmanModel:
    """The model on its eigenfunctions. A complex pair gives its real and imaginary parts."""
    rows = []
    for function in eigenfunctions(model):
        if function.eigenvalue.imag >= 0:
            rows.append(function.weights.real)
        if function.eigenvalue.imag > 0:
            rows.append(function.weights.imag)
    expressions = [
        sympy.Add(
            *(exact(float(f"{row[i]:.15g}")) * model.expressions[i] for i in np.flatnonzero(row))
        )
        for row in rows
    ]
    names = [f"phi{index + 1}" for index in range(len(rows))]
    return _transformed(model, np.array(rows), names, expressions, checked=False)


def in_coordinates(model: KoopmanModel, coordinates: Mapping[str, object]) -> KoopmanModel:
    system = model.system
    defined: dict[str, Expr] = {}
    for name, text in named(coordinates, "coordinates", "{'eta': 'x1 + x2'}").items():
        defined[name] = parse_observable(system, text, name, defined)
    if not defined:
        raise InputError("coordinates is empty. Give at least one, such as {'eta': 'x1 + x2'}.")
    points = sample_states(system, 20 * len(model.K) + 200)
    basis = model.lift(points)
    values = ArrayFunction(list(defined.values()), system.state_symbols)(points)
    basis, values = (part[np.isfinite(basis).all(axis=1)] for part in (basis, values))
    scale = np.abs(basis).max(axis=0, initial=1e-300)
    T = (np.linalg.lstsq(basis / scale, np.nan_to_num(values, posinf=0, neginf=0))[0]).T / scale
    for name, row, column in zip(defined, T, values.T, strict=True):
        if not np.linalg.norm(basis @ row - column) <= _TOLERANCE * np.linalg.norm(column) < np.inf:
            raise InputError(
                f"{name} is not a linear combination of the observables "
                f"({', '.join(model.observables[:20])}), so it has no linear equation."
            )
    if np.linalg.matrix_rank(_unit_rows(T * scale)[0], rtol=_TOLERANCE) < len(T):
        raise InputError("The coordinates are linearly dependent. Leave one out.")
    return _transformed(model, T, list(defined), list(defined.values()), checked=True)


def _unit_rows(matrix: Array) -> tuple[Array, Array]:
    """The matrix with each row divided by its largest entry, and those divisors."""
    largest = np.abs(matrix).max(axis=1)
    largest[largest == 0] = 1
    return matrix / largest[:, None], largest


def _transformed(
    model: KoopmanModel, T: Array, names: Sequence[str], expressions: Sequence[Expr], checked: bool
) -> KoopmanModel:
    # Round-off is judged with the old observables and the new all of size 1.
    old_sizes = typical_sizes(model.system, model.lift)
    T, new_sizes = _unit_rows(T * old_sizes)
    inverse = np.linalg.pinv(T)
    K, N = in_sizes(model.K, old_sizes), in_sizes(model.N, old_sizes)

    def unclosed(matrix: Array) -> list[int]:
        image = T @ matrix
        size = _TOLERANCE * np.abs(matrix).max(initial=0)
        return np.flatnonzero(np.abs(image @ inverse @ T - image).max(axis=1) > size).tolist()

    def moved(matrix: Array) -> Array:
        tidy = without_round_off((T @ matrix @ inverse).ravel()).reshape(len(T), len(T))
        return in_sizes(tidy, 1 / new_sizes)

    if checked and len(open_rows := unclosed(K)):
        raise InputError(
            f"The coordinates do not close: the equation of {names[open_rows[0]]} needs a function "
            f"outside their span. Add more; the whole subspace has {len(model.K)}."
        )
    kind = "nonlinear" if checked and any(map(unclosed, N)) else model.input_kind
    N = np.array([moved(matrix) for matrix in N]).reshape(len(N), len(T), len(T))
    if kind == "bilinear" and not N.any():
        kind = "linear"
    B = without_round_off((model.B.T / old_sizes) @ T.T).T * new_sizes[:, None]
    return KoopmanModel(model.system, tuple(names), tuple(expressions), moved(K), B, N, kind)
