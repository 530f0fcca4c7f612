"""Tables as people save them."""

import codecs
import contextlib
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from app import formats
from app.formats import FormatError, Selection, TableHints, envi, table

EXPECTED = [[1.5, -2, 1300.25], [4, np.nan, 6e-3]]


def read(text, role="data", **hints):
    selection = Selection(2**20, role=role, table=TableHints(**hints))
    content = text if isinstance(text, bytes) else text.encode()
    return formats.read(io.BytesIO(content), selection).array, [
        note.code for note in selection.notes
    ]


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2,1300.25\n4,,6e-3",
        "1.5, -2, 1300.25\r\n4, NaN, 0.006\r\n\r\n",
        "1,5;-2;1.300,25\r4;#N/A;0,006\r",
        "sep=|\n1.5|-2|1300.25\n4|NA|6D-3",
        '"1,5","-2","1300,25"\n"4","","0,006"',
        '1.5,\N{MINUS SIGN}2,"1,300.25"\n4,nan,.006',
        "  1,5   -2  1300,25\n  4    nan  0,006",
        "1.5\t-2\t1\N{NO-BREAK SPACE}300.25\n4\t\t0.006",
        "# made on 3 May\n1.5 -2 1300.25 # first\n% note\n4 nan 0.006",
        "Run 7 of 12,,\n,,\na,b,c\nV,V,V\n1.5,-2,1300.25\n4,,0.006\n,,",
        'name;"two\nlines";b;c\nfirst row;1,5;-2;1300,25\nsecond;4;;0,006',
        ",,,\n,a,b,c\n,1.5,-2,1300.25\n,4,,0.006",
        "BMI,b,c\n1.5,-2,1300.25\n4,,0.006",
    ],
)
def test_every_spelling_gives_the_same_numbers(text):
    array, notes = read(text)
    np.testing.assert_array_equal(array, EXPECTED)
    assert not notes


def test_separators_that_only_trail_give_the_same_numbers_and_a_warning():
    array, notes = read("1.5, -2, 1300.25,\r\n4, NaN, 0.006,\r\n\r\n")
    np.testing.assert_array_equal(array, EXPECTED)
    assert notes == ["column_dropped"]


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
)
def test_every_encoding_gives_the_same_numbers(encoding):
    text = "Größe;µ;é\n1,5;-2;1300,25\n4;;0,006\n"
    np.testing.assert_array_equal(read(codecs.encode(text, encoding))[0], EXPECTED)


@pytest.mark.parametrize(
    "text",
    [
        "Wavelength (nm),a,b,c\n400,1.5,-2,1300.25\n410,4,,0.006",
        "a,b,c,lambda\nV,V,V,nm\n1.5,-2,1300.25,400\n4,,0.006,410",
        "# wavelength a b c\n400 1.5 -2 1300.25\n410 4 nan 0.006",
        "name,400,410,420\ntree,1.5,-2,1300.25\nsoil,4,,0.006",
        ",0,1,2\n0,1.5,-2,1300.25\n1,4,,0.006",
        '"a","b","c"\n"1",1.5,-2,1300.25\n"2",4,NA,0.006',
        "a,b,c,remark\n1.5,-2,1300.25,good\n4,,0.006,poor",
        "x,1.5,-2,1300.25\ny,4,,0.006\nTotal,5.5,-2,1300.256",
    ],
)
def test_what_is_no_data_is_left_out_with_a_note(text):
    array, notes = read(text)
    np.testing.assert_array_equal(array, EXPECTED)
    assert notes


@pytest.mark.parametrize("wavelengths", [np.linspace(0.4, 2.5, 12), np.geomspace(400, 900, 12)])
@pytest.mark.parametrize("transposed", [False, True])
def test_unnamed_wavelengths_are_no_component(wavelengths, transposed):
    spectra = np.random.default_rng(0).random((12, 3))
    whole = np.column_stack([wavelengths, spectra])
    text = "\n".join(",".join(map(str, row)) for row in (whole.T if transposed else whole))
    np.testing.assert_array_equal(read(text, "basis")[0], spectra.T if transposed else spectra)
    assert read(text, "basis", skip_columns=0, skip_rows=0)[0].size == whole.size
    assert read(text, "operator")[0].size == whole.size


