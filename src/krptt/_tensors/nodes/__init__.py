"""Expressions and operators as plain data, with the arithmetic that builds them."""
