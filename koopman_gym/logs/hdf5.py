"""HDF5 files, which netCDF-4 and MAT of version 7.3 are too. Nothing outside the file is opened."""

import functools
import math
from typing import Any

import h5py
import numpy as np

from koopman_gym.errors import InputError
from koopman_gym.logs import attributes
from koopman_gym.logs.variables import MatlabObject, Unread, check_nesting

_LONGEST_LABEL = 1000  # Characters
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


class Tree:
    """`content` is the file's, for as long as the file is open."""

    def __init__(self, file: Any) -> None:
        self._file, self._parts = file, 0
        self.content = self._node(file, 0)

    def _node(self, item: Any, depth: int) -> Any:
        self._parts += 1
        check_nesting(depth, self._parts)
        if "MATLAB_sparse" in item.attrs:
            return MatlabObject("sparse")
        if isinstance(item, h5py.Group):
            return self._group(item, depth)
        is_usable = isinstance(item, h5py.Dataset) and item.shape is not None
        if not is_usable or "MATLAB_empty" in item.attrs:
            return None
        if "MATLAB_object_decode" in item.attrs:
            return MatlabObject(_matlab_class(item))
        if attributes.text(item.attrs.get("NAME")).startswith(_BARE_DIMENSION):
            return None
        if h5py.check_ref_dtype(item.dtype):
            check_nesting(depth, self._parts + item.size)
            return [self._node(self._file[one], depth + 1) for one in np.ravel(_read(item)) if one]
        size = max(item.size, math.prod(item.chunks or ())) * max(item.dtype.itemsize, 8)
        if _matlab_class(item) == "char" and size <= 8 * _LONGEST_LABEL:
            return "".join(map(chr, np.ravel(_read(item))))
        if item.dtype.names:
            return _fields(item, size)
        return Unread(size, functools.partial(_unpacked, item, attributes.of_dataset(item)))

    def _group(self, group: Any, depth: int) -> Any:
        links = ((name, group.get(name, getlink=True)) for name in group if name[0] != "#")
        items = {name: group[name] for name, link in links if isinstance(link, h5py.HardLink)}
        fields = {_title(name, item): self._node(item, depth + 1) for name, item in items.items()}
        # MATLAB stores an array of structs field by field, each a list with no class of its own.
        is_array = _matlab_class(group) == "struct" and all(
            isinstance(field, list) and "MATLAB_class" not in item.attrs
            for field, item in zip(fields.values(), items.values(), strict=True)
        )
        if not is_array:
            return fields
        return [dict(zip(fields, one, strict=True)) for one in zip(*fields.values(), strict=True)]


def _read(dataset: Any, field: str | None = None) -> Any:
    if dataset.is_virtual or dataset.external:
        raise InputError(f"{dataset.name} is stored in another file. Copy it into this one.")
    values = np.asarray(dataset[()] if field is None else dataset[field])
    return values.T if "MATLAB_class" in dataset.attrs else values


def _unpacked(dataset: Any, described: dict[str, Any], field: str | None = None) -> Any:
    name = ".".join(filter(None, (*dataset.name.split("/"), field)))
    return attributes.unpacked(_read(dataset, field), described, name)


def _fields(dataset: Any, size: int) -> dict[str, Unread]:
    names, shared, fields = dataset.dtype.names, attributes.of_dataset(dataset), {}
    for index, name in enumerate(names):
        own = attributes.of_field(shared, index, len(names))
        read = functools.partial(_unpacked, dataset, own, name)
        fields[attributes.titled(name, own)] = Unread(size // len(names), read)
    return fields


def _title(name: str, item: Any) -> str:
    is_signal = isinstance(item, h5py.Dataset) and not item.dtype.names
    return attributes.titled(name, attributes.of_dataset(item)) if is_signal else name


def _matlab_class(item: Any) -> str:
    return attributes.text(item.attrs.get("MATLAB_class"))
