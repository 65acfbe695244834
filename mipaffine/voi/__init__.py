"""Curves and points in world RAS mm, and the way between contours and masks."""
