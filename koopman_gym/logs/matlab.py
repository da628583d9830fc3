"""MAT files up to version 7. SciPy reads them, once their nested sizes are checked."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from koopman_gym.files.archives import MAX_BYTES
from koopman_gym.logs.variables import MatlabObject, check_nesting, too_large

_HEADER = 128  # Bytes
_MATRIX = 14  # Types of element
_COMPRESSED = 15
_CONTAINERS = (1, 2, 3)  # Classes of array: cell, struct and object
_OPAQUE = 17
_UNSIZED = (5, 16, _OPAQUE)  # Sparse, function and opaque: their shapes say nothing of their bytes.


def read_mat(content: bytes) -> dict[str, Any]:
    census = _Census("<" if content[_HEADER - 2 : _HEADER] == b"IM" else ">")
    if 0 not in content[:4]:  # Version 4 has no header, no nesting and no compression.
        census.take(content)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", 'Duplicate variable name "None"')
        loaded = scipy.io.loadmat(io.BytesIO(content), simplify_cells=True)
    # SciPy calls every object at the top "None", so their names come from the census.
    return census.objects | {
        name: _with_objects(value)
        for name, value in loaded.items()
        if not name.startswith("__") and not isinstance(value, scipy.io.matlab.MatlabOpaque)
    }


def _with_objects(node: Any) -> Any:
    """SciPy gives an object as a record, whose handle would pass for data."""
    if isinstance(node, scipy.io.matlab.MatlabOpaque):
        *_, kind, _ = node.ravel()[0].item()
        return MatlabObject(kind.decode("latin-1") if isinstance(kind, bytes) else str(kind))
    if isinstance(node, scipy.io.matlab.MatlabObject):
        return MatlabObject(node.classname)
    if isinstance(node, scipy.io.matlab.MatlabFunction):
        return MatlabObject("function_handle")
    if scipy.sparse.issparse(node):
        return MatlabObject("sparse")
    if isinstance(node, dict):
        return {name: _with_objects(child) for name, child in node.items()}
    if isinstance(node, list):
        return [_with_objects(child) for child in node]
    if isinstance(node, np.ndarray) and node.dtype == object:
        return [_with_objects(child) for child in node.flat]
    return node


class _Census:
    """Adds up what every array says of its own size, however deep it lies.

    `objects` are those at the top, by name.
    """

    def __init__(self, byte_order: str) -> None:
        self._order, self._bytes, self._parts = byte_order, 0, 0
        self.objects: dict[str, MatlabObject] = {}

    def take(self, content: bytes) -> None:
        top = list(self._elements(memoryview(content)[_HEADER:]))
        sizes = [self._unpacked_size(body) if kind == _COMPRESSED else 0 for kind, body in top]
        if sum(sizes) > MAX_BYTES:
            raise too_large()
        for (kind, body), size in zip(top, sizes, strict=True):
            if kind == _COMPRESSED:
                stream = zlib.decompressobj()
                body = memoryview(stream.decompress(body, size))[8:]
                if stream.decompress(stream.unconsumed_tail, 1):
                    raise ValueError("a variable is longer than it says")
            self._count(body, 0)

    def _unpacked_size(self, body: memoryview) -> int:
        tag = zlib.decompressobj().decompress(body[:4096], 8)
        return 8 + int(struct.unpack(f"{self._order}II", tag)[1])

    def _count(self, matrix: memoryview, depth: int) -> None:
        elements = self._elements(matrix)
        if (flags := next(elements, None)) is None:
            return
        kind = struct.unpack_from(f"{self._order}I", flags[1])[0] & 0xFF
        if kind == _OPAQUE and depth == 0:
            name, _, class_name = (bytes(next(elements)[1]).decode("latin-1") for _ in range(3))
            self.objects[name] = MatlabObject(class_name)
        if kind not in _UNSIZED:
            _, dimensions = next(elements)
            count = math.prod(struct.unpack(f"{self._order}{len(dimensions) // 4}I", dimensions))
            self._bytes += 8 * count  # Small whole numbers are stored in less.
            check_nesting(depth, count * (kind in _CONTAINERS))
        if self._bytes > MAX_BYTES:
            raise too_large()
        self._parts += 1
        check_nesting(depth, self._parts)
        for inner, body in elements:
            if inner == _MATRIX:
                self._count(body, depth + 1)

    def _elements(self, content: memoryview) -> Iterator[tuple[int, memoryview]]:
        place = 0
        while place + 8 <= len(content):
            kind, size = struct.unpack_from(f"{self._order}II", content, place)
            if not kind:
                raise ValueError("an element has no type")
            if kind >> 16:  # Up to four bytes share their tag's eight.
                yield kind & 0xFFFF, content[place + 4 : place + 4 + (kind >> 16)]
                size = 0
            else:
                yield kind, content[place + 8 : place + 8 + size]
            place += 8 + size + (0 if kind == _COMPRESSED else -size % 8)
