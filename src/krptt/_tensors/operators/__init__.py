"""Stored operators."""
