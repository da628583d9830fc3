import datetime
import warnings
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from koopman_gym.logs.reading import Columns, read_episodes


@pytest.fixture
def read(tmp_path):
    """The recording and its warnings, for a sine that is logged at these times."""

    def run(stamps, header="t", dt=None, times=None):
        times = np.arange(len(stamps)) if times is None else times
        rows = [f"{s};{np.sin(t)};{int(t >= 5)}" for s, t in zip(stamps, times, strict=True)]
        title, _, unit = header.partition("\n")
        lines = [f"{title};y;u", *[f"{unit};m;V"] * bool(unit), *rows]
        (tmp_path / "a.csv").write_text("\n".join(lines), encoding="utf-8")
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = read_episodes([tmp_path / "a.csv"], Columns(["y"], ["u"], None, None, True, dt))
        return found, " ".join(str(warning.message) for warning in caught)

    return run


@pytest.mark.parametrize(
    ("header", "step", "dt"),
    [
        ("Time (ms)", 50, 0.05),
        ("t [\u00b5s]", 50, 5e-5),
        ("time_ms", 50, 0.05),
        ("TimeUS", 50, 5e-5),
        ("Time\nmin", 2, 120),
        ("time / h", 0.5, 1800),
        ("Time (years)", 1, 1),
        ("T", 2, 2),
        ("T (\u00b0C)", 2, None),
    ],
)
def test_stated_units(read, header, step, dt):
    assert read(step * np.arange(30), header)[0].dt == dt


def test_a_spreadsheets_day_numbers_get_a_note(read):
    stamps = 45364.5 + np.arange(30) / 1440
    assert "may count days" in read(stamps)[1] and read(stamps, "t (days)")[0].dt == 60


@pytest.mark.parametrize("digits", [3, 6, 9])
def test_epochs(read, digits):
    stamps = [1_700_000_000 * 10**digits + 123 + k * 10 ** (digits - 2) for k in range(500)]
    found, notes = read(stamps, "timestamp")
    assert found.dt == pytest.approx(0.01, rel=1e-6) and len(found.states) == 1
    assert "since 1970" in notes and "uneven" not in notes


@pytest.mark.parametrize("change", ["2024-03-31T00:50Z", "2024-10-27T00:50Z"])
@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%S%z",
        "%d.%m.%Y %H:%M:%S %Z",
        "%a %b %d %H:%M:%S %Z %Y",
        "%Y-%m-%d %H:%M UTC%z",
        "%m/%d/%Y %I:%M %p Europe/Berlin",
    ],
)
def test_a_change_of_zone_does_not_split_a_log(read, change, pattern):
    first = datetime.datetime.fromisoformat(change)
    moments = [first + datetime.timedelta(minutes=k) for k in range(30)]
    found, notes = read(
        [m.astimezone(ZoneInfo("Europe/Berlin")).strftime(pattern) for m in moments]
    )
    assert (found.dt, len(found.states), notes) == (60, 1, "")


def test_overruns_and_a_late_row_are_used_as_they_are(read):
    overruns = np.cumsum(0.05 * (1 + np.random.default_rng(0).exponential(0.01, 5000)))
    late = 0.05 * np.arange(600) + 0.017 * (np.arange(600) == 300)
    for stamps, dt in ((overruns, 0.0505), (late, 0.05)):
        found, notes = read(stamps.round(6))
        assert found.dt == pytest.approx(dt, rel=1e-3) and "used as they are" in notes
        assert [len(x) for x in found.states] == [len(stamps)]


@pytest.mark.parametrize("spread", [0.25, 0.9])
def test_uneven_samples_are_resampled(read, spread):
    times = np.append(
        0, np.cumsum(0.05 * np.random.default_rng(0).uniform(1 - spread, 1 + spread, 300))
    )
    found, notes = read(times, times=times)
    (y,), (u,) = found.states, found.inputs
    assert "resampled" in notes
    np.testing.assert_allclose(y[:, 0], np.sin(found.dt * np.arange(len(y))), atol=1e-3)
    switched = times[times >= 5][0]
    assert found.dt * u[:-1].sum() == pytest.approx(found.dt * (len(u) - 1) - switched)


@pytest.mark.parametrize("lost", [0.1, 0.35])
@pytest.mark.parametrize("dt", [None, 0.05])
def test_dt_never_hides_gaps(read, dt, lost):
    rows = np.flatnonzero(np.random.default_rng(0).random(600) > lost)
    found, notes = read((0.05 * rows).round(6), dt=dt)
    assert found.dt == 0.05 and len(found.states) == 1 + (np.diff(rows) > 1).sum()
    assert "time jumps" in notes


def test_dt_overrules_a_time_that_disagrees_or_is_none(read):
    assert "but the given dt of 0.1 is used" in read(0.05 * np.arange(30), dt=0.1)[1]
    found, notes = read(np.random.default_rng(0).normal(20, 1, 300), "T", dt=0.1)
    assert len(found.states) == 1 and "does not advance" in notes
