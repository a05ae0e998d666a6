"""The test problems of Al Daas et al. (2025)."""

from ._cookies import CookieProblem, cookies
from ._matern import matern, matern_entries
from ._synthetic import perturbed_low_rank

__all__ = ["CookieProblem", "cookies", "matern", "matern_entries", "perturbed_low_rank"]
