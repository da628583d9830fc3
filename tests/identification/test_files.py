import datetime
import re

import numpy as np
import pytest
import scipy.io
from hypothesis import assume, example, given
from hypothesis import strategies as st
from measured import CONTROL_EXAMPLE, assert_equations, episodes

from koopman_gym import InputError, load_system
from koopman_gym.logs.reading import Columns, read_episodes
from koopman_gym.logs.sampling import find_sampling

COLUMNS = Columns(["x1", "x2"], ["u"], "t", "run")
FLAGS = ("--states", "x1,x2", "--inputs", "u", "--time", "t", "--episode", "run")


def rows(shift=0.0):
    states, inputs = episodes("UnstableManifold")
    return np.array(
        [
            [e, round(0.02 * k, 2), *x[k] + shift, u[min(k, 58), 0]]
            for e, (x, u) in enumerate(zip(states, inputs, strict=True))
            for k in range(60)
        ]
    )


def clean_text(shift=0.0):
    return "run,t,x1,x2,u\n" + "".join(
        ",".join(map(repr, row)) + "\n" for row in rows(shift).tolist()
    )


def dated(text, pattern):
    def stamp(match):
        moment = datetime.datetime(2024, 3, 1, 23, 59, 59) + datetime.timedelta(
            seconds=float(match[2])
        )
        return f"{match[1]},{moment.strftime(pattern)}"

    return re.sub(r"(?m)^([\d.]+),([\d.]+)", stamp, text)


SAVED_AS = {
    "utf-16 with tabs": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "title and empty rows": lambda text: (
        "Essai né 3\n\n" + text.replace("\n", ",,\n,,,\n")
    ).encode("cp1252"),
    "padded header": lambda text: text.replace("run,t,x1,x2,u", ' Run , T (s),"X1",x2 ,U').encode(
        "utf-8-sig"
    ),
    "row of units": lambda text: text.replace("u\n", "u\nno,s,-,m,N\n", 1).encode(),
    "spaces": lambda text: text.replace(",", "   ").encode(),
    "ISO dates": lambda text: dated(text, "%Y-%m-%dT%H:%M:%S.%fZ").encode(),
    "day first": lambda text: dated(text, "%d/%m/%Y %H:%M:%S.%f").encode(),
    "month first": lambda text: dated(text, "%m/%d/%Y %I:%M:%S.%f %p").encode(),
}


def assert_is_the_data(recording):
    assert recording.dt == 0.02
    np.testing.assert_array_equal(recording.states, episodes("UnstableManifold")[0])
    np.testing.assert_array_equal(
        np.array(recording.inputs)[:, :-1], episodes("UnstableManifold")[1]
    )


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_people_save_them(tmp_path, form):
    (tmp_path / "a.csv").write_bytes(SAVED_AS[form](clean_text()))
    assert_is_the_data(read_episodes([tmp_path / "a.csv"], COLUMNS))


def test_npz_mat_and_several_files(tmp_path):
    run, t, x1, x2, u = rows().T
    np.savez(tmp_path / "a.npz", run=run, t=t, x=np.column_stack([x1, x2]), u=u[:-1])
    scipy.io.savemat(tmp_path / "a.mat", {"log": {"run": run, "t": t, "x1": x1, "x2": x2, "u": u}})
    for name in ("a.npz", "a.mat"):
        assert_is_the_data(read_episodes([tmp_path / name], COLUMNS))
    both = read_episodes([tmp_path / "a.npz", tmp_path / "a.mat"], COLUMNS)
    assert len(both.states) == 40


@given(st.floats(0.006, 0.02), st.integers(300, 15_000))
@example(0.01953125, 300)
def test_rounded_stamps_are_even_and_a_lost_row_is_a_gap(dt, lost):
    assume(abs(dt - 0.01) > 2e-4)  # With a period of one last digit, a carry looks like a lost row.
    times = np.array([float(f"{t:.5g}") for t in dt * np.arange(20_000)])
    whole = find_sampling(times, np.ones(len(times), dtype=bool))
    assert whole.linked[:-1].all() and whole.dt == pytest.approx(dt, rel=1e-5)
    broken = find_sampling(
        np.delete(times, range(lost, lost + 5)), np.ones(len(times) - 5, dtype=bool)
    )
    assert not broken.linked[lost - 1] and broken.linked.sum() > len(times) - 30


def test_a_single_lost_row_among_short_stamps():
    times = np.delete(np.round(0.1 * np.arange(100), 1), 50)
    linked = find_sampling(times, np.ones(99, dtype=bool)).linked
    assert np.flatnonzero(~linked).tolist() == [49, 98]


@pytest.mark.slow
def test_the_command_writes_a_system_that_the_others_accept(cli, tmp_path):
    data, plant = tmp_path / "a.csv", tmp_path / "plant.toml"
    data.write_text(re.sub(r"(?m)^(3\.0,0\.5,)[^,]+", r"\1", clean_text()))
    result = cli("identify", data, *FLAGS, "--out", plant, "--plot", tmp_path / "a.png", "--json")
    assert_equations(result.json["equations"], CONTROL_EXAMPLE, 1e-6)
    assert result.json["samples"] == 1199 and "1 row with a missing value" in result.err
    assert cli("analyze", plant, "--json").json["observables"] == ["x1", "x2", "x1^2"]
    assert "scores on the model" in cli("compare", plant, "--x0=1,1").out


def test_where_the_origin_cannot_be_held_the_target_moves(cli, tmp_path):
    (tmp_path / "a.csv").write_text(clean_text(shift=10.0))
    cli("identify", tmp_path / "a.csv", *FLAGS, "--out", tmp_path / "plant.toml")
    assert load_system(tmp_path / "plant.toml").target[0] == pytest.approx(10, abs=1e-4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\n0.0,0.04,", "\n0.0,0.04,oops", "Line 4, column x1: 'oops"),
        ("x1,x2", "x1,x_two", "Unknown column 'x2'"),
        ("x2,u", "x2,x2,u", "2 columns are called 'x2'"),
        ("\n0.0,0.04,", "\n0.0,0,04,", "Line 4 has 6 cells"),
        ("run,t,x1,x2,u\n", "", "no header"),
    ],
)
def test_bad_files_name_the_cause(cli, tmp_path, old, new, message):
    (tmp_path / "a.csv").write_text(clean_text().replace(old, new, 1))
    assert message in cli("identify", tmp_path / "a.csv", *FLAGS, status=2).err


def test_a_pickled_npz_is_never_opened(tmp_path):
    np.savez(tmp_path / "a.npz", x1=np.array([{}], dtype=object))
    with pytest.raises(InputError, match="pickled"):
        read_episodes([tmp_path / "a.npz"], COLUMNS)
