"""Nested variables under dotted names. Structs and groups nest; cell arrays are episodes."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, unknown
from koopman_gym.files.archives import MAX_BYTES
from koopman_gym.logs.delimited import matching
from koopman_gym.logs.times import guess_time

MAX_DEPTH = 40
MAX_PARTS = 200_000

_LISTED = 12
_REMEDIES = {  # By class, in MATLAB's language, for an object called {0}
    "table": "writetable({0}, 'log.csv')",
    "timetable": "writetimetable({0}, 'log.csv')",
    "timeseries": "t = {0}.Time; x = {0}.Data; save('log.mat', 't', 'x')",
    "datetime": "{0} = seconds({0} - {0}(1)), and save it again",
    "duration": "{0} = seconds({0}), and save it again",
    "sparse": "{0} = full({0}), and save it again",
    "iddata": "t = {0}.SamplingInstants; y = {0}.y; u = {0}.u; save('log.mat', 't', 'y', 'u')",
    "Simulink.SimulationData.Dataset": (
        "writetimetable(extractTimetable({0}), 'log.csv'), or log as Structure With Time"
    ),
}


@dataclass(frozen=True)
class Unread:
    """An array that is read only if it is wanted, and about how many bytes it will take."""

    size: int
    read: Callable[[], Any]


@dataclass(frozen=True)
class MatlabObject:
    """Such as a table or a timeseries. Its data are in a form that only MATLAB reads."""

    kind: str

    def refusal(self, path: str) -> str:
        remedy = _REMEDIES.get(self.kind, "take the numbers out of {0}, and use save")
        return (
            f"{path} is a MATLAB object ({self.kind}), which only MATLAB can read. Save it as "
            f"plain arrays or CSV. In MATLAB: {remedy.format(path)}."
        )


def too_large(limit: int = MAX_BYTES) -> InputError:
    return InputError(f"It unpacks past the limit of {limit / 1e6:g} MB. Split it.")


def check_nesting(depth: int, parts: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"It nests deeper than the limit of {MAX_DEPTH}. Save plain arrays.")
    if parts > MAX_PARTS:
        raise InputError(
            f"It has more than the limit of {MAX_PARTS:,} cells and fields. Save plain arrays."
        )


class Variables:
    """From a tree of dicts, lists, arrays, `Unread`s and `MatlabObject`s."""

    def __init__(self, tree: dict[str, Any]) -> None:
        self._episodes: dict[str, list[Any]] = {}
        self._read: dict[str, list[Any]] = {}
        self._objects: dict[str, MatlabObject] = {}
        self._bytes = 0
        for path, leaf in _leaves(tree, ""):
            if isinstance(leaf, MatlabObject):
                self._objects.setdefault(path, leaf)
            else:
                self._episodes.setdefault(path, []).append(leaf)

    def locate(self, name: str) -> tuple[str, int | None]:
        """A variable's path; and for x2, where x is a matrix, the number of its column."""
        numbered = re.fullmatch(r"(.+?)(\d{1,3})", name)
        if (path := self._path(name)) is not None:
            return path, None
        if numbered and (path := self._path(numbered[1])) is not None:
            return path, int(numbered[2])
        problem = unknown("variable", name, self._episodes)
        for path, found in self._objects.items():
            if matching(path.rpartition(".")[2], name.split(".")):
                raise InputError(found.refusal(path))
        if self._objects:
            # A table is likelier to hold it than a string or a model is.
            path = max(self._objects, key=lambda path: self._objects[path].kind in _REMEDIES)
            problem += f" It may be inside an object: {self._objects[path].refusal(path)}"
        raise InputError(problem)

    def time_of(self, path: str, taken: Sequence[str], name: str | None) -> str | None:
        """The variable of this `name`, or else of a name for time, that is nearest to a path."""
        parts = path.split(".")
        others = [other for other in self._episodes if other not in taken]
        for depth in range(len(parts), -1, -1):
            beside = [other for other in others if other.split(".")[:-1] == parts[:depth]]
            titles = [other.rpartition(".")[2] for other in beside]
            place = guess_time(titles) if name is None else next(iter(matching(name, titles)), None)
            if place is not None:
                return beside[place]
        if name is not None:
            return self.locate(name)[0]
        times = [other for other in others if _is_time(other)]
        for other, found in self._objects.items() if not times else ():
            if found.kind in ("datetime", "duration") and _is_time(other):
                raise InputError(found.refusal(other))
        return times[0] if len(times) == 1 else None

    def columns(self, name: str) -> list[dict[str, Any]]:
        """For each episode. A matrix x stands for its columns x1, x2, ..."""
        path, number = self.locate(name)
        found = []
        for array in self.arrays(path):
            if array.ndim not in (1, 2):
                raise InputError(
                    f"{name} has shape {array.shape}. Save a vector or a matrix of samples."
                )
            is_upright = array.ndim == 1 or len(array) >= array.shape[1]
            parts = [array] if array.ndim == 1 else list(array.T if is_upright else array)
            if number is None:
                found.append({name + f"{i}" * (len(parts) > 1): p for i, p in enumerate(parts, 1)})
            elif 1 <= number <= len(parts):
                found.append({name: parts[number - 1]})
            else:
                raise InputError(f"There is no {name}: {path} has {len(parts)} columns.")
        return found

    def arrays(self, path: str) -> list[Any]:
        """One for each episode. Cells that each hold one value are the samples of one."""
        if path in self._objects:  # In some of the episodes
            raise InputError(self._objects[path].refusal(path))
        if path not in self._read:
            leaves = self._episodes[path]
            self._bytes += sum(x.size if isinstance(x, Unread) else 8 * np.size(x) for x in leaves)
            if self._bytes > MAX_BYTES:
                raise too_large()
            arrays = [np.squeeze(x.read() if isinstance(x, Unread) else x) for x in leaves]
            is_samples = len(arrays) > 1 and not any(array.ndim for array in arrays)
            self._read[path] = [np.array(arrays)] if is_samples else arrays
        return self._read[path]

    def _path(self, name: str) -> str | None:
        """The whole of a path, or else its last parts."""
        paths, count = list(self._episodes), name.count(".") + 1
        endings = [".".join(path.split(".")[-count:]) for path in paths]
        found = [paths[place] for place in matching(name, paths) or matching(name, endings)]
        if len(found) > 1:
            listed = ", ".join(found[:_LISTED]) + ", ..." * (len(found) > _LISTED)
            raise InputError(f"{name!r} may be any of {listed}. Name one in full: {found[0]}.")
        return found[0] if found else None


