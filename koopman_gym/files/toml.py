"""TOML files: reading them, and checking their tables' keys."""

import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from koopman_gym.errors import InputError, brief, unknown
from koopman_gym.files.text import read_text

MAX_BYTES = 2_000_000
MAX_DEPTH = 40

_DOTTED_KEY = re.compile(rf"(?:\.[ \t]*(?:[\w-]+|\"[^\"\n.]*\"|'[^'\n.]*')[ \t]*){{{MAX_DEPTH}}}")
# Comments and the other kinds of string are matched only to be passed over.
_STRINGS = re.compile(
    r"#.*"
    r'|"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*'?"
    r'|"(?P<basic>(?:[^"\\\n]|\\.)*+)"?'
)
_ESCAPE = re.compile(r'\\(?:[btnfr"\\]|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})')
_PASTED = str.maketrans("\u201c\u201d\u2018\u2019\u00a0\u2212", "\"\"'' -", "\u200b")


@contextmanager
def blaming(place: object) -> Iterator[None]:
    """Puts `place` in front of any InputError's message."""
    try:
        yield
    except InputError as error:
        named = str(error).startswith(str(place))
        raise InputError(str(error) if named else f"{place}: {error}") from None


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_BYTES)
    try:
        if _DOTTED_KEY.search(text):  # tomllib takes quadratic time over these.
            raise RecursionError
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(text)
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(_with_backslashes(text))
        # Word processors curl quotes and harden spaces.
        return tomllib.loads(_with_backslashes(text.translate(_PASTED)))
    except RecursionError:
        raise InputError(
            f"{path} nests deeper than the limit of {MAX_DEPTH}. Flatten it."
        ) from None
    except ValueError as error:
        raise InputError(f"{path}: {_explained(str(error), text)}") from None


def table(
    value: object,
    place: str,
    required: Mapping[str, str],
    optional: Sequence[str] = (),
    hints: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """A table under its keys' proper spelling. `required` maps each such key to an example.

    `hints` say what to write for unknown keys that are no misspelling.
    """
    prefix = f"{place}: " if place else ""
    if not isinstance(value, dict):
        raise InputError(f"{place} must be a table, such as [{place}]; got {brief(value)}.")
    spelling = {key.lower(): key for key in (*required, *optional)}
    result: dict[str, Any] = {}
    for key, entry in value.items():
        proper = spelling.get(key.strip().lower())
        if proper is None and (hint := (hints or {}).get(key.strip().lower())):
            raise InputError(f"{prefix}Unknown key {brief(key)}. {hint}")
        if proper is None:
            raise InputError(prefix + unknown("key", key, spelling.values()))
        if proper in result:
            raise InputError(f"{prefix}Duplicate key {key!r}. Keep one of them.")
        result[proper] = entry
    for key, example in required.items():
        if key not in result:
            raise InputError(f"{prefix}{key} is missing. Add a line such as: {example}")
    return result


def check_version(found: object, newest: int) -> None:
    if isinstance(found, str):
        raise InputError(f"The version must be a number with no quotes, got {brief(found)}.")
    if isinstance(found, bool) or found not in range(1, newest + 1):
        raise InputError(
            f"This release reads format versions up to {newest}, not {brief(found)}. "
            "Upgrade koopman-gym."
        )


def _with_backslashes(text: str) -> str:
    r"""In a string with an escape that TOML lacks, such as "C:\Users\tom", none is an escape."""

    def repaired(found: re.Match[str]) -> str:
        is_path = "\\" in _ESCAPE.sub("", found["basic"] or "")
        return found[0].replace("\\", "\\\\") if is_path else found[0]

    return _STRINGS.sub(repaired, text)


def _explained(problem: str, text: str) -> str:
    place, lines = re.search(r"at line (\d+)", problem), text.split("\n")
    quoted = f": {brief(lines[int(place[1]) - 1].strip())}" if place else ""
    if "twice" in problem or "overwrite" in problem or "Duplicate" in problem:
        return f"Duplicate name. {problem[:200]}{quoted}. Rename or remove one of the two."
    if '\\"' in (lines[int(place[1]) - 1] if place else text) or "Unescaped" in problem:
        return (
            f"{problem[:200]}{quoted}. This is not valid TOML. Between double quotes a backslash "
            "starts an escape: write a path with /, or between single quotes."
        )
    return (
        f"{problem[:200]}{quoted}. This is not valid TOML: put text in quotes, write decimals as "
        "0.5, and start a comment with #."
    )
