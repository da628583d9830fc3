import gzip
import re
import struct
import sys
import zipfile
import zlib

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from koopman_gym import InputError, identify
from koopman_gym.logs import formats
from koopman_gym.logs.reading import Columns, read_episodes


def run(rows, seed):
    rng = np.random.default_rng(seed)
    return {
        "t": 0.05 * np.arange(rows),
        "x": rng.normal(size=(rows, 2)),
        "u": rng.normal(size=rows),
    }


A, B = run(40, 0), run(25, 1)
FRAME = pd.DataFrame(
    {"Time (ms)": 1000 * A["t"], "x1": A["x"][:, 0], "x2": A["x"][:, 1], "u": A["u"]}
)


def read(path, states="x1,x2", inputs="u"):
    names = (list(filter(None, text.split(","))) for text in (states, inputs))
    return read_episodes([path], Columns(*names, guess_time=True))


def assert_holds(recording, *runs):
    assert recording.dt == 0.05 and len(recording.states) == len(runs)
    for x, u, expected in zip(recording.states, recording.inputs, runs, strict=True):
        np.testing.assert_allclose(x, expected["x"], rtol=1e-14)
        np.testing.assert_allclose(u[:, 0], expected["u"], rtol=1e-14)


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


def test_structs_take_dotted_names_and_are_never_merged(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"train": A, "val": B}, do_compression=True)
    recording = read(path, "val.x", "val.u")
    assert_holds(recording, B)
    assert recording.state_names == ["x1", "x2"]
    with pytest.raises(InputError, match=r"'x' may be any of train.x, val.x"):
        read(path, "x", "train.u")


def test_cell_arrays_are_episodes(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"runs": np.array([A, B], dtype=object)})
    scipy.io.savemat(tmp_path / "b.mat", {k: np.array([A[k], B[k]], dtype=object) for k in A})
    for name in ("a.mat", "b.mat"):
        assert_holds(read(tmp_path / name, "x"), A, B)


def test_simulinks_structure_with_time(tmp_path):
    def logged(times, *signals):
        entries = [{"values": values, "label": label} for label, values in signals]
        return {"time": times, "signals": np.array(entries, dtype=object), "blockName": "m/out"}

    scope = logged(A["t"], ("pos", A["x"][:, 0]), ("", A["x"][:, 1]))
    content = {"scope": scope, "u": logged(A["t"], ("", A["u"]))}
    scipy.io.savemat(path := tmp_path / "a.mat", content | {"v": logged(2 * A["t"], ("", A["u"]))})
    assert_holds(read(path, "pos,scope.signals2"), A)
    with pytest.raises(InputError, match=r"scope.time and v.time differ"):
        read(path, "pos", "v")


def test_mat_of_version_7_3(tmp_path):
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        file.create_group("log").attrs["MATLAB_class"] = np.bytes_("struct")
        for key in A:  # A struct array, as MATLAB lays it out: transposed, and by reference.
            for index, one in enumerate((A, B)):
                file[f"#refs#/{key}{index}"] = np.atleast_2d(one[key].T)
                file[f"#refs#/{key}{index}"].attrs["MATLAB_class"] = np.bytes_("double")
            references = [[file[f"#refs#/{key}{index}"].ref] for index in range(2)]
            file.create_dataset(f"log/{key}", data=references, dtype=h5py.ref_dtype)
    with path.open("r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file")
    assert_holds(read(path, "log.x"), A, B)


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


def described(path, **variables):
    """An HDF5 file of A, in which a variable may be replaced by (values, attributes)."""
    plain = {"time": A["t"], "x": A["x"], "u": A["u"]}
    with h5py.File(path, "w") as file:
        for name, (values, attributes) in (
            {k: (v, {}) for k, v in plain.items()} | variables
        ).items():
            file[name] = values
            file[name].attrs.update(attributes)
    return path


