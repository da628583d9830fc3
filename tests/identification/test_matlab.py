"""MATLAB files: structs, cells and objects."""

import struct

import h5py
import numpy as np
import pytest
import scipy.io
from sample_logs import A, B, assert_holds, read

from koopman_gym import InputError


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
