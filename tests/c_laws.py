"""Compiles an exported law with the system's compiler."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

COMPILER = shutil.which("cc")


def compiled(source, name, folder):
    (folder / "law.c").write_text(source)
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O1", "-shared", "-fPIC"]
    subprocess.run([COMPILER, *flags, "law.c", "-o", "law.so", "-lm"], cwd=folder, check=True)
    function = ctypes.CDLL(str(folder / "law.so"))[name]

    def act(x, step, m):
        u = np.zeros(m)
        function(np.ascontiguousarray(x).ctypes, ctypes.c_long(step), u.ctypes)
        return u

    return act


def assert_same_in_c(agent, folder):
    system, act = agent.system, compiled(agent.to_c("my_law"), "my_law", folder)
    agent.reset()
    for step, x in enumerate(2 * system.sample_starts(np.random.default_rng(0), 50)):
        assert act(x, step, system.m) == pytest.approx(agent.act(x), rel=1e-11, abs=1e-12)
