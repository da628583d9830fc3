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
from koopman_gym.identification.narx.delay_map import MAX_LAG, DelayMap, restored_term
from koopman_gym.identification.narx.model import NarxModel
from koopman_gym.identification.narx.terms import Lags
from koopman_gym.identification.sindy_model import SindyModel
from koopman_gym.identification.subspace import Subspace
from koopman_gym.systems.observer import read_observer
from koopman_gym.values import Array, whole_number

_MAX_BYTES = 200_000_000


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
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            raise InputError(
                f"This is not a model file, or it is damaged ({error!r}). Save the model again."
            ) from None
    return model


def _model(content: dict[str, Any]) -> Model:
    shared = {name: content[name] for name in ("method", "dt", "discrete", "samples")}
    shared |= {name: tuple(content[name]) for name in ("states", "inputs", "notes")}
    shared["held_out"] = HeldOut(**content["held_out"])
    variables, n = shared["states"] + shared["inputs"], len(shared["states"])
    # In version 1, only SINDy's files have ranges, and none has an observer.
    if content.get("ranges") is not None:
        shared["ranges"] = np.array(content["ranges"], dtype=float).reshape(len(variables), 2)
        shared["episode_steps"] = content["episode_steps"]
    shared["observer"] = read_observer(content.get("observer"), n * (MAX_LAG + 1), discrete=True)
    if content["method"] == "narx":
        m = len(shared["inputs"])
        delay_map = DelayMap.restored(content["map"], n + m * bool(content["hidden"]), m)
        memory = whole_number(content["memory"], "memory", delay_map.lags.depth + 1, 2 * MAX_LAG)
        return NarxModel(**shared, map=delay_map, memory=memory)
    if content["method"] != "sindy":
        return _lifted(content, shared)
    found = content["subspace"]
    powers = _matrix(content["powers"], len(variables)).astype(np.int64)
    found |= {name: tuple(found[name]) for name in ("observables", "sizes")}
    found |= {name: np.array(found[name], dtype=float) for name in "KB"}
    return SindyModel(
        **shared,
        field=Combination(
            Library(variables, powers, tuple(content["functions"])),
            np.array(content["weights"], dtype=float).reshape(n, -1),
        ),
        subspace=Subspace(**found),
    )


def _lifted(content: dict[str, Any], shared: dict[str, Any]) -> LiftedModel:
    stored, n = content["dictionary"], len(shared["states"])
    powers, centres = _matrix(stored["powers"], n).astype(np.int64), _matrix(stored["centres"], n)
    dictionary = Dictionary(powers, centres, np.array(stored["width"]), stored["delays"])
    if dictionary.size(len(shared["inputs"])) != len(content["K"]):
        raise ValueError("K does not match the dictionary")
    m = len(shared["inputs"])
    products = tuple(restored_term(term, n, m) for term in content.get("products", ()))
    if Lags.of(products, n).depth > dictionary.delays:
        raise ValueError("a product is older than the delays")
    return LiftedModel(
        **shared,
        dictionary=dictionary,
        K=np.array(content["K"], dtype=float),
        B=np.array(content["B"], dtype=float),
        N=np.array(content.get("N", ()), dtype=float).reshape(len(content["K"]), len(products)),
        product_terms=products,
        relifted_error=content.get("relifted_error"),
        regularisation=content["regularisation"],
        relift=content["relift"],
        memoryless=content["memoryless"] and _lifted(content["memoryless"], shared),
    )


def _matrix(rows: Any, width: int) -> Array:
    return np.array(rows, dtype=float).reshape(-1, width)
