"""Whole passes over a source: its factors, its entries, the norm of an operator."""
