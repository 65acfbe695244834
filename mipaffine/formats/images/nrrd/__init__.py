"""NRRD, with the segments that 3D Slicer keeps in it."""