@pytest.mark.parametrize(
    ("text", "cause", "hints", "expected"),
    [
        ("12,5\n3,25", "line 1, '12,5', could be two", {"decimal": ","}, [12.5, 3.25]),
        ("12,5\n3,25", "line 1, '12,5', could be two", {"delimiter": ","}, [[12, 5], [3, 25]]),
        ("7\t8\n1,234\t5", "'1,234' in line 2 could have", {"decimal": "."}, [[7, 8], [1234, 5]]),
        ("7;8\n1.234;5", "'1.234' in line 2 could have", {"decimal": ","}, [[7, 8], [1234, 5]]),
        (
            "2024\n1.5,2\n3,4\n5,6",
            "line 1 has 1 cell",
            {"skip_rows": 1},
            [[1.5, 2], [3, 4], [5, 6]],
        ),
    ],
)
def test_doubt_names_the_line_and_an_option_settles_it(text, cause, hints, expected):
    with pytest.raises(FormatError, match=cause):
        read(text)
    np.testing.assert_array_equal(read(text, **hints)[0], expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1.5,2,x3\n4,5,6\n7,8,9", "line 1, column 3 holds 'x3'"),
        ("v\n#DIV/0!\n1.5\n2.5", "line 2, column 1 holds '#DIV/0!'"),
        ("1,5;2\n3.25;4", "line 2, column 1 holds '3.25'.*decimal mark is ','"),
        ("1.5,2\n1_0,4\n5,6", "holds '1_0'"),
        ("1,2,3\n4,5\n6,7,8\n9,10,11", "line 2 has 2 cell"),
        ("hello there", "no row of numbers"),
    ],
)
def test_a_slip_is_never_passed_over(text, cause):
    with pytest.raises(FormatError, match=cause):
        read(text)


def test_one_column_with_a_decimal_comma_shows_itself():
    np.testing.assert_array_equal(read("y\n0,05\n12,5\n3")[0], [0.05, 12.5, 3])


@given(
    arrays.arrays(
        float, arrays.array_shapes(min_dims=2, max_dims=2, min_side=2), elements=st.floats(width=32)
    ),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", "."), (" ", ",")]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.booleans(),
)
def test_any_matrix_in_any_style_is_read_exactly(matrix, style, line_end, header):
    delimiter, decimal = style
    rows = [[f"{value:.17e}".replace(".", decimal) for value in row] for row in matrix]
    rows[0][0], matrix[0, 0] = f"0{decimal}5", 0.5
    rows[:0] = [[f"c{i}" for i in range(matrix.shape[1])]] * header
    np.testing.assert_array_equal(read(line_end.join(map(delimiter.join, rows)))[0], matrix)


PIECES = [
    *'0123456789,;\t |\n\r."#-+eij%',
    "nan",
    "1,234",
    "0.5",
    "\n\n",
    "wavelength",
    "total",
    "sep=;",
    "\xa0",
    "٣",
]


@given(
    st.lists(st.sampled_from(PIECES), max_size=40).map("".join), st.sampled_from(["data", "basis"])
)
def test_the_table_parser_raises_only_its_own_errors(text, role):
    with contextlib.suppress(FormatError):
        assert (
            table.read(io.BytesIO(text.encode()), Selection(2**20, role=role)).array.dtype.kind
            in "fc"
        )


FIELDS = [
    "samples",
    "lines",
    "bands",
    "data type",
    "interleave",
    "byte order",
    "header offset",
    "map info",
    "data ignore value",
]
VALUES = st.sampled_from(
    ["1", "2", "0", "12", "-1", "bil", "{", "}", "{a,1,1,0,0,nan,2}", "", "1e9", "9" * 15, "٣"]
)


@given(st.dictionaries(st.sampled_from(FIELDS), VALUES | st.text(max_size=5), max_size=3))
def test_the_envi_parser_raises_only_its_own_errors(changes):
    fields = {"samples": 2, "lines": 2, "bands": 2, "data type": 1, "interleave": "bsq"} | changes
    header = "ENVI\n" + "".join(f"{name} = {value}\n" for name, value in fields.items())
    with contextlib.suppress(FormatError):
        assert (
            envi.read(io.BytesIO(bytes(8)), io.BytesIO(header.encode()), Selection(99)).array.ndim
            == 3
        )


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (",wavelength,soil,water", "{n},{nm},{a},{b}"),
        (",emission,soil,water", "{n},{nm},{a},{b}"),
        ("Band,Wavelength (nm),soil,water", "{n},{nm},{a},{b}"),
        ("Wavelength (nm),Abs,Wavelength (nm),Abs", "{nm},{a},{nm},{b}"),
        ("Emission,soil,water,notes", "{nm},{a},{b},fine"),
        ("Sample,soil,water", "Run #{n},{a},{b}"),
    ],
)
def test_only_spectra_become_components(header, row):
    spectra = np.random.default_rng(0).random((9, 2))
    lines = [row.format(n=n, nm=400 + 10 * n, a=a, b=b) for n, (a, b) in enumerate(spectra)]
    np.testing.assert_array_equal(read("\n".join([header, *lines]), "basis")[0], spectra)


@pytest.mark.parametrize(
    "text", ["Ca,1.5,2\n%Fe,3.5,4\nMg,5.5,6", "n.d.,n.d.,3.5\n" + "1.5,2,3\n" * 9]
)
def test_a_row_of_numbers_is_never_left_out_in_silence(text):
    assert read(text)[1] == ["row_dropped"]


def test_a_spreadsheet_s_error_in_any_language_is_no_comment():
    with pytest.raises(FormatError, match="line 2, column 1"):
        read("1,5;2,5;3\n#WERT!;1,5;2,5\n4;5;6\n7;8;9")
