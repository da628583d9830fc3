"""`identify`: from measurements to a model, with its held-out error."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, brief, unknown
from koopman_gym.identification.choice import best_model
from koopman_gym.identification.measurements import Measurements
from koopman_gym.identification.model import Model
from koopman_gym.identification.sindy.library import MAX_TERMS
from koopman_gym.logs.arrays import episodes_from
from koopman_gym.values import number, positive_number, whole_number

_OPTIONS = {
    "auto": ("feedthrough",),
    "sindy": ("degree", "functions", "threshold", "sparse_subspace"),
    "narx": ("degree", "delays", "feedthrough"),
    "edmd": (
        "lifting",
        "degree",
        "delays",
        "regularisation",
        "max_size",
        "products",
        "feedthrough",
    ),
    "dmd": (),
}
_WHOLE = {"degree": (1, 20), "delays": (0, MAX_TERMS), "max_size": (1, MAX_TERMS)}


def identify(
    states: Any,
    inputs: Any = None,
    dt: float | None = None,
    method: str = "auto",
    *,
    discrete: bool | None = None,
    state_names: Sequence[str] | None = None,
    input_names: Sequence[str] | None = None,
    angles: Sequence[str] | None = None,
    **options: Any,
) -> Any:
    """Fit a model to measurements. The result has `equations`, `predict`, `held_out` and `save`.

    Args:
        states: A list of arrays or DataFrames, one an episode, with a row a sample. NaN or a
            masked entry splits an episode, and so does a jump in a pandas index. Columns are
            matched by their names.
        inputs: Likewise, each held until the next sample. An episode's last row is optional.
        dt: The time between samples. With none, the data are those of a map.
        method: `"sindy"`, `"narx"`, `"edmd"` or `"dmd"`. `"auto"` is SINDy, and NARX where no
            sparse equations in the measured columns fit.
        discrete: True makes SINDy find a map although `dt` is given.
        angles: The states that are angles, in radians. SINDy's terms then hold their sines and
            cosines. A column that jumps by a full turn is one too, unless the list is empty.
        options: For SINDy, which they select: `degree`, `functions`, `threshold`,
            `sparse_subspace`. For NARX: `degree`, `delays`, `feedthrough`. For EDMD: those, and
            `lifting`, `products`, `regularisation`, `max_size`. The data choose the rest.
    """
    if dt is None and discrete is False:
        raise InputError("A flow needs dt, the time between samples.")
    step = None if dt is None else positive_number(dt, "dt")
    episodes = episodes_from(states, inputs, step, state_names, input_names)
    return fit_model(Measurements.of(episodes, bool(discrete), angles), method, options)


def fit_model(data: Measurements, method: str, options: dict[str, Any]) -> Model:
    return best_model(data, *_checked(str(method).lower(), options))


def _checked(method: str, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    if method not in _OPTIONS:
        raise InputError(unknown("method", method, _OPTIONS))
    given = {key: value for key, value in options.items() if value is not None}
    if method == "auto" and given.keys() - _OPTIONS["auto"]:
        method = "sindy"  # Its options say which equations are wanted.
    for key, value in given.items():
        if key not in _OPTIONS[method]:
            others = " or ".join(name for name, known in _OPTIONS.items() if key in known)
            hint = f" It belongs to the method {others}." if others else ""
            raise InputError(f"{method}: {unknown('option', key, _OPTIONS[method])}{hint}")
        if key in _WHOLE:
            given[key] = whole_number(value, key, *_WHOLE[key])
        elif key in ("threshold", "regularisation") and number(value, key) < 0:
            raise InputError(f"{key} must be 0 or more, got {value}.")
        elif key in ("feedthrough", "products") and not isinstance(value, bool | np.bool_):
            raise InputError(f"{key} must be true or false, got {brief(value)}.")
    return method, given
