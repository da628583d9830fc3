import matplotlib.image
import pytest

from koopman_gym import progress
from koopman_gym.systems.catalogue import CATALOGUE


@pytest.mark.slow
def test_list(cli):
    listed = cli("list", "--json").json
    assert len(listed["environments"]) == len(CATALOGUE)
    assert {"zero", "lqr", "kooc"} <= set(listed["agents"])
    assert "KoopmanGym/TuMap-v0" in cli("list").out


def test_the_main_job(cli, tmp_path):
    out = cli("compare", "UnstableManifold", "--x0=-5,5", "--plot", tmp_path / "a/plot.png").out
    for text in ("optimum (exact)", "990.3276", "416 %", "u = -2.254 x2 + 1.425 x1^2"):
        assert text in out
    assert matplotlib.image.imread(tmp_path / "a/plot.png").std() > 0.05


@pytest.mark.slow
def test_a_first_try_shows_a_koopman_controller(cli):
    def scored(*arguments):
        agents = cli("compare", *arguments, "--episodes", 2, "--json").json["agents"]
        return [name for name, result in agents.items() if "gap" in result]

    assert scored("FiniteTimeBlowup") == ["lqr", "koopman-hjb"]
    assert scored("FiniteTimeBlowup", "--agents", "lqr,kooc") == ["lqr"]
    assert scored("TuMap") == ["lqr", "kooc"]


def test_settings_and_steps_reach_the_environment(cli):
    arguments = ["--x0=2,0", "--set", "Q=1,0", "--set", "dt=0.5", "--steps", "2", "--json"]
    result = cli("compare", "KoopmanGym/QuadraticManifold-v0", *arguments).json
    assert result["optimum"]["mean_cost"] == pytest.approx(3.8065033)


def test_failing_agents_cost_the_others_nothing(cli, tmp_path, monkeypatch):
    code = "print('hi')\ndef nan(x): return float('nan')\ndef fine(x): return -x[0]\n"
    (tmp_path / "my_laws.py").write_text(code)
    monkeypatch.chdir(tmp_path)
    agents = "my_laws:nan,kooc,my_laws:fine,lqr"
    result = cli("compare", "BilinearManifold", "--agents", agents, "--x0=-5,5", "--json").json
    assert result["optimum"]["kind"] == "numerical"
    assert "'my_laws:nan' failed" in result["agents"]["my_laws:nan"]["error"]
    assert "x1^2 (eigenvalue 0.2)" in result["agents"]["kooc"]["error"]
    assert result["agents"]["my_laws:fine"]["gap"] > result["agents"]["lqr"]["gap"] > 0


@pytest.mark.slow
def test_divergence_is_counted_and_plotted(cli, tmp_path):
    arguments = ["--x0=2", "--agents", "lqr", "--plot", tmp_path / "p.svg", "--json"]
    assert cli("compare", "FiniteTimeBlowup", *arguments).json["agents"]["lqr"]["diverged"] == 1
    assert "lqr: diverged" in (tmp_path / "p.svg").read_text()


def test_long_work_shows_a_progress_bar(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", -1)
    with progress.progress_bar("[red]mine", 2, enabled=True) as advance:
        advance(2)
    assert "[red]mine" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["Tumap"], "Did you mean 'TuMap'"),
        (["TuMap", "--agents", "lqe"], "Did you mean 'lqr'"),
        (["TuMap", "--agents", "no_such_module:f"], "importing 'no_such_module' failed"),
        (["TuMap", "--x0=1"], "shape (2,)"),
        (["TuMap", "--x0=a,b"], "real numbers"),
        (["TuMap", "--x0=nan,0"], "finite"),
        (["TuMap", "--set", "dt"], "KEY=VALUE"),
        (["TuMap", "--set", "lambda=1"], "Did you mean 'lam'"),
        (["TuMap", "--steps", "0"], "at least 1"),
        (["TuMap", "--plot", "a.pgn"], "Did you mean 'png'"),
    ],
)
def test_mistakes_exit_with_2(cli, arguments, message):
    assert message in cli("compare", *arguments, status=2).err
