"""Rounding by sketches and by samples."""
