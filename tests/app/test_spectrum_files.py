"""Spectra as instruments export them: between lines of settings, and as JCAMP-DX."""

import io

import numpy as np
import pytest

from app import formats
from app.formats import FormatError, Selection

X, Y = 400 + 0.5 * np.arange(12), np.array([3, 1, 4, 1, 5, 9, 2, 6, 5, 3, 5, 8]) / 8


def read(text, role="data", **options):
    selection = Selection(2**20, role=role, is_image=role == "data", **options)
    return formats.read(io.BytesIO(text.encode()), selection), [n.code for n in selection.notes]


def rows(separator):
    return "".join(f"{x}{separator}{y}\n" for x, y in zip(X, Y, strict=True))


@pytest.mark.parametrize("separator", ["\t", ",", ";"])
@pytest.mark.parametrize("settings", [2, 40])
def test_a_spectrum_between_lines_of_settings(separator, settings):
    above = "TITLE|glass\nDATE|26/01/02\nDELTAX|0.5\nXUNITS|1/CM\nNPOINTS|12\nXYDATA\n"
    below = "\n[Settings]\nExposure|10 sec\nComment|\n" + "Accumulation|4\n" * settings
    spectrum, notes = read((above + rows("|") + below).replace("|", separator))
    assert (spectrum.array.tolist(), spectrum.meta.table_axis.values) == (Y.tolist(), tuple(X))
    assert not notes


def test_numbers_after_the_settings_are_not_dropped_in_silence():
    with pytest.raises(FormatError, match="line 13"):
        read(rows("\t") + "[Second scan]\n" + rows("\t"))


@pytest.mark.parametrize("heading", ["", "Chan\tData\n", "time (ns)\tcounts\n"])
def test_a_response_may_have_its_positions_beside_it(heading):
    response, _ = read(heading + rows("\t"), "psf")
    assert (response.array.tolist(), response.meta.table_axis.values) == (Y.tolist(), tuple(X))


def jcamp(table, form="XYDATA=(X++(Y..Y))", title="glass", count=10):
    return (
        f"##TITLE={title}\r\n##JCAMP-DX=4.24 $$ a comment\r\n##XUNITS=1/CM\r\n##YUNITS=ABSORBANCE"
        f"\r\n##FIRSTX=1000\r\n##LASTX=982\r\n##XFACTOR=2\r\n##YFACTOR=0.5\r\n##NPOINTS={count}\r\n"
        f"##{form}\r\n{table}\r\n##END=\r\n"
    )


VALUES = [10, 20, 30, 40, 40, 40, -5, 0, 123, 123]
PAIRS = "; ".join(f"{500 - n}, {value}" for n, value in enumerate(VALUES))


@pytest.mark.parametrize(
    "text",
    [
        jcamp("500 10 20 3.0E1 40 4e+01\r\n495 40 -5 0 123 123"),
        jcamp("500+10+20+30+40+40\r\n495+40-5+0+123+123"),
        jcamp("500A0B0C0D0D0\r\n495D0e@A23A23"),
        jcamp("500A0B0C0D0U\r\n494e@A23T"),
        jcamp("500A0J0J0J0%%\r\n495D0m5NJ23%\r\n491A23"),
        jcamp("500A0J0U%T\r\n495D0m5NJ23%\r\n491A23 $$ the check"),
        jcamp(PAIRS, "XYPOINTS=(XY..XY)"),
    ],
    ids=["plain", "signs", "letters", "repeats", "differences", "both", "pairs"],
)
def test_every_form_of_jcamp_gives_the_same_spectrum(text):
    spectrum, notes = read(text)
    assert (spectrum.array.tolist(), notes) == ([value / 2 for value in VALUES], [])
    assert spectrum.meta.table_axis.values == tuple(range(1000, 980, -2))
    assert read(text, "basis")[0].meta.wavelengths[0] == 10_000


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("500 1 2 3", "3 values, where its NPOINTS states 10"),
        ("500A0J0U%T\r\n495D1m5NJ23%", "does not go on"),
        ("500A0s999999999", "the limit is"),
        ("500 1 2 three", "where a number belongs"),
    ],
)
def test_jcamp_that_does_not_add_up_is_refused(table, cause):
    with pytest.raises(FormatError, match=cause):
        read(jcamp(table))


def test_jcamp_with_several_spectra_asks_which():
    text = "##TITLE=both\n##JCAMP-DX=5\n" + jcamp("500A0s", count=9) + jcamp("500BS0", title="air")
    with pytest.raises(FormatError, match=r"'glass' \(9,\), 'air' \(10,\)"):
        read(text)
    assert read(text, key="air")[0].array.tolist() == [1] * 10
