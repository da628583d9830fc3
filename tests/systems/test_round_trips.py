"""However a System is stored, its copy answers other parameters as the System itself does."""

import json
import math
import pickle
import tomllib

import gymnasium as gym
import numpy as np
import pytest
import sympy
from gymnasium.envs.registration import EnvSpec
from hypothesis import given
from hypothesis import strategies as st

from koopman_gym import System, load_system
from koopman_gym.studies.definition import read_study

a, b = sympy.symbols("a b")
# `off` is 0 when the System is stored, so whatever it sets looks unused.
PARAMETERS = {"a": 1.5, "b": 0.25, "off": 0.0}
sizes = st.sampled_from([0.7, np.float32(2), "a", "a*b + 1/3", "half", "pi", a / 3 + b])
small = sizes | st.sampled_from([0, "off"])
negative = st.sampled_from([-1, "-a", -b])


def pair(*entries):
    return st.tuples(*entries) | st.tuples(*entries).map(list)


def for_states(entry):
    by_name = st.fixed_dictionaries({}, optional={"x": entry, "y": entry})
    return st.none() | entry | by_name


weights = (
    small
    | pair(small, small)
    | st.sampled_from([[["a + 1", "b"], ["b", 2]], [np.array([2, 0]), (0, "a")], np.eye(2)])
)
starts = small | pair(negative, small)
terms = st.fixed_dictionaries({"error": st.just("x - a*u")}, optional={"Weight": small})
SETTINGS = st.fixed_dictionaries(
    {
        "start": starts | st.fixed_dictionaries({"x": starts, "y": starts}),
        "limits": st.fixed_dictionaries({"u": st.sampled_from([90, "90*a", (-90, 90 + b)])}),
        "target": st.sampled_from(
            [None, ["a", "a*b"], {"x": "half", "y": "auto"}, ("Auto", b), ["off", "off*b"]]
        ),
        "bounds": for_states(
            st.sampled_from([50, "50*a", ("-50*a", math.inf), ["-inf", 50 + b], (-math.inf, 50)])
        ),
        "noise": for_states(small),
        "Q": weights,
        "Qf": weights,
        "R": sizes | st.lists(sizes, min_size=1, max_size=1),
        "terms": st.none() | st.fixed_dictionaries({"effort": terms}),
    }
)
CHANGES = st.fixed_dictionaries({name: st.floats(0.5, 1.2) for name in PARAMETERS})


def numbers(system):
    names = ("start", "limits", "bounds", "target", "holding_input", "noise", "Q", "R", "Qf")
    found = {name: getattr(system, name).tolist() for name in names}
    return found | {"note": system.note, "fingerprint": system.fingerprint}


def copies(system, folder):
    system.save(folder / "saved.toml")
    yield load_system(folder / "saved.toml")
    yield pickle.loads(pickle.dumps(system))
    spec = gym.make("KoopmanGym/Custom-v0", system=system).spec
    yield load_system(EnvSpec.from_json(spec.to_json()).kwargs["system"])
    (folder / "study.toml").write_text('envs = ["saved.toml"]\nagents = ["zero"]')
    yield load_system(json.loads(json.dumps(read_study(folder / "study.toml").systems))["Custom"])


@pytest.mark.slow
@given(settings=SETTINGS, changes=CHANGES)
def test_every_setting_follows_its_parameters_by_every_route(tmp_path_factory, settings, changes):
    def built(parameters):
        equations, half = {"x": "u - x", "y": "b*x - y"}, {"half": "a/2"}
        return System(equations, parameters=parameters, definitions=half, dt=0.1, **settings)

    system, changed = built(PARAMETERS), built(PARAMETERS | changes)
    for copy in copies(system, tmp_path_factory.mktemp("copies")):
        assert numbers(copy) == numbers(system)
        assert numbers(copy.replace(**changes)) == numbers(changed)


def test_a_rounded_target_is_refined_anew(tmp_path):
    equations = {"x": "u - x", "y": "k*x - y"}
    settings = {"start": 1, "limits": {"u": 5}, "target": [1.0001, 0.33], "dt": 0.1}
    System(equations, parameters={"k": 1 / 3}, **settings).save(tmp_path / "saved.toml")
    loaded = load_system(tmp_path / "saved.toml", k=0.327)
    assert loaded.target == pytest.approx([1.0001, 0.327], abs=1e-4) and "refined" in loaded.note


@pytest.mark.parametrize(
    ("settings", "version"),
    [({"limits": {"u": "r"}}, 1), ({"Q": "r"}, 2), ({"bounds": ("-r", "inf")}, 2)],
)
def test_the_version_is_the_oldest_that_can_say_it(tmp_path, settings, version):
    load_system("LogisticMap", **settings).save(tmp_path / "saved.toml")
    assert tomllib.loads((tmp_path / "saved.toml").read_text())["version"] == version
    assert load_system(tmp_path / "saved.toml", r=2).target == [0.5]


def test_bounds_that_no_file_can_say_get_a_warning(tmp_path, recwarn):
    load_system("Pendulum").save(tmp_path / "saved.toml")
    assert not recwarn
    with pytest.warns(UserWarning, match="bounds of x2 follow"):
        load_system("Duffing", start={"x2": "3*alpha"}).save(tmp_path / "saved.toml")


@pytest.mark.slow
def test_a_job_runs_on_the_system_as_written_and_keeps_its_key(cli, tmp_path):
    (tmp_path / "cautious.py").write_text(
        "import koopman_gym\n"
        "class Cautious(koopman_gym.Agent):\n"
        "    def act(self, x): return [0.0]\n"
        "    def details(self): return {'target': self.system.replace(r=2).target[0]}\n"
    )
    study = tmp_path / "study.toml"
    study.write_text('envs = ["LogisticMap"]\nagents = ["cautious:Cautious"]\nepisodes = 1')
    cli("run", study, "--out", tmp_path / "out", "--workers", 1)
    jobs = read_study(study).jobs
    record = tmp_path / "out/jobs" / f"{jobs['LogisticMap', 'cautious:Cautious', 0].key}.json"
    assert json.loads(record.read_text())["details"]["target"] == 0.5
    assert (
        jobs["LogisticMap", None, 0].key == "1bc7fc39dd9b0fd4bc3e2605"
    )  # As stored folders have it


def test_python_control_gets_definitions_that_follow_its_parameters():
    settings = {"start": 1, "limits": {"u": 1}, "dt": 0.1, "parameters": {"k": 1}}
    plant = System({"x": "u - drag"}, definitions={"drag": "k*x^3"}, **settings).to_control()
    assert plant.dynamics(0, [2], [1], params={"k": 3}) == pytest.approx([1 - 3 * 8])
