"""The record of a rounding."""

from dataclasses import dataclass

from .public import Public


@dataclass(frozen=True)
class RoundInfo(metaclass=Public):
    """What `round` achieved.

    Attributes
    ----------
    error : float
        ‖x − y‖ / ‖x‖. The part lost in SVDs is exact and the part lost in sketching is
        estimated. It is never below the round-off.
    bond_errors : tuple of float
        The relative error made at each of the d − 1 inner bonds. They add in squares.
    norm : float
        ‖x‖; ``inf`` or 0 beyond the floating-point range.
    converged : bool
        Whether the tolerance was met. True if none was given.
    method : str
        The method that gave the result: "svd", "gram", "krp", "rand-orth", "orth-rand",
        "published-krp", "sampled" for `cross`, `entrywise` and entrywise products, "gates", or
        "exact" for the terms of an operator with no tolerance. With charges, every sketch is "krp".
    """

    error: float
    bond_errors: tuple[float, ...]
    norm: float
    converged: bool
    method: str
