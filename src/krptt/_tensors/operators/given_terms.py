"""The terms of a `KroneckerOperator` as users give them, checked and made plain."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base import validate
from ..._base.hardware import DENSE_MODE
from ..._base.products import Expander, Term, as_pairs
from ..._base.types import DType
from ..._contraction.scaling import ONE
from ..._contraction.terms.factors import ModeFactor, mode_factor
from ..._contraction.terms.multiples import Multiple, as_multiples
from ..._contraction.terms.table import KroneckerTerm, Link, String
from ..nodes.operator import Shape

# A factor for each mode, a dict, or a list of pairs (mode, factor).
Given = tuple[Any, ...] | dict[Any, Any] | list[tuple[Any, Any]]


def checked_term(term: Any, name: str) -> Given:
    if isinstance(term, Mapping):
        return dict(term)
    if getattr(term, "ndim", None) == 2:
        raise TypeError(f"{name} must be a sequence of factors, got a matrix: nest it in a list")
    items = validate.sequence(term, name, "factors")
    return as_pairs(items, name) or tuple(items)


def given_sizes(terms: Sequence[Given], shape: Any) -> list[int | None]:
    """One per mode, None where only the factors can tell."""
    full = next((term for term in terms if isinstance(term, tuple)), None)
    if not terms or full == ():
        raise ValueError("terms is empty: at least one term with one factor is needed")
    if shape is None:
        if full is None:
            raise TypeError("shape is needed where all terms are dicts or pairs, to tell the modes")
        return [None] * len(full)
    sizes = validate.sequence(shape, "shape", "mode sizes")
    checked = validate.shape([1 if size is None else size for size in sizes])
    return [None if size is None else n for size, n in zip(sizes, checked, strict=True)]


def _by_mode(term: Given, name: str, ndim: int) -> Term:
    if not isinstance(term, tuple):
        return term
    if len(term) != ndim:
        raise ValueError(f"{name} has {len(term)} factors, but the operator has {ndim} modes")
    return [(k, factor) for k, factor in enumerate(term) if factor is not None]


def _pairs(term: Term) -> Iterable[tuple[Any, Any]]:
    return term.items() if isinstance(term, Mapping) else term


def _small_multiples(terms: Sequence[Term]) -> tuple[dict[int, Multiple], set[DType]]:
    """The small arrays by their ids, each as a number times a unit; and their dtypes.

    Thousands of terms mostly have only a few units, so all later checks and products are made once.
    """
    arrays = {
        id(factor): factor
        for term in terms
        for key, factor in _pairs(term)
        if type(factor) is np.ndarray and not isinstance(key, tuple) and factor.ndim == 2
    }
    small = {
        key: array
        for key, array in arrays.items()
        if array.dtype.char in "fdFD" and 0 < array.size <= DENSE_MODE**2
    }
    # One that is not finite keeps its entries, and is refused by name later on.
    multiples = as_multiples(list(small.values()))
    return dict(zip(small, multiples, strict=True)), {array.dtype for array in small.values()}


class PlainTerms(NamedTuple):
    terms: list[KroneckerTerm]
    origins: list[int]  # the given term that each comes from
    dtype: DType


def plain_terms(given: Sequence[Given], sizes: list[int | None], parity: Any) -> PlainTerms:
    """With one mode for each factor, and with the signs and the strings of fermions."""
    terms = [_by_mode(term, f"terms[{t}]", len(sizes)) for t, term in enumerate(given)]
    # Without signs or products to compute, the user's arrays are held as they are.
    is_plain = parity is None and not any(isinstance(term, list) for term in given)
    expander, (multiples, dtypes) = (
        Expander(sizes, parity),
        _small_multiples([] if is_plain else terms),
    )
    known: dict[int, tuple[object, ModeFactor]] = {}

    def checked(matrix: Any, t: int, k: int) -> ModeFactor:
        if id(matrix) not in known:  # the matrix is kept so that its id cannot come back
            known[id(matrix)] = matrix, mode_factor(matrix, f"terms[{t}][{k}]")
        return known[id(matrix)][1]

    signs = map(expander.parity_matrix, range(len(sizes))) if parity is not None else ()
    string = String(tuple(None if P is None else checked(P, 0, 0) for P in signs))
    found, origins = list[KroneckerTerm](), list[int]()
    for t, term in enumerate(terms):
        weight, pairs = ONE, []
        for key, factor in _pairs(term):
            if id(factor) in multiples:
                number, factor = multiples[id(factor)]
                weight = weight if number is ONE else weight.times(number)
            pairs.append((key, factor))
        units = dict(pairs) if isinstance(term, Mapping) else pairs
        for product in expander.products(units, f"terms[{t}]"):
            links = [Link(k, checked(m, t, k), string if ends else None) for k, m, ends in product]
            found.append(KroneckerTerm(weight, links))
            origins.append(t)
    dtype = np.result_type(np.float32, *dtypes, *{factor.dtype for _, factor in known.values()})
    return PlainTerms(found, origins, dtype)


def mode_sizes(
    terms: Sequence[KroneckerTerm], origins: Sequence[int], sizes: Sequence[int | None]
) -> tuple[Shape, Shape]:
    """The sizes of the outputs and of the inputs, on which all terms must agree."""
    shapes: dict[int, tuple[int, int]] = {}
    # A string gives a size to each mode that it covers, so one that reaches further needs a look.
    reached: dict[tuple[String, int], int] = {}
    for t, term in zip(origins, terms, strict=True):
        start = 0
        for k, factor, string in term.links:
            if shapes.get(k) != factor.shape:
                _add_shape(shapes, k, factor.shape, sizes[k], t)
            if string and (done := reached.get((string, start), start)) < k:
                reached[string, start] = k
                for j in range(done, k):
                    if (part := string.factors[j]) and shapes.get(j) != part.shape:
                        _add_shape(shapes, j, part.shape, sizes[j], t)
            start = k + 1
    rectangular = {k for k, (rows, columns) in shapes.items() if rows != columns}
    for t, term in zip(origins, terms, strict=True) if rectangular else ():
        for k in rectangular.difference(link.mode for link in term.links):
            raise ValueError(
                f"terms[{t}][{k}] is the identity, but another term has shape {shapes[k]} there"
            )
    outputs, inputs = zip(*(shapes.get(k, (n, n)) for k, n in enumerate(sizes)), strict=True)
    return outputs, inputs


def _add_shape(
    shapes: dict[int, tuple[int, int]], k: int, shape: tuple[int, int], size: int | None, t: int
) -> None:
    if shape != shapes.setdefault(k, shape):
        raise ValueError(
            f"terms[{t}][{k}] has shape {shape}, but another term has shape {shapes[k]} there"
        )
    if size not in (None, shape[1]):
        raise ValueError(f"terms[{t}][{k}] has shape {shape}, but shape[{k}] is {size}")
