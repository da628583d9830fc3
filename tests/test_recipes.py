"""Runs the recipes for tools that the project does not depend on, where those are installed."""

import re
import shlex
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[1] / "docs/recipes.md"
BLOCK = re.compile(r"^```(py|yaml|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("title", "package"),
    [
        ("RL Baselines3 Zoo", "rl_zoo3"),
        ("TorchRL", "torchrl"),
        ("Offline data with Minari", "minari"),
    ],
)
def test_recipe(title, package, tmp_path, monkeypatch):
    if find_spec(package) is None:
        pytest.skip(f"{package} is not installed")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    section = PAGE.read_text(encoding="utf-8").split(f"\n## {title}\n")[1].split("\n## ")[0]
    blocks = BLOCK.findall(section)
    assert blocks
    for language, source in blocks:
        if language == "yaml":
            Path(source.split()[1]).write_text(source)
            continue
        # In a process of its own, as these tools patch Gymnasium.
        arguments = shlex.split(source)[1:] if language == "console" else ["-c", source]
        done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert "RuntimeWarning" not in done.stderr
