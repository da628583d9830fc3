import csv
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from koopman_gym import evaluate
from koopman_gym.studies import scores
from koopman_gym.studies.results import load_results
from koopman_gym.studies.storage import StudyFolder

HOSTILE = "=1+1 <script>document.title='x'</script> $\\bad$ | é"
STUDY = f"""
name = '''{HOSTILE}'''
envs = [{{id = "TuMap", label = '''{HOSTILE}''', mu = 0.3}}]
agents = [
    {{name = "lqr", label = '''{HOSTILE}'''}},
    {{name = "td3", budget = 320, checkpoints = 2}},
]
seeds = [0, 1]
episodes = 3
"""


@given(st.lists(st.floats(0, 100), min_size=1, max_size=12))
def test_the_interquartile_mean_is_scipys(values):
    ours = scores.interquartile_mean(np.array([np.nan, *values]))
    assert ours == pytest.approx(scipy.stats.trim_mean(values, 0.25))


@pytest.mark.slow
def test_the_report_keeps_names_as_text_and_works_offline(cli, tmp_path):
    (tmp_path / "study.toml").write_text(STUDY, encoding="utf-8")
    out = tmp_path / "out"
    cli("run", tmp_path / "study.toml", "--out", out, "--workers", 1)
    with (out / "results.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 12 and rows[0]["env"] == rows[0]["agent"] == "'" + HOSTILE
    assert "<script>" not in (out / "results.md").read_text(encoding="utf-8")
    board = scores.score_agents(load_results(StudyFolder(out)).envs[0], 0)
    assert not board.pop(HOSTILE).varies and board.popitem()[1].varies  # Only td3 trains.
    folder = next(out.glob("agents/*"))
    assert evaluate("TuMap", str(folder), episodes=1).details["samples"] == 320

    page = (out / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "optimum: exact" in page
    assert set(re.findall(r'(?:src|href)="(.{1,4})', page)) == {"data", "#env"}
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("The rest needs Chromium.")
    drawn = "[...document.images].filter(image => image.naturalWidth).length"
    probe = f"<script>onload = () => document.body.append('drawn ' + {drawn})</script>"
    (tmp_path / "probe.html").write_text(
        page.replace("Content-Security-Policy", "x") + probe, encoding="utf-8"
    )
    quiet = "headless disable-gpu disable-quic no-first-run disable-sync dump-dom"
    quiet += " disable-background-networking disable-component-update"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        quiet += " no-sandbox"  # Chromium will not start as root with its sandbox.
    command = [
        browser,
        *(f"--{flag}" for flag in quiet.split()),
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    shown = subprocess.run(
        [*command, (tmp_path / "probe.html").as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert "drawn 5" in shown and "<title>=1+1 &lt;script&gt;" in shown


@pytest.mark.slow
def test_a_report_of_plants_with_more_states_than_a_study_keeps(cli, tmp_path):
    study = tmp_path / "study.toml"
    study.write_text(
        'envs = ["RandomManifold", "Cascade"]\nagents = ["lqr"]\nseeds = [0]\nepisodes = 2'
    )
    cli("run", study, "--out", tmp_path / "out", "--workers", 1)
    assert (tmp_path / "out/report.html").read_text().count("Trajectories of the first") == 2
