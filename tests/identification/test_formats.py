"""What holds for every file format, and for DataFrames."""

import gzip
import struct
import sys
import zlib

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from sample_logs import FRAME, A, assert_holds, read

from koopman_gym import InputError, identify
from koopman_gym.logs import formats
from koopman_gym.logs.reading import Columns, read_episodes


def workbook(path):
    with pd.ExcelWriter(path) as writer:
        pd.DataFrame({"operator": ["Kim"]}).to_excel(writer, sheet_name="About")
        FRAME.to_excel(writer, sheet_name="Log", startrow=3, startcol=1)


def hdf5(path):
    with h5py.File(path, "w") as file:
        file["rig/x"], file["rig/u"], file["rig/time"] = A["x"], A["u"], 1000 * A["t"]
        file["rig/time"].attrs["units"] = "ms"
        file.create_dataset("video", (10**6, 10**6), "u1", chunks=(10, 10))  # Never read


WRITERS = {
    "a.csv.gz": lambda path: FRAME.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "a.XLSX": lambda path: (
        workbook(path.with_name("a.xlsx")),
        path.with_name("a.xlsx").rename(path),
    ),
    "a.parquet": FRAME.to_parquet,
    "a.h5": hdf5,
    "a.npy": lambda path: np.save(path, FRAME.to_records(index=False)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_and_names_its_damage(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    with pytest.warns(UserWarning, match="counts milliseconds"):
        assert_holds(read(path), A)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match="not a usable"):
        read(path)


def test_dates_in_a_workbook_and_in_a_parquet_index(tmp_path):
    dates = pd.date_range("2024-03-31 01:59:59", periods=40, freq="50ms", tz="Europe/Berlin")
    frame = FRAME.iloc[:, 1:]
    frame.set_index(dates).to_parquet(tmp_path / "a.parquet")
    frame.assign(time=dates.tz_convert(None)).to_excel(tmp_path / "a.xlsx")
    for name in ("a.parquet", "a.xlsx"):
        assert_holds(read(tmp_path / name), A)


def test_a_missing_library_names_the_extra(tmp_path, monkeypatch):
    openpyxl.Workbook().save(tmp_path / "a.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"pip install '.\[formats\]'"):
        read(tmp_path / "a.xlsx")


def test_limits_cover_what_is_nested_or_packed(tmp_path, monkeypatch):
    path, deep = tmp_path / "a.mat", {"x": A["x"]}
    scipy.io.savemat(path, {"log": {"x": np.zeros((77, 1), np.uint8)}})
    content = path.read_bytes().replace(struct.pack("<ii", 77, 1), struct.pack("<ii", 10**9, 1))
    packed = zlib.compress(content[128:])
    path.write_bytes(content[:128] + struct.pack("<II", 15, len(packed)) + packed)
    with pytest.raises(InputError, match="past the limit of 1000 MB"):
        read(path, "x", "")
    for _ in range(50):
        deep = {"inner": deep}
    scipy.io.savemat(path, deep)
    with pytest.raises(InputError, match="nests deeper"):
        read(path, "x", "")

    hdf5(tmp_path / "a.h5")
    with pytest.raises(InputError, match="past the limit"):
        read(tmp_path / "a.h5", "video", "")
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["rig/itself"] = file["rig"]
    with pytest.raises(InputError, match="nests deeper"):
        read(tmp_path / "a.h5")

    monkeypatch.setattr(formats, "MAX_TEXT", 10_000)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"0" * 20_000))
    workbook(tmp_path / "a.xlsx")
    for name in ("a.csv.gz", "a.xlsx"):
        with pytest.raises(InputError, match="unpacks past the limit"):
            read(tmp_path / name)


def test_a_plain_npy_is_x_and_a_pickled_one_is_never_opened(tmp_path):
    np.save(path := tmp_path / "a.npy", FRAME.to_numpy())
    assert_holds(read_episodes([path], Columns(["x2", "x3"], ["x4"], dt=0.05)), A)
    np.save(path, np.array([{}], dtype=object))
    with pytest.raises(InputError, match="pickled"):
        read(path)


def test_dataframes_keep_their_names_and_are_matched_by_them():
    K, rng, rows = np.array([[0.9, 0.1], [-0.2, 0.7]]), np.random.default_rng(0), [[1.0, 0.0]]
    force = pd.Series(rng.normal(size=60), name="Force (N)")
    for u in force[:-1]:
        rows.append(K @ rows[-1] + [0, u])
    frame = pd.DataFrame(rows, columns=["pos", "vel"])
    swapped = frame[["vel", "pos"]]
    model = identify([frame, swapped], [force, force], method="dmd")
    assert (model.states, model.inputs) == (("pos", "vel"), ("Force_N",))
    np.testing.assert_allclose(model.K, K, atol=1e-12)
    for past in (swapped[:1], swapped.iloc[0]):
        np.testing.assert_allclose(model.predict(past, force[:-1]), frame[1:], atol=1e-9)
    with pytest.raises(InputError, match="needs one each of pos, vel"):
        identify([frame, frame.rename(columns={"vel": "speed"})], [force, force], method="dmd")
