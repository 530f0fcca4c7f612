"""Inputs that once made a parser crash, stall or take far more memory than its limit.

The readers are called directly, since `formats.read` turns any exception into a refusal.
"""

import contextlib
import io
import time
import tracemalloc

import numpy as np
import pytest

from app.documents.problems import Problem
from app.formats import FormatError, Selection, envi, table
from app.inputs.reading import apply_options, parse_options
from worker.dataset import Dataset, Metadata

LIMIT = 1 << 16
HEADER = "ENVI\nsamples = 2\nlines = 2\nbands = 3\ndata type = 1\ninterleave = bsq\n"


def read_table(text, limit=LIMIT, **use):
    return table.read(io.BytesIO(text.encode()), Selection(limit, **use))


def read_envi(fields, samples=bytes(range(12)), limit=LIMIT):
    header = io.BytesIO((HEADER + fields).encode())
    return envi.read(io.BytesIO(samples), header, Selection(limit))


@contextlib.contextmanager
def at_most(bytes_taken):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < bytes_taken
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "label", ["1" * 30_000 + "x", "a" + "\u0301" * 15_000 + "\u0316" * 15_000], ids=["1", "accents"]
)
def test_a_long_label_is_read_in_linear_time(label):
    start = time.process_time()
    assert read_table(f"{label},1.5,2\nb,3,4\n").array.tolist() == [[1.5, 2], [3, 4]]
    assert time.process_time() - start < 2


def test_thousands_of_wavelength_columns_give_a_few_notes():
    notes = []
    text = "wl,a," * 2000 + "b\n" + "1,2," * 2000 + "2\n"
    assert read_table(text, notes=notes).array.tolist() == [[2] * 2001]
    assert len(notes) == 21
    assert "1,980 more" in notes[-1].message


@pytest.mark.parametrize(
    "text",
    [
        "1.5," * 100_000,
        "1.5 " * 100_000,
        "1.5\t\t" * 80_000,
        ("1.5," * 10_000 + "\n") * 20,
        "1.5,2\n" * 400 + "1.5," * 100_000,
        "#" + "1.5," * 100_000 + "\n1.5,2",
        "1.5," * 100_000 + "2 # note",
    ],
    ids=["commas", "blanks", "tabs", "many rows", "a late row", "a comment", "before a comment"],
)
def test_wide_rows_are_refused_before_they_fill_memory(text):
    with at_most(10 * len(text)), pytest.raises(FormatError) as refusal:
        read_table(text)
    assert refusal.value.code == "input_too_large"


@pytest.mark.parametrize("text", ["1j\n" * 100, "1\n" * 99 + "1j\n"], ids=["all", "the last"])
def test_complex_numbers_count_in_full_against_the_limit(text):
    assert read_table(text, limit=1600).array.nbytes == 1600
    with pytest.raises(FormatError, match="takes 1,600 bytes"):
        read_table(text, limit=1599)


def test_positions_may_be_further_apart_than_the_largest_float():
    signal = read_table("x,y\n-1e308,1\n1e308,2\n", is_image=True)
    assert signal.meta.table_axis.values == (-1e308, 1e308)
    spectra = read_table("-1e308,1\n1e308,2\n1.1e308,1e308\n", role="basis")
    assert spectra.array.shape == (3, 2)


@pytest.mark.parametrize("other", ["bands = 10000000", f"bands = {10**14}\nsamples = {10**14}"])
def test_an_empty_cube_with_huge_axes_is_refused(other):
    with pytest.raises(FormatError, match="must be at least 1"):
        read_envi(f"lines = 0\n{other}", b"")


def test_a_cube_of_many_bands_takes_little_more_than_its_samples():
    samples = bytes(1 << 20)
    with at_most(4 << 20):
        cube = read_envi(f"samples = 1\nlines = 1\nbands = {len(samples)}", samples, len(samples))
    assert cube.array.shape == (len(samples), 1, 1)


def test_a_length_of_thousands_of_digits_is_refused_by_name():
    fields = "lines = " + "1" * 5000
    assert not envi.is_compressed(io.BytesIO(bytes(12)), io.BytesIO((HEADER + fields).encode()))
    with pytest.raises(FormatError, match="'lines' in its ENVI header must be a whole number"):
        read_envi(fields)


@pytest.mark.parametrize(
    "place",
    [
        "1, 1, 1, 1, 1, 1, rotation=inf",
        "1, 1, inf, 1, inf, 1",
        "1, 1, nan, 1, 1, 1",
        "1e308, 1, 1, 1, 1e308, 1",
        pytest.param("1, 1, 1, 1, 1, 1, " + "1" * 5000 + ", North", id="a long zone"),
    ],
)
def test_a_map_info_that_gives_no_place_is_ignored(place):
    cube = read_envi(f"map info = {{UTM, {place}}}")
    assert cube.meta.geo_tags is None
    assert cube.array.ravel().tolist() == list(range(12))


@pytest.mark.parametrize("factor", ["1e-320", "inf", "nan"])
def test_a_scale_factor_that_would_erase_the_values_is_refused(factor):
    with pytest.raises(FormatError, match="reflectance scale factor"):
        read_envi(f"reflectance scale factor = {factor}")


def test_a_gain_that_overflows_spoils_only_its_band():
    cube = read_envi("reflectance scale factor = 0.5\ndata gain values = {1, 1, 1e308}")
    assert cube.array[:2].ravel().tolist() == list(range(0, 16, 2))
    assert np.isinf(cube.array[2]).all()


@pytest.mark.parametrize(
    "options",
    [{"shape": [10**3000] * 2}, {"voxel_size": dict.fromkeys(map(str, range(80_000)), 1)}],
)
def test_huge_read_options_are_refused_at_once(options):
    dataset = Dataset(np.ones((2, 2)), Metadata())
    with pytest.raises(Problem, match=r"more than 100 members|far more samples"):
        apply_options("data", dataset, parse_options("data", options))
