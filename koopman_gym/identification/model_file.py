"""Reads the JSON files that `Model.save` writes."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.files.text import read_text
from koopman_gym.files.toml import blaming, check_version
from koopman_gym.identification.library import Combination, Library
from koopman_gym.identification.lifted_model import Dictionary, LiftedModel
from koopman_gym.identification.model import VERSION, HeldOut, Model
from koopman_gym.identification.sindy_model import SindyModel
from koopman_gym.identification.subspace import Subspace
from koopman_gym.values import Array

_MAX_BYTES = 200_000_000


def load_model(path: str | os.PathLike[str]) -> Any:
    """The model that `model.save(path)` or `koopman-gym identify --out` stored."""
    text = read_text(Path(path), _MAX_BYTES)
    with blaming(path):
        try:
            content = json.loads(text)
            check_version(content["version"], VERSION)
            model = _model(content)
            past = np.zeros((model.history, len(model.states)))
            model.predict(past, np.zeros((model.history, len(model.inputs))))
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, IndexError, RecursionError) as error:
            raise InputError(
                f"This is not a model file, or it is damaged ({error!r}). Save the model again."
            ) from None
    return model


def _model(content: dict[str, Any]) -> Model:
    shared = {name: content[name] for name in ("method", "dt", "discrete", "samples")}
    shared |= {name: tuple(content[name]) for name in ("states", "inputs", "notes")}
    shared["held_out"] = HeldOut(**content["held_out"])
    if content["method"] != "sindy":
        return _lifted(content, shared)
    variables, found = shared["states"] + shared["inputs"], content["subspace"]
    powers = _matrix(content["powers"], len(variables)).astype(np.int64)
    found |= {name: tuple(found[name]) for name in ("observables", "sizes")}
    found |= {name: np.array(found[name], dtype=float) for name in "KB"}
    return SindyModel(
        **shared,
        field=Combination(
            Library(variables, powers, tuple(content["functions"])),
            np.array(content["weights"], dtype=float),
        ),
        ranges=_matrix(content["ranges"], 2),
        episode_steps=content["episode_steps"],
        subspace=Subspace(**found),
    )


def _lifted(content: dict[str, Any], shared: dict[str, Any]) -> LiftedModel:
    stored, n = content["dictionary"], len(shared["states"])
    powers, centres = _matrix(stored["powers"], n).astype(np.int64), _matrix(stored["centres"], n)
    dictionary = Dictionary(powers, centres, np.array(stored["width"]), stored["delays"])
    if dictionary.size(len(shared["inputs"])) != len(content["K"]):
        raise ValueError("K does not match the dictionary")
    return LiftedModel(
        **shared,
        dictionary=dictionary,
        K=np.array(content["K"], dtype=float),
        B=np.array(content["B"], dtype=float),
        regularisation=content["regularisation"],
        relift=content["relift"],
        memoryless=content["memoryless"] and _lifted(content["memoryless"], shared),
    )


def _matrix(rows: Any, width: int) -> Array:
    return np.array(rows, dtype=float).reshape(-1, width)
