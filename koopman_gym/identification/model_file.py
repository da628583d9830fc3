"""Reads the JSON files that `Model.save` writes."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.files.text import read_text
from koopman_gym.files.toml import blaming, check_version
from koopman_gym.identification.angles import Angle
from koopman_gym.identification.edmd.model import LiftedModel
from koopman_gym.identification.model import VERSION, HeldOut, Model
from koopman_gym.identification.narx.delay_map import MAX_LAG
from koopman_gym.identification.narx.model import NarxModel
from koopman_gym.identification.sindy.model import SindyModel
from koopman_gym.systems.observer import observer_of_states

_MAX_BYTES = 200_000_000
_KINDS: dict[str, type[Model]] = {
    "sindy": SindyModel,
    "narx": NarxModel,
    "edmd": LiftedModel,
    "dmd": LiftedModel,
}


def load_model(path: str | os.PathLike[str]) -> Any:
    """The model that `model.save(path)` or `koopman-gym identify --out` stored."""
    text = read_text(Path(path), _MAX_BYTES)
    with blaming(path):
        try:
            content = json.loads(text)
            check_version(content["version"], VERSION)
            model = _model(content)
            past = np.zeros((1, model.history, len(model.states)))
            model.predict_batch(past, np.zeros((1, model.history, len(model.inputs))))
        except InputError:
            raise
        except (
            ValueError,
            LookupError,
            OverflowError,
            TypeError,
            AttributeError,
            RecursionError,
        ) as error:
            raise InputError(
                f"This is not a model file, or it is damaged ({error!r}). Save the model again."
            ) from None
    return model


def _model(content: dict[str, Any]) -> Model:
    shared = {name: content[name] for name in ("method", "dt", "discrete", "samples")}
    shared |= {name: tuple(content[name]) for name in ("states", "inputs", "notes")}
    shared["held_out"] = HeldOut(**content["held_out"])
    shared["angles"] = tuple(Angle(*angle) for angle in content.get("angles", ()))  # Version 3
    variables, n = shared["states"] + shared["inputs"], len(shared["states"])
    # In version 1, only SINDy's files have ranges, and none has an observer.
    if content.get("ranges") is not None:
        shared["ranges"] = np.array(content["ranges"], dtype=float).reshape(len(variables), 2)
        shared["episode_steps"] = content["episode_steps"]
    if (observer := content.get("observer")) is not None:
        shared["observer"] = observer_of_states(observer, n * (MAX_LAG + 1))
    return _KINDS[content["method"]].restored(content, shared)
