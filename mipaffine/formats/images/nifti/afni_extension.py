"""AFNI's NIfTI extension. Its attributes override the header, so only those that a move leaves true are kept."""

import re
from typing import Any

from nibabel.nifti1 import Nifti1Extension

_CODE = 4
_ATTRIBUTE = re.compile(rb"<AFNI_atr\b[^>]*?atr_name\s*=\s*[\"'](\w+)[\"'][^>]*>[^<]*</AFNI_atr>\s*")
_OF_THE_DATASET = re.compile(rb"HISTORY_NOTE|NOTES?_\w+|VALUE_LABEL_DTABLE|ATLAS_LABEL_TABLE")
_OF_EACH_VOLUME = re.compile(rb"BRICK_(LABS|KEYWORDS|STATSYM|STATAUX)")
_NUMBERS = re.compile(rb"NIfTI_nums\s*=\s*[\"']([^\"']*)")


def bring_up_to_date(header: Any) -> None:
    """To the header's own shape and type."""
    numbers = [str(n).encode() for n in (*header["dim"][1:6].tolist(), int(header["datatype"]))]
    for index, extension in enumerate(header.extensions):
        if extension.get_code() == _CODE:
            content = bytes(extension.content)
            same_volumes = (before := _NUMBERS.search(content)) and before[1].split(b",")[3:5] == numbers[3:5]
            kept = [
                found[0]
                for found in _ATTRIBUTE.finditer(content)
                if _OF_THE_DATASET.fullmatch(found[1]) or (same_volumes and _OF_EACH_VOLUME.fullmatch(found[1]))
            ]
            start = b'<?xml version=\'1.0\' ?>\n<AFNI_attributes NIfTI_nums="%s" ni_form="ni_group" >\n' % b",".join(
                numbers
            )
            header.extensions[index] = Nifti1Extension(_CODE, b"".join([start, *kept, b"</AFNI_attributes>\n"]))
