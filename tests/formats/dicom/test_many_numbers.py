"""A long list of decimals, read from its bytes."""

import pytest
from pydicom import Dataset
from pydicom.dataelem import RawDataElement
from pydicom.tag import Tag

import mipaffine as ma
from mipaffine.formats.dicom.headers import Attributes


def numbers_in(value):
    tag = Tag("ContourData")
    dataset = Dataset({tag: RawDataElement(tag, "DS", len(value), value, 0, False, True)})
    return Attributes("rs.dcm", dataset).many_numbers("ContourData").tolist()


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (b"-1.25\\+.1\\3E-2 ", [-1.25, 0.1, 0.03]),
        (b" 1 \\\r\n2\\\t3.\0", [1, 2, 3]),
        (b"0.30000000000000004", [0.1 + 0.2]),
        (b"  ", []),
        (b"", []),
    ],
)
def test_padding_is_passed_over(value, expected):
    assert numbers_in(value) == expected


@pytest.mark.parametrize("value", [b"1\\\\3", b"1\\2\\", b"1,5\\2", b"1 2\\3", b"1\n2", b"1\\2#3", b"1\\\xe9"])
def test_what_is_no_number_is_refused(value):
    with pytest.raises(ma.FormatError, match=r"rs\.dcm: .*damaged.*Contour Data"):
        numbers_in(value)


def test_an_element_may_be_absent_or_decoded_already():
    dataset = Dataset()
    assert not Attributes("rs.dcm", dataset).many_numbers("ContourData").size
    dataset.ContourData = [1.5, -2, 3]
    assert Attributes("rs.dcm", dataset).many_numbers("ContourData").tolist() == [1.5, -2, 3]
