"""Formulas in Excel workbooks."""

import re
import zipfile

import numpy as np
import openpyxl
import pytest
from sample_logs import FRAME, A, assert_holds, read

from koopman_gym import InputError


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
