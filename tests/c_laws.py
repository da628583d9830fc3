"""Compiles an exported law with the system's compiler."""

import contextlib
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


DRIVER = """
#include <stdio.h>
#include "law.c"

int main(void)
{{
    {real} y[{p}], u[{m}];
    double number;
    law_memory memory;
    law_reset(&memory);
    for (int i = 0; scanf("%lf", &number) == 1; i = (i + 1) % {p}) {{
        y[i] = ({real})number;
        if (i < {p} - 1) continue;
        law(&memory, y, u);
        for (int j = 0; j < {m}; j++) printf("%.17g ", (double)u[j]);
        puts("");
        fflush(stdout);
    }}
    return 0;
}}
"""


@contextlib.contextmanager
def running(source, folder, p, m, real="double"):
    """A law with a memory, named `law`, in a program of its own, as a function of the readings."""
    (folder / "law.c").write_text(source)
    (folder / "main.c").write_text(DRIVER.format(real=real, p=p, m=m))
    strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror", "-O2"]
    subprocess.run([COMPILER, *strict, "main.c", "-o", "main", "-lm"], cwd=folder, check=True)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([folder / "main"], **pipes) as program:

        def act(readings):
            print(*map(float, np.atleast_1d(readings)), file=program.stdin, flush=True)
            return np.array(program.stdout.readline().split(), dtype=float)

        yield act
