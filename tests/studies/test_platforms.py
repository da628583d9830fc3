"""Windows, macOS and Dask, as far as their ways can be had on any machine."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import pytest
import tomlkit
from hypothesis import given
from hypothesis import strategies as st
from packaging.requirements import Requirement

from koopman_gym import InputError, load_system
from koopman_gym.files.toml import read_toml
from koopman_gym.studies.definition import read_study

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests/stored"

AGENT = """
import fractions, os, pathlib, shutil, sqlite3, tempfile
from koopman_gym.files import cache

pathlib.Path("gain.txt").read_text()
cache.Entry("kernels", "any").read()
with tempfile.TemporaryDirectory() as folder:
    os.mkdir(os.path.join(folder, "__pycache__"))
    sqlite3.connect(os.path.join(folder, "by-compiled-code")).close()
    os.listdir(folder)
shutil.rmtree("old-logs")
"""
WATCHING = """
import importlib, json, os, shutil, sys, sysconfig, types
sys.path.append(os.getcwd())
from koopman_gym.studies.watcher import Watcher
{platform}
watcher = Watcher("mine")
import mine
print(json.dumps([source.from_agent for source in watcher.sources()]))
"""
PLATFORMS = {
    "Windows": """
os.supports_fd.discard(os.scandir)
importlib.reload(shutil)  # Its rmtree now scans by path.
sys.base_exec_prefix = os.path.abspath("Python")
for name, file in (("_stock", "Python/DLLs/_stock.pyd"), ("fast", "fast.pyd")):
    sys.modules[name] = types.ModuleType(name)
    sys.modules[name].__file__ = os.path.abspath(file)
""",
    "Homebrew": """
sysconfig.get_path = lambda *_: "/opt/homebrew/opt/python/lib"
sys.modules["koopman_gym.studies.watcher"]._SYSTEM = ()  # This machine's Python may be in there.
""",
}


def watched(folder, platform, agent=AGENT):
    for file in ("gain.txt", "fast.pyd", "Python/DLLs/_stock.pyd", "old-logs/run/log"):
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        (folder / file).touch()
    (folder / "mine.py").write_text(agent)
    for path in folder.rglob("*"):
        os.utime(path, (1e9, 1e9))
    command = [sys.executable, "-c", WATCHING.format(platform=platform)]
    variables = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    return json.loads(subprocess.check_output(command, cwd=folder, env=variables))


@pytest.mark.parametrize("platform", PLATFORMS)
def test_only_the_users_files_are_sources(tmp_path, platform):
    extension = ["fast.pyd"] * (platform == "Windows")
    assert watched(tmp_path, PLATFORMS[platform]) == [*extension, "gain.txt", "mine.py"]


def test_bytecode_does_not_make_the_agents_folder_an_output(tmp_path):
    assert watched(tmp_path, "", "import os; os.listdir()") == [".", "mine.py"]


@pytest.mark.parametrize("folder", ["systems", "Users/b\u00e4r", "new/runs/files/best"])
@pytest.mark.parametrize("spelling", ['"{}"', "'{}'", "doubled"])
def test_windows_paths_in_a_study(tmp_path, monkeypatch, folder, spelling):
    monkeypatch.chdir(tmp_path)
    place = Path("lab", folder)
    shutil.copytree(STORED / "agent", place / "trained")
    shutil.copy(STORED / "system.toml", place / "tank.toml")
    Path("reader.py").write_text(
        "import koopman_gym\nclass Reader(koopman_gym.Agent):\n"
        "    def __init__(self, env, **options): ...\n"
    )

    def typed(name):
        text = "\\".join((place / name).parts)
        return json.dumps(text) if spelling == "doubled" else spelling.format(text)

    Path("study.toml").write_text(
        f"""
        envs = [{typed("tank.toml")}, {{ id = "Custom", system = {typed("tank.toml")}, dt = 2 }}]
        # It's a comment with a " in it.
        [[agents]]
        name = {typed("trained")}
        [[agents]]
        name = "reader:Reader"
        label = "two\\nlines"
        files = [{typed("tank.toml")}]
        header = "time\\tx"
        """,
        encoding="utf-8",
    )
    study = read_study(Path("study.toml"))
    first, _ = study.systems.values()
    assert load_system(first) == load_system(STORED / "system.toml")
    agents = {label: job.agent for (_, label, _), job in study.jobs.items()}
    assert "files" in agents[str(place / "trained")]
    options = {"files": [str(place / "tank.toml")], "header": "time\tx"}
    assert agents["two\nlines"]["options"] == options


@given(st.lists(st.text("\\\"'#\n\tUunt é")), st.sampled_from(["C:\\Users\\tom", "\\\\nas\\data"]))
def test_a_path_with_an_invalid_escape_leaves_other_text_alone(tmp_path_factory, texts, path):
    others = f"texts = {json.dumps(texts)}\nraw = '''\"\\q\"\n'''\n"
    others += tomlkit.dumps({"long": tomlkit.string('a "\\q" \n', multiline=True)})
    file = tmp_path_factory.mktemp("toml") / "a.toml"
    file.write_text(f'{others}note = "{path}"  # \\U"\n', encoding="utf-8")
    assert read_toml(file) == tomllib.loads(others) | {"note": path}


def test_a_final_backslash_is_explained(tmp_path):
    (tmp_path / "study.toml").write_text('agents = ["runs\\best\\"]\nenvs = ["TuMap"]\n')
    with pytest.raises(InputError, match="backslash starts an escape: write a path with /"):
        read_study(tmp_path / "study.toml")


@pytest.mark.parametrize(
    ("system", "machine"), [("darwin", "x86_64"), ("darwin", "arm64"), ("linux", "x86_64")]
)
def test_only_intel_macs_are_held_to_their_last_wheels(system, machine):
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    platform = {"sys_platform": system, "platform_machine": machine}
    active = [r for r in map(Requirement, listed) if not r.marker or r.marker.evaluate(platform)]

    def allows(name, version):
        return all(version in r.specifier for r in active if r.name == name)

    assert allows("numba", "0.62.1") and allows("llvmlite", "0.45.1")
    has_wheels = (system, machine) != ("darwin", "x86_64")
    assert allows("numba", "0.63.0") == allows("llvmlite", "0.46.0") == has_wheels


@pytest.mark.slow
def test_ctrl_c_frees_a_dask_workers_thread(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    (tmp_path / "endless.py").write_text(
        "import pathlib, time\n"
        "def law(x):\n"
        "    pathlib.Path(__file__).with_name('began').touch()\n"
        "    time.sleep(600)\n"
    )
    study = tmp_path / "study.toml"
    study.write_text('envs = ["TuMap"]\nagents = ["endless:law"]\nepisodes = 1')
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    local = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        flags = ["--out", tmp_path / "out", "--scheduler", cluster.scheduler_address]
        with subprocess.Popen([sys.executable, "-m", "koopman_gym", "run", study, *flags]) as run:
            while not (tmp_path / "began").exists():
                assert run.poll() is None
                time.sleep(0.05)
            run.send_signal(signal.SIGINT)
        assert run.returncode == 130
        assert client.submit(abs, -1).result(timeout=60) == 1