@pytest.mark.filterwarnings("ignore:.*counts")
@pytest.mark.parametrize(
    ("step", "attributes"),
    [
        (50, {"units": "milliseconds since 2024-03-01 00:00:00"}),
        (50, {"units": np.array([b"ms"])}),
        (50, {"Units": ["[msec]"]}),
        (50_000, {"unit": np.bytes_("\u00b5s".encode("latin-1"))}),
        (50_000_000, {"units": np.bytes_("nanoseconds since 1970-01-01T00:00:00+01:00")}),
        (0.05 / 86400, {"units": "Days since 2024-3-1"}),
        (5, {"units": "10 ms"}),
        (5, {"units": "seconds since 2024-03-01", "scale_factor": np.float32([0.01])}),
    ],
    ids=str,
)
def test_hdf5_time_units(tmp_path, step, attributes):
    path = described(tmp_path / "a.nc", time=(step * np.arange(40), attributes))
    assert_holds(read(path, "x"), A)


@given(
    dtype=st.sampled_from(["i2", ">i4", "u2", "f4"]),
    scale=st.floats(1e-6, 1e3) | st.floats(-10, -0.1),
    offset=st.floats(-300, 300),
    wrap=st.sampled_from([float, np.atleast_1d, repr]),
    mark=st.sampled_from(
        [
            {"_FillValue": 9999},
            {"missing_value": [7777, 9999]},
            {"missing_value": "9999"},
            {"valid_range": [0, 1000]},
            {"valid_max": 9998},
        ]
    ),
)
def test_hdf5_packed_and_missing_values(tmp_path_factory, dtype, scale, offset, wrap, mark):
    counts, gap = np.random.default_rng(0).integers(1000, size=40), np.arange(40) == 7
    attributes = {"scale_factor": wrap(scale), "add_offset": wrap(offset), **mark}
    stored = np.where(gap, 9999, counts).astype(dtype)
    path = described(tmp_path_factory.mktemp("packed") / "a.h5", u=(stored, attributes))
    expected = np.where(gap, np.nan, counts * scale + offset)
    np.testing.assert_allclose(read(path, "x").inputs[0][:, 0], expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.float32([1, 1e20]), {"missing_value": 1e20}, [1, np.nan]),
        (np.int8([-56, -1]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [200, np.nan]),
        (np.int16([50, 300]), {"scale_factor": 0.5, "valid_max": 100.0}, [25, np.nan]),
        (np.int16([50, -3]), {"valid_min": 0, "missing_value": "none"}, [50, np.nan]),
    ],
    ids=str,
)
def test_hdf5_marks_in_other_types(tmp_path, stored, attributes, expected):
    path = described(tmp_path / "a.h5", u=(np.tile(stored, 20), attributes))
    np.testing.assert_array_equal(read(path, "x").inputs[0][:2, 0], expected)


def test_hdf5_rows_that_were_never_written_and_a_bare_dimension(tmp_path):
    with h5py.File(described(tmp_path / "a.h5"), "a") as file:
        file.create_dataset("v", (40,), "f4", fillvalue=9.96921e36)[:30] = 1
        file.create_dataset("t", (40,), "f4").make_scale(
            "This is a netCDF dimension but not a netCDF variable.        40"
        )
    recording = read(tmp_path / "a.h5", "x", "v")
    assert recording.dt == 0.05 and np.isnan(recording.inputs[0][:, 0]).tolist().index(True) == 30


def test_hdf5_compound_tables_and_packing_that_is_in_doubt(tmp_path):
    table = np.rec.fromarrays([50 * np.arange(40), 4 * A["u"]], names="t,v")
    attributes = {"units": ["ms", "V"], "scale_factor": [1, 0.25]}
    with pytest.warns(UserWarning, match="counts milliseconds"):
        recording = read(described(tmp_path / "a.h5", log=(table, attributes)), "v", "")
    assert recording.dt == 0.05 and recording.states[0][:, 0].tolist() == A["u"].tolist()
    with pytest.raises(InputError, match=r"log.v: its attribute scale_factor must be one number"):
        read(described(tmp_path / "a.h5", log=(table, {"scale_factor": 2})), "v", "")
    with pytest.warns(UserWarning, match="u: its attribute gain = 20 is not applied"):
        read(described(tmp_path / "a.h5", u=(A["u"], {"Gain": 20, "offset": 0})), "x")


