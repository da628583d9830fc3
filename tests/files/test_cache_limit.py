"""The disk cache's entries, and its size limit."""

import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from koopman_gym.errors import InputError
from koopman_gym.files.cache import Entry

LIMIT = 409_600  # A hundred blocks
WRITER = """
from koopman_gym.files.cache import Entry

for number in range(400):
    entry, value = Entry("optima", number % 250), b"%d" % (number % 250)
    assert entry.read_or_compute(lambda: value) == value
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("KOOPMAN_GYM_CACHE", str(tmp_path))
    monkeypatch.setenv("KOOPMAN_GYM_CACHE_MB", str(LIMIT / 1e6))
    return tmp_path


def used(folder):
    return sum(-(-file.stat().st_size // 4096) * 4096 for file in folder.glob("v1/*/*"))


def fill(count):
    for number in range(count):
        Entry("optima", "filler", number).write(b"x")


def released_entry(folder, number):
    """As releases without a limit wrote it, last used `number` seconds into the year 2001."""
    key = hashlib.sha256(repr((number,)).encode()).hexdigest()
    path = folder / "v1" / "kernels" / key
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(hashlib.sha256(key.encode() + b"old").digest() + b"old")
    os.utime(path, (1e9 + number, 1e9 + number))
    return path


def test_a_value_is_computed_once_for_what_it_depends_on(folder):
    def value(key, computed):
        entry = Entry("references", key, encode=lambda v: json.dumps(v).encode(), decode=json.loads)
        return entry.read_or_compute(lambda: computed)

    assert [value("a", []), value("a", [1]), value("b", [2])] == [[], [], [2]]


def test_the_limit_holds_after_every_write_and_the_folder_is_seldom_scanned(folder, monkeypatch):
    scanned, scandir = [], os.scandir
    for number in range(200):
        with monkeypatch.context() as patch:
            patch.setattr(os, "scandir", lambda path: scanned.append(path) or scandir(path))
            Entry("optima", number).write(bytes(number % 2 * 5000))
        assert used(folder) <= LIMIT
    assert used(folder) > 0.85 * LIMIT
    assert scanned.count(folder / "v1" / "optima") < 30


def test_the_least_recently_used_go_first_whichever_release_wrote_them(folder):
    paths = [released_entry(folder, number) for number in range(150)]
    assert Entry("kernels", 0).read() == b"old"
    fill(1)
    assert [number for number, path in enumerate(paths) if path.exists()] == [0, *range(62, 150)]


def test_no_file_of_the_users_is_removed(folder, monkeypatch):
    ours, like_a_key = released_entry(folder, 0), "0123456789abcdef" * 4
    names = ["notes.txt", "v1/notes.txt", "v1/kernels/notes.txt", f"v1/kernels/{like_a_key}"]
    files = [folder / name for name in (*names, f"v1/copies/{ours.name}")]
    for file in files:
        file.parent.mkdir(exist_ok=True)
        file.write_bytes(ours.read_bytes())
        os.utime(file, (1, 1))
    monkeypatch.setenv("KOOPMAN_GYM_CACHE_MB", "0")
    fill(3)
    assert all(file.exists() for file in files)
    assert not ours.exists()
    assert not list(folder.glob("v1/optima/*"))


def test_an_entry_past_the_limit_pushes_no_other_out(folder):
    small, large = Entry("programs", "small"), Entry("programs", "large")
    small.write(b"x")
    large.write(bytes(LIMIT))
    assert (small.read(), large.read()) == (b"x", None)


def test_an_entry_that_is_open_on_windows_stays_and_the_others_go(folder, monkeypatch):
    paths, unlink = [released_entry(folder, number) for number in range(100)], Path.unlink

    def refusing(path):
        if path == paths[5]:
            raise PermissionError
        unlink(path)

    monkeypatch.setattr(Path, "unlink", refusing)
    fill(1)
    assert [path for path in paths[:10] if path.exists()] == [paths[5]]


def test_processes_share_a_full_cache(folder):
    writers = [subprocess.Popen([sys.executable, "-c", WRITER]) for _ in range(3)]
    assert [writer.wait() for writer in writers] == [0, 0, 0]
    fill(11)  # Writes at the moment of a scan may miss the tally, and count at the next.
    assert 0.5 * LIMIT < used(folder) <= LIMIT


@pytest.mark.parametrize("text", ["2 GB", "-1", "nan"])
def test_a_bad_limit_is_refused(monkeypatch, text):
    monkeypatch.setenv("KOOPMAN_GYM_CACHE_MB", text)
    with pytest.raises(InputError, match=f"KOOPMAN_GYM_CACHE_MB is '{text}'.*number of megabytes"):
        Entry("optima", 1)


def test_the_limit_can_be_lifted(folder, monkeypatch):
    monkeypatch.setenv("KOOPMAN_GYM_CACHE_MB", "inf")
    fill(120)
    assert used(folder) == 120 * 4096
