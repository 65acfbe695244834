"""Surfaces. A format is one module, with `read(path, image)` and `render(surface, path)`."""
