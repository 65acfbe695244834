"""Diffusion gradient tables: FSL's .bvec and .bval, MRtrix's .b, and the keys of a DWI NRRD."""
