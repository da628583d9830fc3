import json
import os
import sys
from types import SimpleNamespace

import pytest
from hypothesis import settings

from koopman_gym.cli.main import main

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the tests marked slow")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    """One cache for the run's workers: a fresh one, unless KOOPMAN_GYM_TEST_CACHE names one."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["KOOPMAN_GYM_CACHE"] = os.environ.get("KOOPMAN_GYM_TEST_CACHE", f"{shared}/cache")


@pytest.fixture
def own_modules(tmp_path):
    """Forgets the modules that a test wrote and imported, so that the next may use their names."""
    before = set(sys.modules)
    yield
    for name in set(sys.modules) - before:
        # A package without __init__.py has no file, but its spec names its folder.
        if str(tmp_path) in repr(getattr(sys.modules[name], "__spec__", None)):
            del sys.modules[name]


@pytest.fixture
def grid_only(monkeypatch):
    """koopman-hjb without its slower methods, which would hide what the cubic splines do."""
    for method in ("fine_grid", "network"):
        monkeypatch.setattr(f"koopman_agents.hjb.choice.fits_{method}", lambda _: False)


@pytest.fixture
def cli(capsys):
    """Runs the command in this process."""

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert (stop.value.code or 0) == status, out + err
        parsed = json.loads(out, parse_constant=pytest.fail) if "--json" in arguments else None
        return SimpleNamespace(out=out, err=err, json=parsed)

    return run
