"""MIPAV's XML images, and the frame in which MIPAV holds any image."""
