"""Transform files. A format is one module and one row of `FORMATS`.

The module has `read(content, images)`, which returns a `WorldAffine`, and `render(affine, images, name)`, which
returns text, bytes or a folder's texts. If content tells the format, it has `recognises(content)` too.
"""

# The module's name, in the order of recognition, and the endings that choose it for an output; None if it is
# only read. Nothing is imported here, since the command's --help reads this table.
FORMATS: dict[str, tuple[str, ...] | None] = {
    "dicom": None,
    "itk": (".tfm", ".h5", ".hdf5"),
    "elastix": (),
    "lta": (".lta",),
    "mni": (".xfm",),
    "proj": (".proj",),
    "tkreg": (),
    "mipav": (".mtx",),
    "mrtrix": (),
    "afni": (".1d",),
    "fsl": (),
    "niftyreg": (),
    "greedy": (),
    "c3d": (),
    "ras": (),
    "mcflirt": None,
    "spm": None,
}
WRITTEN = {name: endings for name, endings in FORMATS.items() if endings is not None}
ALIASES = {"ants": "itk", "flirt": "fsl", "fnirt": "fsl", "freesurfer": "lta"}
