"""One training study, start-up and report included, on one worker and then on two.

python runs/benchmarks/workers.py
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

STUDY = """
envs = ["UnstableManifold"]
agents = [{ name = "td3", budget = 300000 }]
seeds = [0, 1]
"""


def run(folder, workers):
    out, began = folder / str(workers), time.perf_counter()
    command = ["run", folder / "study.toml", "--out", out, "--workers", str(workers)]
    subprocess.run([sys.executable, "-m", "koopman_gym", *command], check=True, capture_output=True)
    return time.perf_counter() - began, (out / "results.csv").read_text()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        Path(name, "study.toml").write_text(STUDY)
        (one, alone), (two, together) = (run(Path(name), workers) for workers in (1, 2))
    print(f"One worker {one:.0f} s, two {two:.0f} s: {one / two:.2f} times as fast.")
    print("The costs are the same." if alone == together else "The costs differ!")
