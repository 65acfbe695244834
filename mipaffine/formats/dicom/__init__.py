"""What DICOM images, structure sets and registrations share. Sections are those of PS3.3.

One model serves every kind of image: `folders` finds a series' files, `frames` gives each frame its place and its
rescale, `makers` adds what scanners keep private, `stacks` and `volumes` sort the frames, and `pixels` decodes them.
Coordinates here are LPS.
"""
