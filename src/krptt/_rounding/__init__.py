"""Rounding: one sweep, the ways it finds a basis at each bond, and the SVD pass after it."""
