"""Opens a measurement file by its kind, as variables or as delimited text."""

import csv
import functools
import gzip
import importlib
import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, needs_extra
from koopman_gym.files.archives import MAX_BYTES, read_arrays
from koopman_gym.files.text import decoded, read_bytes, read_text
from koopman_gym.logs.matlab import read_mat
from koopman_gym.logs.variables import Unread, Variables, too_large

MAX_TEXT = 500_000_000

_HDF5 = (".h5", ".hdf5", ".hdf", ".he5", ".nc", ".nc4")
_PARQUET = (".parquet", ".pq", ".parq")
_WORKBOOKS = (".xlsx", ".xlsm")
_TOP_ROWS = 1000  # A sheet's header is among these.
_BLOCK = 1 << 24  # Bytes unpacked at a time


def holds_variables(path: Path) -> bool:
    return path.suffix.lower() in (".npz", ".npy", ".mat", *_HDF5, *_PARQUET)


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    suffix = path.suffix.lower()
    if suffix == ".npz":
        yield Variables(read_arrays(path))
    elif suffix == ".npy":
        with _damage("NPY"):
            array = np.load(path, mmap_mode="r", allow_pickle=False)  # So a false shape is harmless
        yield Variables({"" if array.dtype.names else "x": array})
    elif suffix in _PARQUET:
        parquet = _library("pyarrow.parquet", "Parquet")
        with _damage("Parquet"), parquet.ParquetFile(path) as file:
            yield Variables(_parquet_columns(file))
    elif _opening(path).startswith(b"CDF"):
        raise InputError("This is netCDF-3, which is not read. Convert it: nccopy -k nc4 OLD NEW")
    elif suffix in _HDF5 or _opening(path).startswith((b"MATLAB 7.3", b"\x89HDF")):
        h5py = _library("h5py", "HDF5, or MAT of version 7.3,")
        from koopman_gym.logs.hdf5 import Tree

        with _damage("HDF5"), h5py.File(path, "r") as file:
            yield Variables(Tree(file).content)
    else:
        with _damage("MAT"):
            tree = read_mat(read_bytes(path, MAX_BYTES))
        yield Variables(tree)


def read_texts(path: Path) -> dict[str, str]:
    """The file's delimited text; or a workbook's, by sheet."""
    suffix = path.suffix.lower()
    if suffix in (".xls", ".ods", ".xlsb"):
        raise InputError("This kind of spreadsheet is not read. Save it as .xlsx or CSV.")
    if suffix in _WORKBOOKS:
        return _sheets(path)
    return {"": decoded(_gunzipped(path), path) if suffix == ".gz" else read_text(path, MAX_TEXT)}


def _library(module: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(needs_extra(f"Reading {kind}", "formats")) from None


@contextmanager
def _damage(kind: str) -> Iterator[None]:
    """Each library has many kinds of error for a damaged file."""
    try:
        yield
    except (InputError, FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except Exception as error:
        cause = "it holds pickled objects" if "Python objects" in str(error) else str(error)[:200]
        raise InputError(f"This is not a usable {kind} file ({cause}). Save it again.") from None


def _opening(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(16)


def _gunzipped(path: Path) -> bytes:
    packed, blocks = read_bytes(path, MAX_TEXT), list[bytes]()
    with _damage("gzip"), gzip.open(io.BytesIO(packed)) as file:
        while block := file.read(_BLOCK):
            blocks.append(block)
            if sum(map(len, blocks)) > MAX_TEXT:
                raise too_large(MAX_TEXT)
    return b"".join(blocks)


def _sheets(path: Path) -> dict[str, str]:
    _library("openpyxl", "a workbook")
    from koopman_gym.logs.workbook import sheet_rows

    packed, texts, room = io.BytesIO(read_bytes(path, MAX_TEXT)), {}, MAX_TEXT
    with _damage("Excel"):
        if sum(member.file_size for member in zipfile.ZipFile(packed).infolist()) > MAX_TEXT:
            raise too_large(MAX_TEXT)
        for title, rows in sheet_rows(packed):
            text, width = io.StringIO(), 0
            writer = csv.writer(text, delimiter="\t", lineterminator="\n")
            for row in rows:
                while row and not row[-1]:
                    row.pop()
                width = max(width, len(row))
                room -= writer.writerow(row)
                if room < 0:
                    raise too_large(MAX_TEXT)
            # The header gets the sheet's width, as a remark beside the table is no stray separator.
            texts[title] = text.getvalue().replace("\n", "\t" * width + "\n", _TOP_ROWS)
    return texts


def _parquet_columns(file: Any) -> dict[str, Unread]:
    groups = [file.metadata.row_group(index) for index in range(file.num_row_groups)]
    sizes = dict.fromkeys(file.schema_arrow.names, 0)
    for group in groups:
        for part in map(group.column, range(group.num_columns)):
            path = part.path_in_schema
            name = path if path in sizes else path.partition(".")[0]
            sizes[name] += max(8 * part.num_values, part.total_uncompressed_size)
    if 8 * file.metadata.num_rows > MAX_BYTES:
        raise too_large()

    def read(name: str) -> Any:
        return file.read([name], use_threads=False).column(0).to_numpy()

    columns = {name: Unread(size, functools.partial(read, name)) for name, size in sizes.items()}
    index = "__index_level_0__"  # pandas' name for an index that has none
    if index in columns and str(file.schema_arrow.field(index).type).startswith("timestamp"):
        columns.setdefault("timestamp", columns.pop(index))
    return columns
