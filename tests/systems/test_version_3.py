"""Sensors, drawn parameters and Gaussian starts, as keywords and in files."""

import pickle
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from koopman_gym import InputError, System, load_system

GAUSSIAN = {"mean": 1, "deviation": 2}


def arm(**keywords):
    return System(
        {"th": "w", "w": "(g*sin(th) + u + load)/m - sqrt(b)*w"},
        **{
            "parameters": {"m": 0.2, "g": -2, "b": 0.1, "l": 0.5, "load": 0, "top": 3},
            "definitions": {"height": "l*cos(th)"},
            "start": 1,
            "limits": {"u": "top"},
            "dt": 0.05,
        }
        | keywords,
    )


def test_short_forms_mean_the_long_ones():
    long = {"w": {"reads": "w", "noise": 0.01}, "height": {"reads": "height", "noise": 0}}
    assert arm(sensors={"w": 0.01, "height": 0}) == arm(sensors=long)
    assert arm(sensors=long).readings == ("w", "height")
    assert arm(sensors=long).sensors.read(np.array([1.0, 2.0])) == pytest.approx(
        [2, 0.5 * np.cos(1)]
    )
    # Neither a load, nor what only a limit or a sensor uses
    shares = {"m": (0.18, 0.22), "g": (-2.2, -1.8), "b": (0.09, 0.11)}
    assert arm(vary=0.1).vary == {name: pytest.approx(ends) for name, ends in shares.items()}
    assert arm(vary=0) == arm(sensors={}) == arm()
    assert arm(start=GAUSSIAN) == arm(start=[GAUSSIAN, GAUSSIAN]) != arm(start=(-5, 7))


@given(
    st.sampled_from([None, 0.2, {"m": ("m/2", 0.3), "load": (-1, 1)}, {"m": (0.3, 0.3)}]),
    st.sampled_from([None, {"w": "l/10", "h": {"reads": "height"}, "th": 0}]),
    st.sampled_from([1, {"th": 1, "w": {"mean": "l", "deviation": 2}}]),
)
def test_a_saved_file_is_the_same_system_and_follows_its_parameters(
    tmp_path_factory, vary, sensors, start
):
    system, path = (
        arm(vary=vary, sensors=sensors, start=start),
        tmp_path_factory.mktemp("f") / "a.toml",
    )
    system.save(path)
    assert load_system(path) == system == pickle.loads(pickle.dumps(system))
    assert load_system(path).readings == system.readings
    assert load_system(path, m=0.1, l=2) == system.replace(m=0.1, l=2)
    is_new = vary or sensors or start != 1
    assert tomllib.loads(path.read_text())["version"] == (3 if is_new else 2)


def test_written_settings_follow_and_new_ones_replace_the_old():
    system = arm(vary=0.5, sensors={"w": "l/10"}).replace(m=1, l=2)
    assert system.vary["m"] == (0.5, 1.5) and system.sensors.noise == [0.2]
    other = system.replace(sensors={"th": 0}, vary={"load": (0, 1)})
    assert other.readings == ("th",) and list(other.vary) == ["load"]
    assert other.nominal == arm().replace(m=1, l=2)


def test_the_users_own_names_win():
    system = System(
        {"mean": "-vary*mean + sensors"},
        parameters={"vary": 1, "sensors": 0},
        start={"mean": 2},
        dt=0.1,
    )
    assert system.start.tolist() == [[-2, 2]]
    assert system.replace(vary=0.5).parameters["vary"] == 0.5 and not system.replace(vary=0.5).vary
    assert system.replace(**{"system.vary": 0.5}).vary == {"vary": (0.5, 1.5)}


def test_a_gaussian_start_is_gaussian_and_leaves_the_others_alone():
    plain, mixed, walled = (
        arm(start={"th": 1, "w": w}, bounds=bounds).sample_starts(np.random.default_rng(0), 50_000)
        for w, bounds in ((1, None), (GAUSSIAN, None), (GAUSSIAN, {"w": (-1, 9)}))
    )
    assert stats.kstest(mixed[:, 1], stats.norm(1, 2).cdf).pvalue > 0.01
    assert np.array_equal(plain[:, 0], mixed[:, 0]) and abs(np.corrcoef(mixed.T)[0, 1]) < 0.02
    assert np.array_equal(walled[:, 1], mixed[:, 1].clip(-1, 9))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"vary": {"mass": (0, 1)}}, "vary.mass: Unknown parameter"),
        ({"vary": {"m": (0.3, 0.1)}}, r"vary.m must be \[low, high\] with low < high"),
        ({"vary": {"m": 0.1}}, "vary.m must be a range"),
        ({"vary": {"height": (0, 1)}}, "vary.height is a definition"),
        ({"vary": {"top": (1, 2)}}, "vary.top: no equation or sensor uses top"),
        ({"vary": {"m": (0, 1)}}, "vary.m: .* undefined for the draw m = 0"),
        ({"vary": {"m": (-0.1, 0.33)}}, "vary.m: .* divide by zero"),
        ({"vary": {"m": (0.1, 1), "b": (-0.001, 1)}}, "vary.b: .* undefined"),
        ({"vary": 10}, "vary must be a share"),
        ({"vary": -0.1}, "vary must be a share"),
        ({"vary": [0.1, 0.2]}, "vary must be a share"),
        ({"sensors": {"y": {"reads": "th + u"}}}, "sensors.y.reads uses the input u"),
        ({"sensors": {"u": 0.1}}, "sensors.u.reads uses the input u"),
        ({"sensors": {"y": {"reads": "l"}}}, "sensors.y.reads reads nothing"),
        ({"sensors": {"y": {"noise": 1}}}, "sensors.y reads nothing"),
        ({"sensors": {"y": {"reads": ""}}}, "sensors.y.reads"),
        ({"sensors": {"y": {"reads": "log(th)"}}}, "sensors.y.reads is not finite"),
        ({"sensors": {"th": {"nosie": 1}}}, "sensors.th: Unknown key 'nosie'"),
        ({"sensors": {"th": -1}}, "sensors.th.noise is a standard deviation"),
        ({"sensors": ["th"]}, "sensors must be a dict"),
        ({"start": {"mean": 0, "deviation": -1}}, "states.th.start.deviation is a standard dev"),
        ({"start": {"th": 1, "w": {"mean": 0}}}, "states.w.start: deviation is missing"),
        ({"start": GAUSSIAN, "bounds": 0.5}, "states.th.start is outside the bounds"),
    ],
)
def test_mistakes_name_the_key(keywords, message):
    with pytest.raises(InputError, match=message):
        arm(**keywords)
