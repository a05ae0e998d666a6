"""Counts of misses and sizes of results, against independent truth. None measures time."""
