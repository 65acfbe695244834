"""GIFTI as text, and gzipped."""

import gzip
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import mipaffine as ma
from mipaffine.formats.surfaces import gifti

POINTS = np.array([[1, 2, 3], [11, 2, 3], [1, 22, 3], [1, 2, 33]])
TRIANGLES = np.array([[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]])


def as_text(order, layout="C", line_length=12):
    arrays = ""
    for intent, kind, values in (("POINTSET", "FLOAT32", POINTS), ("TRIANGLE", "INT32", TRIANGLES)):
        numbers = list(map(str, values.ravel(layout)))
        lines = "\n".join(" ".join(numbers[at : at + line_length]) for at in range(0, len(numbers), line_length))
        arrays += (
            f'<DataArray Intent="NIFTI_INTENT_{intent}" DataType="NIFTI_TYPE_{kind}" Dimensionality="2" Dim0="4" '
            f'Dim1="3" ArrayIndexingOrder="{order}MajorOrder" Encoding="ASCII"><Data>{lines}</Data></DataArray>'
        )
    return f'<?xml version="1.0"?><GIFTI Version="1.0" NumberOfDataArrays="2">{arrays}</GIFTI>'.encode()


def assert_moved(name):
    points, triangles = nib.load(name).darrays
    assert points.ind_ord == triangles.ind_ord == nib.gifti.util.array_index_order_codes["RowMajorOrder"]
    np.testing.assert_allclose(points.data - POINTS, np.tile([1, 0, 0], (4, 1)), atol=1e-5)
    np.testing.assert_array_equal(triangles.data, TRIANGLES)


@pytest.mark.parametrize("line_length", [1, 4, 5, 12])
@pytest.mark.parametrize(("order", "layout"), [("Row", "C"), ("Column", "F")])
def test_text_is_read_in_its_stated_order(run, order, layout, line_length):
    Path("in.gii").write_bytes(as_text(order, layout, line_length))
    assert not run("surface", "transform", "in.gii", "out.gii", "--translate", "1,0,0").stderr
    assert_moved("out.gii")


def test_nibabels_rows_under_column_order_are_reported(run):
    Path("in.gii").write_bytes(as_text("Column", "C", 3))
    assert "ColumnMajorOrder" in run("surface", "transform", "in.gii", "out.gii", "--translate", "1,0,0").stderr
    assert_moved("out.gii")


def test_gzipped_surfaces(run):
    Path("in.gii.gz").write_bytes(gzip.compress(as_text("Row")))
    run("surface", "transform", "in.gii.gz", "out.gii.gz", "--translate", "1,0,0")
    assert_moved("out.gii.gz")


def test_a_gzipped_surface_that_is_cut_off_or_too_large(tmp_path, monkeypatch):
    path = tmp_path / "in.gii.gz"
    path.write_bytes(gzip.compress(as_text("Row"))[:-9])
    with pytest.raises(ma.FormatError, match="cut off"):
        ma.transform_surface_file(path, tmp_path / "out.gii")
    monkeypatch.setattr(gifti, "LARGEST_UNZIPPED", 2**20)
    path.write_bytes(gzip.compress(as_text("Row") + b" " * 2**20))
    with pytest.raises(ma.FormatError, match="limit of 1 MiB"):
        ma.transform_surface_file(path, tmp_path / "out.gii")


def with_matrix(numbers, spaces=("SCANNER_ANAT", "MNI_152")):
    system = (
        f"<CoordinateSystemTransformMatrix><DataSpace>NIFTI_XFORM_{spaces[0]}</DataSpace><TransformedSpace>"
        f"NIFTI_XFORM_{spaces[1]}</TransformedSpace><MatrixData>{numbers}</MatrixData></CoordinateSystemTransformMatrix>"
    )
    return as_text("Row").replace(b"<Data>", system.encode() + b"<Data>", 1)


@pytest.mark.parametrize("spaces", [("SCANNER_ANAT", "MNI_152"), ("UNKNOWN", "SCANNER_ANAT")])
@pytest.mark.parametrize("last_row", ["", "0 0 0 inf", "0 0 0 1e308"])
def test_a_damaged_matrix_is_refused(run, spaces, last_row):
    Path("in.gii").write_bytes(with_matrix(f"1 0 0 5 0 1 0 6 0 0 1 7 {last_row}", spaces))
    assert "16 finite" in run("surface", "transform", "in.gii", "out.gii", "--translate", "1,0,0", status=1).stderr


def test_an_empty_matrix_is_the_identity(run):
    Path("in.gii").write_bytes(with_matrix(""))
    run("surface", "transform", "in.gii", "out.gii", "--translate", "1,0,0")
    assert_moved("out.gii")


def test_an_endless_count_of_axes_is_refused_at_once(run):
    Path("in.gii").write_bytes(as_text("Row").replace(b'Dimensionality="2"', b'Dimensionality="' + b"9" * 25 + b'"'))
    assert "Dimensionality" in run("surface", "transform", "in.gii", "out.gii", status=1).stderr
