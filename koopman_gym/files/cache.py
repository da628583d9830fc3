"""A store of bytes in the user's cache folder, addressed by everything the bytes depend on.

It is only ever a shortcut: an entry that is missing, damaged or cannot be written is a miss.
"""

import contextlib
import hashlib
import os
from pathlib import Path

import platformdirs

from koopman_gym.files.atomic import write_atomically

_FORMAT = "v1"
_DIGEST_SIZE = hashlib.sha256().digest_size


def content_key(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def read(kind: str, key: str) -> bytes | None:
    try:
        stored = _path(kind, key).read_bytes()
    except OSError:
        return None
    payload = stored[_DIGEST_SIZE:]
    return payload if stored[:_DIGEST_SIZE] == _checksum(key, payload) else None


def write(kind: str, key: str, payload: bytes) -> None:
    entry = _checksum(key, payload) + payload
    with contextlib.suppress(OSError):
        write_atomically(_path(kind, key), entry, durable=False)  # The checksum catches damage.


def _checksum(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()


def _path(kind: str, key: str) -> Path:
    folder = os.environ.get("KOOPMAN_GYM_CACHE") or platformdirs.user_cache_dir("koopman-gym")
    return Path(folder, _FORMAT, kind, key)