def _is_time(path: str) -> bool:
    return guess_time([path.rpartition(".")[2]]) is not None


def _leaves(node: Any, path: str) -> Iterator[tuple[str, Any]]:
    if isinstance(node, np.ndarray) and node.dtype.names:
        node = {name: node[name] for name in node.dtype.names}
    if isinstance(node, dict):
        fields = _simulink(node) if {"time", "signals"} <= node.keys() else node
        for name, child in fields.items():
            yield from _leaves(child, ".".join(filter(None, (path, name))))
    elif isinstance(node, list) or (isinstance(node, np.ndarray) and node.dtype == object):
        for child in node if isinstance(node, list) else node.flat:
            yield from _leaves(child, path)
    elif node is not None and getattr(node, "size", None) != 0:
        yield path, node


def _simulink(struct: dict[str, Any]) -> dict[str, Any]:
    """A structure with time stands for its one signal. Several go by label, or as signals1, ..."""
    signals = [struct["signals"]] if isinstance(struct["signals"], dict) else struct["signals"]
    if not isinstance(signals, list) or not all(
        isinstance(signal, dict) and "values" in signal for signal in signals
    ):
        return struct
    fields = {"time": struct["time"]}
    for number, signal in enumerate(signals, 1):
        label = signal.get("label")
        is_named = isinstance(label, str) and label.strip("<> ") not in ("", *fields)
        fields[label.strip("<> ") if is_named else f"signals{number}"] = signal["values"]
    if len(signals) == 1:
        fields |= dict.fromkeys(("", "signals.values"), signals[0]["values"])
    return fields
