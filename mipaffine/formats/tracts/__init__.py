"""Streamlines, a batch at a time. A format is one module, with `read` and `write`, and one row of `FORMATS`."""

FORMATS = {".tck": "tck", ".trk": "trk"}
