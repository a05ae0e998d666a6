"""Terms as users write them, with factors on several modes and with fermions, as plain products."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from . import validate
from .elimination import as_products
from .precision import epsilon
from .types import Array

# The entries of the other parity that a factor may have, in eps of its largest.
IMPURITY = 64


class Factor(NamedTuple):
    """One of a product, which has them by rising mode."""

    mode: int
    matrix: Any
    ends_string: bool = False  # the modes back to the factor before it, or to 0, get their parity


def checked_parities(parity: Any, shape: Sequence[int | None]) -> list[Array | None]:
    """For each mode its signs, or None if all are 1."""
    given = validate.sequence(parity, "parity", "signs")
    if given and all(map(validate.is_scalar, given)):
        given = [given] * len(shape)
    if len(given) != len(shape):
        raise ValueError(
            f"parity must be one vector of signs, or one per mode ({len(shape)}), got {len(given)}"
        )
    known, found = dict[bytes, Array](), list[Array | None]()
    for k, (item, size) in enumerate(zip(given, shape, strict=True)):
        signs = np.ones(size or 1) if item is None else validate.numeric_array(item, "parity")[0]
        if signs.ndim != 1 or size not in (None, len(signs)) or not np.isin(signs, (1, -1)).all():
            raise ValueError(
                f"parity must have a 1 or a -1 for each index of mode {k}, of size {size}, "
                f"got {validate.brief(signs.tolist() if signs.ndim else [signs])}"
            )
        signs = signs.real.astype(np.float32)
        found.append(known.setdefault(signs.tobytes(), signs) if signs.min() < 0 else None)
    return found


def _dense(factor: Any, name: str) -> Array:
    if validate.is_sparse(factor):
        factor = factor.toarray()
    elif hasattr(factor, "matmat"):
        factor = factor.matmat(np.eye(factor.shape[1], dtype=factor.dtype))
    matrix, dtype = validate.numeric_array(factor, name)
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} contains NaN or infinity")
    return matrix.astype(dtype, copy=False)


def is_odd(factor: Any, signs: Array | None, name: str) -> bool:
    if signs is None:
        return False
    if (matrix := np.abs(_dense(factor, name))).shape != (len(signs),) * 2:
        raise ValueError(
            f"{name} has shape {matrix.shape}, but parity has {len(signs)} signs there"
        )
    flips = signs[:, None] != signs
    odd, even = matrix.max(initial=0, where=flips), matrix.max(initial=0, where=~flips)
    if min(odd, even) > IMPURITY * epsilon(matrix.dtype) * max(odd, even):
        raise ValueError(
            f"{name} is neither even nor odd under parity: give its parts as two terms"
        )
    return bool(odd > even)


class Expander:
    """What it makes of one object is one object too, so that terms can share their work."""

    def __init__(self, shape: Sequence[int | None], parity: Any = None) -> None:
        self.shape = shape
        self.signs = [None] * len(shape) if parity is None else checked_parities(parity, shape)
        self.known: dict[object, Any] = {}

    def once(self, make: Any, factor: Any, *details: object) -> Any:
        """The factor is kept with the result, so that its id cannot come back."""
        if (key := (id(factor), *details)) not in self.known:
            self.known[key] = factor, make()
        return self.known[key][1]

    def is_odd(self, mode: int, factor: Any, name: str) -> bool:
        signs = self.signs[mode]
        return signs is not None and self.once(
            lambda: is_odd(factor, signs, name), factor, id(signs)
        )

    def signed(self, mode: int, factor: Any, with_parity: bool, sign: int) -> Any:
        signs = self.signs[mode] if with_parity else None
        if signs is None and sign > 0:
            return factor
        weights = sign if signs is None else sign * signs
        return self.once(lambda: _dense(factor, "a factor") * weights, factor, id(signs), sign)

    def named(self, term: Mapping[Any, Any], name: str) -> list[tuple[list[int], Any]]:
        """The modes of each factor that is given."""
        ndim = len(self.shape)
        keys = [key if isinstance(key, tuple) else (key,) for key in term]
        modes = [[validate.integer(k, f"a key of {name}", -ndim) for k in key] for key in keys]
        flat = [k for key in modes for k in key]
        if not all(modes):
            raise ValueError(f"{name} has a key that names no mode")
        if any(k >= ndim for k in flat):
            raise ValueError(f"{name} names mode {max(flat)}, but the operator has {ndim} modes")
        if len({k % ndim for k in flat}) < len(flat):
            raise ValueError(f"{name} names a mode twice: {validate.brief(flat)}")
        pairs = zip(modes, term.values(), strict=True)
        return [([k % ndim for k in key], factor) for key, factor in pairs if factor is not None]

    def split(self, modes: list[int], factor: Any, name: str) -> list[list[Any]]:
        """As products in that order, in which the odd factors anticommute."""
        if len(modes) == 1:
            return [[factor]]
        sizes: list[Any] = [self.shape[k] for k in modes]
        if None in sizes:
            raise ValueError(f"{name} acts on several modes, so shape must give their sizes")

        def make() -> list[list[Any]]:
            matrix, size = _dense(factor, name), math.prod(sizes)
            if matrix.shape not in ((size, size), (*sizes, *sizes)):
                raise ValueError(
                    f"{name} must have shape {(size, size)} for its modes, got {matrix.shape}"
                )
            matrix = matrix.reshape(size, size)
            if any(self.signs[k] is not None for k in modes):
                each = (
                    np.ones(self.shape[k] or 1) if (s := self.signs[k]) is None else s
                    for k in modes
                )
                whole = functools.reduce(np.kron, each)
                matrix = matrix * ((whole[:, None] != whole) == is_odd(matrix, whole, name))
            products = as_products(matrix, sizes)
            for product in products:  # undo the strings that its own factors will get
                is_string = False
                for j, k in reversed(list(enumerate(modes))):
                    product[j] = self.signed(k, product[j], is_string, 1)
                    is_string ^= self.is_odd(k, product[j], name)
            return products

        found: list[list[Any]] = self.once(
            make, factor, *sizes, *(id(self.signs[k]) for k in modes)
        )
        return found

    def ordered(self, factors: list[tuple[int, Any]], name: str) -> list[Factor]:
        """By the Jordan-Wigner transformation: an odd factor has the parity on all lower modes."""
        odd = [k for k, factor in factors if self.is_odd(k, factor, f"{name}[{k}]")]
        sign = (-1) ** sum(a > b for a, b in itertools.combinations(odd, 2))
        found, is_string, factors = [], False, sorted(factors, key=lambda pair: -pair[0])
        for k, factor in factors:
            matrix = self.signed(k, factor, is_string, sign if k == factors[-1][0] else 1)
            found.append(Factor(k, matrix, is_string := is_string != (k in odd)))
        return found[::-1]

    def products(self, term: Mapping[Any, Any], name: str) -> list[list[Factor]]:
        named = self.named(term, name)
        choices = (
            self.split(key, factor, f"{name}[{', '.join(map(str, key))}]") for key, factor in named
        )
        modes = [k for key, _ in named for k in key]
        return [
            self.ordered(list(zip(modes, itertools.chain(*choice), strict=True)), name)
            for choice in itertools.product(*choices)
        ]

    def parity_matrix(self, mode: int) -> Array | None:
        signs = self.signs[mode]
        return None if signs is None else self.once(lambda: np.diag(signs), signs, "matrix")

    def written_out(self, product: list[Factor]) -> dict[int, Any]:
        """With a matrix on each mode of its strings."""
        found, start = dict[int, Any](), 0
        for mode, matrix, ends_string in product:
            gap = range(start, mode) if ends_string else ()
            found |= {k: self.parity_matrix(k) for k in gap if self.signs[k] is not None}
            found[mode], start = matrix, mode + 1
        return found
