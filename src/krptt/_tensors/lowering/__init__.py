"""Walks over an expression. Each gives it in one form: as terms, as blocks or as values."""
