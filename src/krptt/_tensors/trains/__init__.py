"""Stored trains, with and without charges."""
