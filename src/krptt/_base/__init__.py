"""Validation, types, warnings and optional imports."""
