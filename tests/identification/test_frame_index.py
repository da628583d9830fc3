import numpy as np
import pandas as pd
import pytest

from koopman_gym import identify
from koopman_gym.logs.arrays import episodes_from
from koopman_gym.logs.reading import Columns, read_episodes

ROWS = 200
INDICES = {
    "positions": pd.RangeIndex(ROWS),
    "seconds": pd.Index(0.1 * np.arange(ROWS)),
    "dates": pd.date_range("2024-03-31 01:59:50", periods=ROWS, freq="100ms", tz="Europe/Berlin"),
    "jittered": pd.Index(0.1 * np.arange(ROWS) + np.random.default_rng(1).normal(0, 2e-3, ROWS)),
    "durations": pd.timedelta_range(0, periods=ROWS, freq="100ms"),
}


def logged(index):
    """x' = 0.9 x + u"""
    u, x = np.random.default_rng(0).normal(size=ROWS), np.zeros(ROWS)
    for k in range(ROWS - 1):
        x[k + 1] = 0.9 * x[k] + u[k]
    return pd.DataFrame({"x": x, "u": u}, index=index)


def one_step(frame, dt=0.1):
    return identify(frame[["x"]], frame[["u"]], dt, "dmd").predict([1.0], [[2.0]])[-1, 0]


@pytest.mark.parametrize("kind", INDICES)
def test_dropped_rows_split_the_episode(kind):
    frame = logged(INDICES[kind])
    with pytest.warns(UserWarning, match="index jumps at 2 rows"):
        found = one_step(frame.drop(frame.index[[*range(50, 70), 120]]))
    assert found == pytest.approx(2.9, rel=1e-8)


def test_episodes_that_were_joined_are_taken_apart():
    frame = logged(INDICES["positions"])
    with pytest.warns(UserWarning, match="index jumps at 1 row"):
        assert one_step(pd.concat([frame, frame])) == pytest.approx(2.9, rel=1e-8)


@pytest.mark.parametrize("index", [np.r_[0:100, 99:199], np.floor(0.99 * np.arange(ROWS) + 0.5)])
def test_rows_that_only_share_a_label_are_all_kept(index):
    with pytest.warns(UserWarning, match="index jumps"):
        assert one_step(logged(index)) == pytest.approx(2.9, rel=1e-8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "index", [*INDICES.values(), np.arange(ROWS) // 50, [f"row {k}" for k in range(ROWS)]]
)
def test_an_index_with_no_gap_changes_nothing(index):
    assert one_step(logged(index)) == pytest.approx(2.9, rel=1e-8)


def test_another_period_or_order_gets_a_note():
    frame = logged(INDICES["dates"])
    with pytest.warns(UserWarning, match="steps by 0.1 s, but the given dt of 0.5"):
        one_step(frame, dt=0.5)
    with pytest.warns(UserWarning, match="out of order"):
        one_step(frame[::-1])


def test_a_frame_gives_the_episodes_that_its_file_does(tmp_path):
    """Rows 50 to 69 are lost, and the input steps at row 100 by two rows with one stamp."""
    frame = logged(INDICES["seconds"]).rename_axis("t")
    before = frame.iloc[[100]].assign(u=frame["u"].iloc[99])
    frame = pd.concat([frame.iloc[:50], frame.iloc[70:100], before, frame.iloc[100:]])
    frame.to_csv(tmp_path / "a.csv")
    with pytest.warns(UserWarning, match="time jumps at 1 row"):
        of_file = read_episodes([tmp_path / "a.csv"], Columns(["x"], ["u"], "t"))
    with pytest.warns(UserWarning, match="index jumps at 1 row") as caught:
        one_step(frame)
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(UserWarning, match="index jumps at 1 row"):
        of_frame = episodes_from(frame[["x"]], frame[["u"]], 0.1)
    whole = logged(INDICES["seconds"]).to_numpy()
    for found in (of_file, of_frame):
        tables = list(map(np.hstack, zip(found.states, found.inputs, strict=True)))
        np.testing.assert_equal(tables, [whole[:50], whole[70:]])
