"""Surfaces and tracts, moved by the transform that moves their image."""
