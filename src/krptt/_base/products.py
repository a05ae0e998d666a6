"""Terms as users write them, with factors on several modes and with fermions, as plain products."""

from __future__ import annotations

import bisect
import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from . import validate
from .elimination import as_products
from .precision import epsilon
from .types import Array

# The entries of the other parity that a factor may have, in eps of its largest.
IMPURITY = 64

# A dict from modes to factors, or a list of such pairs in which a mode may recur.
Term = Mapping[Any, Any] | Sequence[tuple[Any, Any]]


class Factor(NamedTuple):
    """One factor of a product. A product lists its factors by rising mode."""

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


def is_pair(item: Any) -> bool:
    """Whether it is a (mode, factor), rather than a matrix that is written as two rows."""
    if not isinstance(item, tuple | list) or len(item) != 2:
        return False
    key, factor = item
    if isinstance(key, int):  # `np.iterable` is slow to say no
        return True
    if not isinstance(key, tuple):
        return not (np.iterable(key) or key is None)
    is_row = isinstance(factor, tuple | list) and not any(map(np.iterable, factor))
    return not (is_row or any(map(np.iterable, key)) or getattr(factor, "ndim", 2) < 2)


def as_pairs(items: Sequence[Any], name: str) -> list[tuple[Any, Any]] | None:
    """None if they are factors, one for each mode."""
    kinds = list(map(is_pair, items))
    if any(kinds) and not all(kinds):
        raise TypeError(
            f"{name} has pairs (mode, factor), but item {kinds.index(False)} is no such pair"
        )
    return list(map(tuple, items)) if any(kinds) else None


def _checked_modes(key: Any, ndim: int, name: str, is_dict: bool) -> list[int]:
    label = f"{'a key' if is_dict else 'a mode'} of {name}"
    modes = [validate.integer(k, label, -ndim) for k in (key if isinstance(key, tuple) else [key])]
    if not modes:
        raise ValueError(f"{name} has a key that names no mode")
    if max(modes) >= ndim:
        raise ValueError(f"{name} names mode {max(modes)}, but the operator has {ndim} modes")
    if len({k % ndim for k in modes}) < len(modes):
        raise ValueError(f"{name} names a mode twice: {validate.brief(modes)}")
    return [k % ndim for k in modes]


def _is_implicit(factor: Any) -> bool:
    return validate.is_sparse(factor) or hasattr(factor, "matmat")


def _finite(factor: Any, name: str) -> Array:
    matrix, dtype = validate.numeric_array(factor, name)
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} contains NaN or infinity")
    return matrix.astype(dtype, copy=False)


def _dense(factor: Any, name: str) -> Array:
    if validate.is_sparse(factor):
        factor = factor.toarray()
    elif hasattr(factor, "matmat"):
        factor = factor.matmat(np.eye(factor.shape[1], dtype=factor.dtype))
    return _finite(factor, name)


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
    """It makes each result once for each given object, so equal terms share their matrices."""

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
        if (signs := self.signs[mode]) is None:
            return False
        found = self.known.get((id(factor), id(signs)))  # there may be millions of calls
        return bool(
            found[1]
            if found
            else self.once(lambda: is_odd(factor, signs, f"{name}[{mode}]"), factor, id(signs))
        )

    def signed(self, mode: int, factor: Any, with_parity: bool, sign: int) -> Any:
        signs = self.signs[mode] if with_parity else None
        if signs is None and sign > 0:
            return factor
        weights = sign if signs is None else sign * signs
        return self.once(lambda: _dense(factor, "a factor") * weights, factor, id(signs), sign)

    def named(self, term: Term, name: str) -> list[tuple[list[int], Any]]:
        """The modes of each factor that is given, in the order of their product."""
        ndim, found, seen = len(self.shape), [], set[int]()
        is_dict = isinstance(term, Mapping)
        for key, factor in term.items() if isinstance(term, Mapping) else term:
            is_plain = type(key) is int and 0 <= key < ndim
            modes = [key] if is_plain else _checked_modes(key, ndim, name, is_dict)
            if is_dict and not seen.isdisjoint(modes):
                raise ValueError(f"{name} names a mode twice: {validate.brief(list(term))}")
            seen.update(modes)
            if factor is not None:
                found.append((modes, factor))
        return found

    def times(self, first: Any, second: Any, name: str) -> Any:
        """The product of two factors on one mode. Sparse ones stay sparse."""

        def make() -> Any:
            from scipy.sparse.linalg import aslinearoperator

            a, b = (f if _is_implicit(f) else _finite(f, name) for f in (first, second))
            if len(a.shape) != 2 or len(b.shape) != 2 or a.shape[1] != b.shape[0]:
                raise ValueError(
                    f"{name} cannot multiply factors of shapes {a.shape} and {b.shape}"
                )
            if hasattr(a, "matmat") or hasattr(b, "matmat"):
                a, b = aslinearoperator(a), aslinearoperator(b)
            with np.errstate(under="ignore"):
                return second, a @ b  # `second` is kept so that its id cannot come back

        return self.once(make, first, "times", id(second))[1]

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

    def ordered(self, factors: Iterable[tuple[int, Any]], name: str) -> list[Factor]:
        """By the Jordan-Wigner transformation: an odd factor has the parity on all lower modes."""
        by_mode, odd, swaps = dict[int, Any](), list[int](), 0
        for k, factor in factors:
            if self.is_odd(k, factor, name):
                swaps += len(odd) - bisect.bisect_right(odd, k)
                bisect.insort(odd, k)
            by_mode[k] = self.times(by_mode[k], factor, f"{name}[{k}]") if k in by_mode else factor
        found, is_string, sign = [], False, -1 if swaps % 2 else 1
        for k in sorted(by_mode, reverse=True):
            matrix, sign = self.signed(k, by_mode[k], is_string, sign), 1
            while odd and odd[-1] == k:
                odd.pop()
                is_string = not is_string
            found.append(Factor(k, matrix, is_string))
        return found[::-1]

    def products(self, term: Term, name: str) -> list[list[Factor]]:
        """Products with one factor on each of their modes, whose sum is the term."""
        named = self.named(term, name)
        modes = [k for key, _ in named for k in key]
        if len(modes) == len(named):
            return [self.ordered(zip(modes, [factor for _, factor in named], strict=True), name)]
        choices = (
            self.split(key, factor, f"{name}[{', '.join(map(str, key))}]") for key, factor in named
        )
        return [
            self.ordered(zip(modes, itertools.chain(*choice), strict=True), name)
            for choice in itertools.product(*choices)
        ]

    def parity_matrix(self, mode: int) -> Array | None:
        signs = self.signs[mode]
        return None if signs is None else self.once(lambda: np.diag(signs), signs, "matrix")
