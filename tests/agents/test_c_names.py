"""Whatever `to_c` accepts, the system's compilers accept."""

import re
import shutil
import subprocess

import pytest

from koopman_gym import InputError, System, make_agent
from koopman_gym.agent.c_names import check_function_name

LANGUAGES = [("cc", "-xc", "-std=c99"), ("cc", "-xc", "-D_GNU_SOURCE"), ("c++", "-xc++")]
# Words that a compiler knows with no header
BUILT_IN = """asm typeof xor and_eq export mutable typeid thread_local main printf exit abs index
strlen malloc fork isdigit conj cexpf fegetround"""
ORDINARY = """control law pump_control x u step steps table t0 y2 gain filter stabilise torque
isolate follow Round sine log_law expert round_trip new_law M f PID2 gain_t a__b"""


def compiler(language, source, *flags):
    if shutil.which(language[0]) is None:
        pytest.skip(f"needs {language[0]}")
    done = subprocess.run([*language, *flags, "-"], input=source, text=True, capture_output=True)
    assert done.returncode == 0, done.stderr[:2000]
    return done.stdout


def is_accepted(name):
    try:
        check_function_name(name)
    except InputError:
        return False
    return True


@pytest.mark.parametrize("language", LANGUAGES, ids=" ".join)
def test_every_name_in_the_headers_is_refused_or_compiles(language):
    # The comment gets names that would end it, and the code none of them.
    equations = {"sin": "-sin + new", "t0": "sin - t0", "NAN": "int*t0 - NAN"}
    settings = {"limits": {"new": 1}, "parameters": {"int": 2}, "name": "*/ ??/\n\\"}
    agent = make_agent("lqr", System(equations, start=1, dt=0.1, **settings))
    header = compiler(language, "#include <math.h>", "-E", "-P", "-dD")
    names = {*re.findall(r"\b[A-Za-z_]\w*", header), *BUILT_IN.split(), *ORDINARY.split()}
    accepted = sorted(filter(is_accepted, names))
    assert set(ORDINARY.split()) <= set(accepted) and {"round", "cos"} <= names
    source = "".join(map(agent.to_c, accepted))
    source += make_agent("zero", System({"x": "-x"}, start=1, dt=1)).to_c("with_no_input")
    compiler(language, source, "-fsyntax-only", "-Wall", "-Wextra", "-pedantic", "-Werror")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("new", "word of C or C\\+\\+"),
        ("y1", "<math.h> has"),
        ("time", "library has"),
        ("size_t", "type of"),
        ("r\u00e9gler", "ASCII"),
        ("law\n", "ASCII"),
    ],
)
def test_a_refusal_says_why(name, cause):
    with pytest.raises(InputError, match=cause):
        make_agent("lqr", "TuMap").to_c(name)