def mat_5_with_objects(path, objects):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + b"\0" * (-len(data) % 8)

    def matrix(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    def opaque(name, kind):
        shape, numbers = struct.pack("<2i", 6, 1), struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1)
        handle = matrix(13, element(5, shape), element(1, b""), element(6, numbers))
        return matrix(17, *(element(1, text.encode()) for text in (name, "MCOS", kind)), handle)

    def variable(dotted, kind):
        outer, _, name = dotted.rpartition(".")
        if not outer:
            return opaque(name, kind)
        head = element(5, struct.pack("<2i", 1, 1)), element(1, outer.encode())
        names = struct.pack("<HHi", 5, 4, 32), element(1, name.encode().ljust(32, b"\0"))
        return matrix(2, *head, *names, opaque("", kind))

    scipy.io.savemat(path, {"x": A["x"]})
    path.write_bytes(path.read_bytes() + b"".join(variable(*one) for one in objects.items()))


def mat_7_3_with_objects(path, objects):
    with h5py.File(path, "w") as file:
        file["x"] = A["x"]
        for name, kind in objects.items():
            handle = file.create_dataset(name.replace(".", "/"), data=np.ones((1, 6), "u4"))
            handle.attrs.update(MATLAB_class=np.bytes_(kind), MATLAB_object_decode=3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("write", [mat_5_with_objects, mat_7_3_with_objects])
def test_a_matlab_object_is_named_with_its_remedy(tmp_path, write):
    objects = {"title": "string", "T": "table", "tt": "timetable", "run.speed": "timeseries"}
    write(path := tmp_path / "a.mat", objects)
    assert read(path, "x", "").states[0].tolist() == A["x"].tolist()
    for name, message in {
        "T": r"T is a MATLAB object \(table\).*writetable\(T, ",
        "tt.pos": r"tt is a MATLAB object \(timetable\).*writetimetable\(tt, ",
        "speed": r"run.speed is a MATLAB object \(timeseries\).*run.speed.Data",
        "run.speed.Data": r"run.speed is a MATLAB object \(timeseries\)",
        "pos": r"Unknown variable 'pos'.*may be inside an object: .*(table|timeseries)",
    }.items():
        with pytest.raises(InputError, match=message):
            read(path, name, "")
    write(path, {"t": "duration"})
    with pytest.raises(InputError, match=r"t = seconds\(t\)"):
        read(path, "x", "")


def with_formulas(path, cells, stored=None):
    """`stored` is the XML for the value of each formula; openpyxl writes none."""
    FRAME.assign(**{"Time (ms)": A["t"]}).rename(columns={"Time (ms)": "t"}).to_excel(
        path, index=False, engine="openpyxl"
    )
    book = openpyxl.load_workbook(path)
    for cell in cells:
        book.active[cell] = "=1+1"
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(
                name, re.sub(rb"><f>1\+1</f>.*?</c>", stored, part) if stored else part
            )
    return path


@pytest.mark.slow
@pytest.mark.parametrize("stored", [None, b"><f>1+1</f><v>0</v></c>"], ids=["none", "placeholder"])
def test_a_formula_that_was_never_calculated(tmp_path, stored):
    for cells, place in (
        ([f"D{row}" for row in range(2, 42)], "Line 2, column u"),
        (["A2", "B2", "C2", "D2"], "Line 2, column x1"),
        (["A9"], "Line 9, column t"),
    ):
        with pytest.raises(InputError, match=f"{place} is a formula with no stored value"):
            read(with_formulas(tmp_path / "a.xlsx", cells, stored))
    assert_holds(read(with_formulas(tmp_path / "a.xlsx", ["F5"], stored)), A)


def test_a_formula_stands_for_its_stored_value(tmp_path):
    for stored, value in (
        (b"><f>1+1</f><v>2</v></c>", 2),
        (b' t="str"><f>""</f><v></v></c>', np.nan),
    ):
        recording = read(with_formulas(tmp_path / "a.xlsx", ["D3"], stored))
        np.testing.assert_equal(recording.inputs[0][1, 0], value)
