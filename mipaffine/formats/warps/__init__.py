"""Warp files. A format is one module and one row of `FORMATS`.

The module has `read(source, images)`, which returns steps in the order in which the image moves. If it is written, it
has `render(field)`, which returns an image or bytes.
"""

# The prefix and its module. Nothing is imported here, since the command's --help reads this table.
FORMATS = {name: name.replace("-", "_") for name in "itk elastix fsl fsl-abs mrtrix niftyreg afni spm x5".split()}
WRITTEN = tuple(name for name in FORMATS if name != "elastix")
