"""Matrices, grids and tool frames. Maths only: nothing here touches a file."""
