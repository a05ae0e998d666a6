"""The options objects that select a rounding method."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Literal, TypeAlias

from ..._base import validate
from ..._base.public import Public
from .attempts import Planned


def _check_flag(value: object, name: str) -> None:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")


@dataclass(frozen=True)
class SVD(metaclass=Public):
    """Classical rounding (Oseledets 2011), ``"svd"`` for short.

    It is deterministic, and allows each bond an error of tolerance/√(d − 1).
    """


@dataclass(frozen=True)
class Gram(metaclass=Public):
    """Deterministic rounding from Gram matrices, ``"gram"`` for short.

    It works on the factors of sums and products, and needs no full SVD. Its errors are upper
    bounds, which it certifies after each cut, so it always meets its tolerance. On the inputs of
    solvers it mostly serves down to an rtol of 1e-8 in double precision. Where its round-off would
    raise the ranks, as after cancellation, it notices that and runs `SVD` instead.
    """


@dataclass(frozen=True, kw_only=True)
class _Oversampled(metaclass=Public):
    oversample: int | None = None

    def __post_init__(self) -> None:
        if self.oversample is not None:
            object.__setattr__(
                self, "oversample", validate.integer(self.oversample, "oversample", 0)
            )


@dataclass(frozen=True, kw_only=True)
class KRP(_Oversampled):
    """Rounding with Khatri-Rao sketches, ``"krp"`` for short.

    With a tolerance, the basis at each bond grows until an independent probe finds the residual
    small enough, and a pass of SVDs then trims the ranks.

    Parameters
    ----------
    oversample : int, optional
        With `max_rank` alone: sketch this many extra columns, then truncate by SVD. The default
        is a quarter of the rank, and at least 8. 0 skips the SVDs: fastest, and less accurate.
    """


@dataclass(frozen=True, kw_only=True)
class RandOrth(_Oversampled):
    """Randomize-then-orthogonalize (Al Daas et al. 2023), ``"rand-orth"`` for short.

    It works as `KRP` does, but finds the range with dense Gaussian trains.

    Parameters
    ----------
    oversample : int, optional
        As for `KRP`. With 0 this is the published fixed-rank algorithm.
    """


@dataclass(frozen=True, kw_only=True)
class OrthRand(_Oversampled):
    """Orthogonalize-then-randomize (Al Daas et al. 2023), ``"orth-rand"`` for short.

    It pays for a full orthogonalisation, and so knows its residuals exactly.

    Parameters
    ----------
    oversample : int, optional
        As for `KRP`. With 0 this is the published fixed-rank algorithm.
    compress : bool
        With a tolerance: whether a pass of SVDs trims the ranks.
    """

    compress: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_flag(self.compress, "compress")


@dataclass(frozen=True, kw_only=True)
class PublishedKRP(metaclass=Public):
    """The Khatri-Rao algorithms of Al Daas et al. (2025) as printed, for comparisons.

    **It can miss its tolerance by orders of magnitude** without noticing, the more so the more
    modes there are. The norm is estimated from the first sketch. With `max_rank` alone this is
    the paper's fixed-rank algorithm.

    Parameters
    ----------
    f_init, f_inc : float
        The first block and each further block, as fractions of the largest possible rank. For a
        sum, the first block is the largest rank of a term.
    compress : bool
        Whether to finish with the SVD pass, the paper's Adap-R. It spends the tolerance again.
    """

    f_init: float = 0.1
    f_inc: float = 0.05
    compress: bool = False

    def __post_init__(self) -> None:
        for name in ("f_init", "f_inc"):
            value = getattr(self, name)
            if not isinstance(value, numbers.Real):
                raise TypeError(f"{name} must be a real number, got {value!r}")
            if not 0 < float(value) <= 1:
                raise ValueError(f"{name} must be above 0 and at most 1, got {value}")
            object.__setattr__(self, name, float(value))
        _check_flag(self.compress, "compress")


@dataclass(frozen=True)
class Sampled:
    """Entrywise products from their samples. Only "auto" picks this."""


Options: TypeAlias = SVD | Gram | KRP | RandOrth | OrthRand | PublishedKRP
Method: TypeAlias = Literal["auto", "svd", "gram", "krp", "rand-orth", "orth-rand"] | Options
# What `parse` makes of a method. None stands for "auto".
Choice: TypeAlias = Options | Planned | None

NAMES: dict[type, str] = {
    SVD: "svd",
    Gram: "gram",
    KRP: "krp",
    RandOrth: "rand-orth",
    OrthRand: "orth-rand",
    PublishedKRP: "published-krp",
    Sampled: "sampled",
}
SHORT_FORMS: dict[str, Options | None] = {
    "auto": None,
    "svd": SVD(),
    "gram": Gram(),
    "krp": KRP(),
    "rand-orth": RandOrth(),
    "orth-rand": OrthRand(),
}


def parse(method: object) -> Choice:
    if isinstance(method, SVD | Gram | KRP | RandOrth | OrthRand | PublishedKRP | Planned):
        return method
    if isinstance(method, str) and method in SHORT_FORMS:
        return SHORT_FORMS[method]
    raise (ValueError if isinstance(method, str) else TypeError)(
        f"method must be one of {', '.join(map(repr, SHORT_FORMS))}, "
        f"or an options object such as KRP(), got {method!r}"
    )


def name_of(options: Options | Sampled) -> str:
    return next(NAMES[kind] for kind in type(options).__mro__ if kind in NAMES)
