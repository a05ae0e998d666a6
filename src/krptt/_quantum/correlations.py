"""Many products of small matrices through one pass of `CanonicalTrain.strings`."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.products import Expander, Factor
from .._base.types import Array, DType

# What a product has so far, and whether parities follow it: (the prefix before, its last factor's
# mode and identity, that flag). One with no factor has None for the first three.
Prefix = tuple[int | None, int | None, int | None, bool]


def of_products(
    strings: Any, products: list[tuple[int, list[Factor]]], expander: Expander, out: Array
) -> None:
    """Add each product's value to its place in `out`. Those that begin alike share that work."""
    ndim, prefixes = len(expander.shape), dict[Prefix, int]()
    needed, is_string = dict[int, int](), dict[int, bool]()  # up to which mode; what fills it
    # For each mode and matrix: the prefixes that it extends, or ends, and what they become.
    extended, ended = ([dict[int, Any]() for _ in range(ndim)] for _ in range(2))
    for place, product in products:
        key: Prefix = None, None, None, bool(product) and product[0].ends_string
        for j, (mode, matrix, _) in enumerate(product or [Factor(0, None)]):
            prefix = prefixes.setdefault(key, len(prefixes))
            needed[prefix], is_string[prefix] = max(needed.get(prefix, 0), mode), key[3]
            if j + 1 >= len(product):
                ended[mode].setdefault(id(matrix), (matrix, []))[1].append((prefix, place))
                break
            key = prefix, mode, id(matrix), product[j + 1].ends_string
            if key not in prefixes:
                extended[mode].setdefault(id(matrix), (matrix, []))[1].append(
                    (prefix, len(prefixes))
                )
    numbers = {prefix: 0 for key, prefix in prefixes.items() if key[0] is None}
    for k in range(max(needed.values(), default=-1) + 1):
        for matrix, pairs in ended[k].values():
            values = strings.values(matrix, [numbers[prefix] for prefix, _ in pairs])
            np.add.at(out, [place for _, place in pairs], values)
        moves = list(extended[k].values())
        for flag, filler in (False, None), (True, expander.parity_matrix(k)):
            moves.append(
                (filler, [(p, p) for p in numbers if needed[p] > k and is_string[p] == flag])
            )
        if targets := [target for _, pairs in moves for _, target in pairs]:
            strings.advance((matrix, [numbers[p] for p, _ in pairs]) for matrix, pairs in moves)
            numbers = {prefix: number for number, prefix in enumerate(targets)}


def of_pairs(
    start: Callable[[], Any],
    first: list[Array],
    second: list[Array],
    expander: Expander,
    dtype: DType,
) -> Array:
    """⟨firstᵢ secondⱼ⟩ for i < j. All that have begun move on together."""
    out = np.zeros((len(first),) * 2, dtype)
    odd = [
        np.array([expander.is_odd(k, matrix, "a or b") for k, matrix in enumerate(row)])
        for row in (first, second)
    ]
    for begins, ends in itertools.product(*(set(row.tolist()) for row in odd)):
        strings, begun = start(), list[int]()  # the string that has not begun comes last
        for k, parity in enumerate(map(expander.parity_matrix, range(len(first)))):
            if begun and odd[1][k] == ends:
                out[begun, k] = strings.values(second[k], np.arange(len(begun)))
            moves = [(parity if ends else None, np.arange(len(begun)))]
            waiting = parity if begins != ends else None, np.array([len(begun)])
            if odd[0][k] == begins:
                moves.append((expander.signed(k, first[k], ends, 1), waiting[1]))
                begun.append(k)
            strings.advance([*moves, waiting])
    return out
