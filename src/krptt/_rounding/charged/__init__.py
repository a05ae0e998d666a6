"""Rounding of trains with charges: the one sweep, with bases that are chosen over blocks."""
