"""NIfTI, and the other files and objects that nibabel knows."""
