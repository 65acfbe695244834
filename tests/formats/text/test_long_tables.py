"""Long tables must give what the csv module and `float` give."""

import csv
import pickle

import numpy as np
import pytest
from helpers import random_affine

import mipaffine as ma
from mipaffine.formats.text.packed import PackedCells
from mipaffine.formats.text.tables import number_cells

ROWS = 2**14 + 7  # more than are written at once


def table(path, last_row=None, form="{:.4f}"):
    points = np.random.default_rng(0).normal(0, 1, (ROWS, 3)) * [1e-3, 1, 1e4]
    rows = [[*map(form.format, point), f"p{index}é" * (index % 3), "RAS"] for index, point in enumerate(points)]
    rows[-1] = last_row or rows[-1]
    path.write_text("x,y,z,label,space\n" + "".join(",".join(row) + "\n" for row in rows), encoding="utf-8")
    return rows


@pytest.mark.parametrize("form", ["{:.4f}", "{:.0f}", "{:.17f}", "{:+.3e}"])
def test_cells_are_read_exactly(tmp_path, form):
    rows = table(tmp_path / "a.csv", form=form)
    (curve,) = ma.load_voi(tmp_path / "a.csv").curves
    assert curve.columns["label"] == [row[3] for row in rows]
    assert curve.points.tolist() == [list(map(float, row[:3])) for row in rows]


@pytest.mark.parametrize("label", ["plain", "=1+1", "x" * 100])
def test_moved_points_are_written_to_nine_decimals(tmp_path, label):
    rows, push = table(tmp_path / "a.csv", ["0", "0", "0", label, "RAS"]), random_affine(np.random.default_rng(1))
    ma.transform_voi_file(tmp_path / "a.csv", tmp_path / "b.fcsv", to_space="ras")
    ma.transform_voi_file(tmp_path / "b.fcsv", tmp_path / "c.fcsv", push)
    written = list(csv.reader((tmp_path / "c.fcsv").read_text(encoding="utf-8").splitlines()[3:]))
    expected = np.array([row[:3] for row in rows], float) @ push[:3, :3].T + push[:3, 3]
    np.testing.assert_allclose(np.array([row[1:4] for row in written], float), expected, rtol=0, atol=6e-10)
    assert [row[11] for row in written] == [*(row[3] for row in rows[:-1]), "'" * (label[0] == "=") + label]


@pytest.mark.parametrize("x", ["1.2.3", "-", "1-", "nan", "1,2"])
def test_a_bad_cell_is_named_by_its_line(tmp_path, x):
    table(tmp_path / "a.csv", [x, "0", "0", "", "RAS"])
    with pytest.raises(ma.FormatError, match=f"line {ROWS + 1}:"):
        ma.load_voi(tmp_path / "a.csv")


@pytest.mark.parametrize(("rows", "first"), [(9_999, "-1.25e-05,2.0,0.0"), (10_000, "-0.0000125,2.0,0.0")])
def test_long_columns_have_no_exponents(tmp_path, rows, first):
    ma.save_voi(ma.Voi([ma.Curve([[-1.25e-5, 2, -1e-12]] * rows, "point")]), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().splitlines()[1] == f"{first},RAS"


def test_long_columns_have_the_digits_of_short_ones():
    rng = np.random.default_rng(2)
    numbers = (rng.uniform(-1, 1, ROWS) * 10.0 ** rng.integers(-10, 7, ROWS)).tolist()
    numbers = [round(number, index % 12) for index, number in enumerate(numbers) if abs(number) < 999_999]
    numbers += [0.0, -0.0, -4e-10, 6e-10, 100.0, -100_000.000_000_001, 999_999.999_999_999_9]
    expected = [np.format_float_positional(np.round(number, 9) + 0.0, trim="0") for number in numbers]
    assert list(number_cells(np.array(numbers))) == expected


@pytest.mark.parametrize("delimiter", ",;\t|")
def test_plain_rows_read_as_quoted_ones(tmp_path, delimiter):
    """NumPy reads the first file, and the csv module the second."""
    rows = [["note", "r", "a", "s", "id"], *[["#1 à… ", "1e-3", "+2.", "-.5", "007"], ["", "0.1", "0", "3", ""]] * ROWS]
    for name, form in (("a.csv", "{}"), ("b.csv", '"{}"')):
        (tmp_path / name).write_text("\n".join(delimiter.join(map(form.format, row)) for row in rows), "utf-8")
        (curve,) = ma.load_voi(tmp_path / name).curves
        assert curve.points.tolist() == [[0.001, 2, -0.5], [0.1, 0, 3]] * ROWS
        assert curve.columns == {"note": ["#1 à… ", ""] * ROWS, "id": ["007", ""] * ROWS}
        assert isinstance(curve.columns["id"], PackedCells) == (name == "a.csv")


@pytest.mark.parametrize("label", ["abc", "abcd", "abcde", "日本語", "x" * 100, "a\0", "a,b", "a\nb", 'a"b', "'=1"])
def test_a_rare_cell_in_the_middle_passes_through_whole(tmp_path, label):
    rows = [["x", "y", "z", "label", "space"], *(["1.0", "2.0", "3.0", "ab", "RAS"] for _ in range(ROWS))]
    rows[ROWS // 2][3] = label
    with (tmp_path / "a.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)
    ma.transform_voi_file(tmp_path / "a.csv", tmp_path / "b.csv")
    assert (tmp_path / "b.csv").read_bytes() == (tmp_path / "a.csv").read_bytes()


def test_a_blank_line_counts_in_a_message(tmp_path):
    rows = ["1,2,3,RAS,0\n"] * (ROWS // 2)
    (tmp_path / "a.csv").write_text("".join(["x,y,z,space,t\n", *rows, "\n", *rows, "1,2,3,RAS,?\n"]))
    with pytest.raises(ma.FormatError, match=f"line {2 * len(rows) + 3}:"):
        ma.load_voi(tmp_path / "a.csv")


def test_a_long_column_is_indexed_and_pickled_as_a_list(tmp_path):
    labels = [row[3] for row in table(tmp_path / "a.csv")]
    (curve,) = ma.load_voi(tmp_path / "a.csv").curves
    cells = curve.columns["label"]
    assert [cells[2], cells[-1], cells[5:1:-2], cells[:0]] == [labels[2], labels[-1], labels[5:1:-2], []]
    restored = pickle.loads(pickle.dumps(curve)).columns["label"]
    assert type(restored) is list
    assert restored == labels


def test_a_column_that_an_earlier_release_pickled_opens():
    cells = PackedCells.__new__(PackedCells)
    cells.__setstate__({"chars": np.frombuffer("aé\0\0\0\0b\0".encode(), np.uint8).reshape(3, 3)})
    assert cells == pickle.loads(pickle.dumps(cells)) == ["aé", "", "b"]
