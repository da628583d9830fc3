"""Finds the header and the separator of a CSV or TSV file, and reads the wanted columns as text."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopman_gym.errors import InputError, unknown
from koopman_gym.logs.times import guess_time

_SEPARATORS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 200  # Lines
_ROWS_AT_ONCE = 50_000
_UNITS = re.compile(r"\s*[(\[].*[)\]]$")
TEXT = np.dtypes.StringDType()


class NoHeaderError(InputError):
    """No line names all the wanted columns."""


@dataclass(frozen=True, eq=False)
class Table:
    """The cells of each wanted column, the line on which each row stands, and each column's title
    as it is written. `time` is the name of a further column that seems to be the time."""

    columns: dict[str, Any]
    lines: Any
    separator: str
    titles: dict[str, str]
    time: str | None = None


def read_table(text: str, names: Sequence[str], with_time: bool) -> Table:
    source = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="")
    try:
        opening = list(itertools.islice(source, _HEADER_WITHIN))
        skipped, separator, header = _find_header(opening, names)
        places = {name: position_of(name, header) for name in names}
        found = {name: place for name, place in places.items() if place is not None}
        spare = ["" if place in found.values() else title for place, title in enumerate(header)]
        time = None
        if with_time and (place := guess_time(spare)) is not None:
            time = header[place].strip()
            found[time] = place
        source.seek(0)
        reader = _reader(itertools.islice(source, skipped + 1, None), separator)
        rows = _rows(reader, header, list(found.values()), skipped + 1)
        blocks, lines = [np.empty((0, len(found)), TEXT)], [np.empty(0, int)]
        while batch := list(itertools.islice(rows, _ROWS_AT_ONCE)):
            lines.append(np.array([line for line, _ in batch]))
            blocks.append(np.strings.strip(np.array([cells for _, cells in batch], dtype=TEXT)))
    except csv.Error as error:
        raise InputError(f"This is not a CSV file ({error}). Look for a stray quote.") from None
    columns = dict(zip(found, np.vstack(blocks).T, strict=True))
    titles = {name: header[place] for name, place in found.items()}
    return Table(columns, np.concatenate(lines), separator, titles, time)


def matching(name: str, titles: Sequence[str]) -> list[int]:
    """By exact spelling; failing that, without regard to case and spacing, and then to units."""
    for simplify in (str.strip, _plain, lambda text: _plain(_UNITS.sub("", text.strip()))):
        if places := [i for i, cell in enumerate(titles) if simplify(cell) == simplify(name)]:
            return places
    return []


def position_of(name: str, header: Sequence[str]) -> int | None:
    places = matching(name, header)
    if len(places) > 1:
        raise InputError(f"{len(places)} columns are called {name!r}. Rename all but one.")
    return places[0] if places else None


def _plain(text: str) -> str:
    return re.sub(r"[\s_\-\u200b]+", "", unicodedata.normalize("NFKC", text).casefold()).strip(
        "#%'\""
    )


def _reader(lines: Any, separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_header(lines: list[str], names: Sequence[str]) -> tuple[int, str, list[str]]:
    """The line that names every column. A title might too; the data's own header is the last."""
    best: tuple[int, int, list[str]] = (-1, 0, [])
    found: list[tuple[int, str, list[str]]] = []
    for index, line in enumerate(lines):
        if found and re.match(r"[\s\"']*[-+]?\.?\d", line):
            break
        for separator in _SEPARATORS if len(line) < 100_000 else ():
            cells: list[str] = next(_reader([line.lstrip("#% ")], separator), [])
            simple = {
                _plain(text) for cell in cells for text in (cell, _UNITS.sub("", cell.strip()))
            }
            hits = sum(_plain(_UNITS.sub("", name)) in simple for name in names)
            if hits == len(names):
                found.append((index, separator, cells))
                break
            words = sum(bool(re.match(r"\s*[^\W\d]", cell)) for cell in cells) * (separator != " ")
            best = max(best, (hits, words, cells), key=lambda entry: entry[:2])
    if found:
        return found[-1]
    cells = [cell.strip() for cell in best[2] if cell.strip()]
    if not best[1]:
        raise NoHeaderError(
            f"There is no header. Add a first line that names the columns: {', '.join(names)}."
        )
    missing = next(name for name in names if position_of(name, cells) is None)
    raise NoHeaderError(unknown("column", missing, cells))


def _rows(
    reader: Any, header: list[str], places: list[int], offset: int
) -> Iterator[tuple[int, list[str]]]:
    width = len(header)
    for row in reader:
        if not "".join(row).strip() or row[0].startswith(("# ", "##", "```")):
            continue
        if len(row) > width and "".join(row[width:]).strip():
            raise InputError(
                f"Line {offset + reader.line_num} has {len(row)} cells and the header has {width}. "
                "If its numbers hold commas, quote them or separate the cells with semicolons."
            )
        row += [""] * (width - len(row))
        yield offset + reader.line_num, [row[place] for place in places]
