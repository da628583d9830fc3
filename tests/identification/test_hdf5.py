"""HDF5 and netCDF attributes: units, packing and missing values."""

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sample_logs import A, assert_holds, read

from koopman_gym import InputError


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
