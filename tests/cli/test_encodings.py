"""Output to streams that lack a user's characters, as on Windows when it is redirected."""

import io
import json
import sys
from pathlib import Path

import numpy as np
import pytest

from koopman_gym.cli.main import main

SYSTEM = """
name = "θ plant"
time = "discrete"
steps = 5
states."θ" = { equation = "0.5*θ + u", start = [-1, 1] }
inputs.u = { limits = [-5, 5] }
"""
STUDY = 'envs = ["θ.toml"]\nagents = ["talker:law"]\nepisodes = 2'


@pytest.fixture
def printed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("θ.toml").write_text(SYSTEM, encoding="utf-8")

    def run(encoding, command, status=0):
        stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
        with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
            patch.setenv("PYTHONIOENCODING", encoding)
            patch.setattr(sys, "stdout", stream)
            patch.setattr(sys, "stderr", stream)
            main(command.split())
        text = stream.buffer.getvalue().decode(encoding, "replace")
        assert (stop.value.code or 0) == status, text
        return text

    return run


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_commands_escape_what_a_stream_lacks(printed, encoding):
    inputs = np.random.default_rng(0).uniform(-1, 1, 200)
    states = [1.0]
    for u in inputs[:-1]:
        states.append(0.5 * states[-1] + u)
    rows = [f"{state},{u}" for state, u in zip(states, inputs, strict=True)]
    Path("data.csv").write_text("\n".join(["θ,u", *rows]), encoding="utf-8")
    identify = "identify data.csv --states θ --inputs u --discrete"
    for command in ("compare θ.toml", "analyze θ.toml", identify):
        assert r"\u03b8" in printed(encoding, command)
    assert json.loads(printed(encoding, "compare θ.toml --json"))["env"] == "θ plant"
    assert r"\u03b8" in printed(encoding, "compare θθ", status=2)
    assert "TuMap" in printed(encoding, "list")
    assert "compare" in printed(encoding, "--help")


@pytest.mark.slow
def test_a_study_keeps_its_columns_in_line_and_its_files_in_utf8(printed):
    Path("study.toml").write_text(STUDY, encoding="utf-8")
    Path("talker.py").write_text("print('θ')\nlaw = lambda x: -x / 4", encoding="utf-8")
    lines = printed("cp1252", "run study.toml --out out --workers 1").splitlines()
    header = next(line for line in lines if line.startswith("environment"))
    row = next(line for line in lines if line.startswith(r"\u03b8 plant"))
    assert header.index("optimum") == row.index("exact")
    for name in ("results.csv", "results.md", "report.html"):
        assert "θ plant" in Path("out", name).read_text(encoding="utf-8")
