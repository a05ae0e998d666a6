"""The test problems of Al Daas et al. (2025)."""

from ._synthetic import perturbed_low_rank

__all__ = ["perturbed_low_rank"]
