"""Rounding by SVDs and by Gram matrices."""
