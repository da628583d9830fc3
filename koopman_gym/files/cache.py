"""The disk cache: values in the user's cache folder, addressed by all that they depend on.

It is only ever a shortcut: an entry that is missing, damaged or cannot be written is a miss. So
processes share it without a lock, and any of them may remove an entry at any time.

To keep within the size limit, each write adds its size to a tally. When the tally has reached a
tenth of the limit, the least recently used entries are removed until the next tenth fits.
"""

import contextlib
import hashlib
import math
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Generic, Literal, TypeVar, get_args

import platformdirs

from koopman_gym.errors import InputError, brief
from koopman_gym.files.atomic import write_atomically

Kind = Literal["kernels", "programs", "optima", "references"]
Value = TypeVar("Value")

DEFAULT_MEGABYTES = 500

_FORMAT = "v1"
_DIGEST_SIZE = hashlib.sha256().digest_size
_KEY = re.compile("[0-9a-f]{64}")
_BLOCK = 4096  # Bytes. A file takes whole blocks of the disk, and most entries are tiny.
_HEADROOM = 0.1  # The share of the limit that is written between two scans of the folder


def content_key(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


class Entry(Generic[Value]):
    """The place of one value. The repr of `depends_on` must hold all that the value depends on.

    A value that is not bytes needs `encode` and `decode`.
    """

    def __init__(
        self,
        kind: Kind,
        *depends_on: object,
        encode: Callable[[Any], bytes] = bytes,
        decode: Callable[[bytes], Any] = bytes,
    ) -> None:
        self.key = content_key(*depends_on)
        self._kind, self._encode, self._decode = kind, encode, decode
        self._folder, self._limit = _folder(), _size_limit()

    def read_or_compute(self, compute: Callable[[], Value]) -> Value:
        value = self.read()
        if value is None:
            value = compute()
            self.write(value)
        return value

    def read(self) -> Value | None:
        path = Path(self._folder, self._kind, self.key)
        payload = _payload(path)
        if payload is None:
            return None
        with contextlib.suppress(OSError):
            os.utime(path)  # Marks it as used. Many disks keep no time of access.
        value: Value = self._decode(payload)
        return value

    def write(self, value: Value) -> None:
        payload = self._encode(value)
        content = _checksum(self.key, payload) + payload
        size, headroom = _size_on_disk(len(content)), _HEADROOM * self._limit
        kept = (1 - _HEADROOM) * self._limit
        with contextlib.suppress(OSError):
            if size <= kept:  # Or it would push out all the others, and then go too.
                path = Path(self._folder, self._kind, self.key)
                write_atomically(path, content, durable=False)  # The checksum catches damage.
        with contextlib.suppress(OSError):
            if _is_scan_due(self._folder, size, headroom):
                _evict(self._folder, kept)


def _folder() -> Path:
    folder = os.environ.get("KOOPMAN_GYM_CACHE") or platformdirs.user_cache_dir("koopman-gym")
    return Path(folder, _FORMAT)


def _size_limit() -> float:
    """In bytes."""
    text = os.environ.get("KOOPMAN_GYM_CACHE_MB") or DEFAULT_MEGABYTES
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text) * 1e6
    raise InputError(
        f"KOOPMAN_GYM_CACHE_MB is {brief(text)}, which is no size limit for the cache. Set it to a "
        f"number of megabytes, such as {DEFAULT_MEGABYTES}; to 0 to store nothing; or to inf."
    )


def _payload(path: Path) -> bytes | None:
    """None unless the file is an intact entry."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    payload = content[_DIGEST_SIZE:]
    return payload if content[:_DIGEST_SIZE] == _checksum(path.name, payload) else None


def _checksum(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()


def _size_on_disk(size: int) -> int:
    return math.ceil(size / _BLOCK) * _BLOCK


def _is_scan_due(folder: Path, written: int, headroom: float) -> bool:
    """Adds to the tally, a file with a byte for each block: processes can append without a lock."""
    tally = folder / "koopman-gym.tally"
    was_scanned = tally.exists()  # Earlier releases kept no limit.
    with tally.open("ab") as file:
        file.write(b"." * (written // _BLOCK))
    if was_scanned and tally.stat().st_size * _BLOCK <= headroom:
        return False
    tally.write_bytes(b"")
    return True


def _evict(folder: Path, kept: float) -> None:
    """Removes all but the `kept` bytes that were used last."""
    total = 0
    for _, size, name in sorted(_listing(folder), reverse=True):
        total += size
        # The folder may hold the user's files too. Only the checksum proves that one is ours.
        if total > kept and _payload(Path(name)) is not None:
            with contextlib.suppress(OSError):  # It is gone, or on Windows it is being read.
                Path(name).unlink()


def _listing(folder: Path) -> Iterator[tuple[int, int, str]]:
    """The time of last use, the size and the path of each file that is named like an entry."""
    for kind in get_args(Kind):
        with contextlib.suppress(OSError), os.scandir(folder / kind) as files:
            for file in files:
                with contextlib.suppress(OSError):  # Another process has removed it.
                    if _KEY.fullmatch(file.name) and file.is_file(follow_symlinks=False):
                        status = file.stat()
                        yield status.st_mtime_ns, _size_on_disk(status.st_size), file.path
