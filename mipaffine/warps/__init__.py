"""Nonlinear warps: dense fields and control grids, their inverses and Jacobians. No files."""
