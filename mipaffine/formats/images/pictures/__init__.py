"""PNG and TIFF, placed as ITK places them: from the top left pixel, along LPS's x and y."""
