"""A sum of Kronecker products as a graph of factors, and that graph as cores."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._base.memory import require_memory
from .._base.ranks import parameter_count
from .._base.types import Array, DType
from .factors import Edge, ModeFactor
from .scaling import ONE, Scaled, epsilon, is_double

# The edges of each mode, and the number of states at each bond.
Graph = tuple[list[list[Edge]], list[int]]
Table = list[list[ModeFactor | None]]


def share_work(table: Table) -> Graph:
    """The terms as paths through a graph with one layer of states per bond.

    A path waits in a common state until its first factor. From there its state stands for the
    factors still to come, so terms with the same remainder merge.
    """
    ndim = len(table[0])
    states: list[dict[object, int]] = [{} for _ in range(ndim + 1)]
    edges: list[list[Edge]] = [[] for _ in range(ndim)]
    seen: set[tuple[int, Edge]] = set()
    for term in table:
        first = next((k for k, factor in enumerate(term) if factor), ndim - 1)
        right = states[ndim].setdefault("done", 0)
        for k in reversed(range(ndim)):
            key = "waiting" if k <= first else (id(term[k]), right)
            left = states[k].setdefault(key, len(states[k]))
            edge = Edge(left, right, term[k])
            if k == first or (k, edge) not in seen:
                seen.add((k, edge))
                edges[k].append(edge)
            right = left
    return edges, [len(layer) for layer in states]


def _split_scales(table: Table, dtype: DType) -> dict[ModeFactor, tuple[Scaled, ModeFactor]]:
    """Each factor as a number times a unit, which all factors that are its multiples share."""
    units: dict[object, ModeFactor] = {}
    found = {}
    for factor in dict.fromkeys(factor for term in table for factor in term if factor):
        matrix = factor.to_dense().astype(dtype)
        top = matrix.flat[np.argmax(np.abs(matrix) >= np.abs(matrix).max() / 1.1)].item()
        unit = ModeFactor(matrix / (top or 1), dtype, factor.name)
        known = units.setdefault((matrix.shape, (unit.matrix.round(4) + 0).tobytes()), unit)
        is_same = np.abs(known.matrix - unit.matrix).max() <= 4 * epsilon(dtype)
        found[factor] = Scaled.of(top), known if is_same else unit
    return found


def graph_cores(
    table: Table, inputs: Sequence[int], outputs: Sequence[int], dtype: DType
) -> list[tuple[Scaled, list[Array]]]:
    """Weighted trains with modes of size out·in that add up to the operator.

    A term's numbers all go into its first factor, so that terms with like endings share states.
    Only terms of wildly different sizes get separate trains.
    """
    split, reach = _split_scales(table, dtype), 200 if is_double(dtype) else 40
    groups: dict[int, Table] = {}
    for term in table:
        weight = ONE
        for factor in filter(None, term):
            weight = weight.times(split[factor][0])
        level = round(weight.exponent / reach) * reach
        units = [factor and split[factor][1] for factor in term]
        first = next((k for k, unit in enumerate(units) if unit), None)
        if first is not None and (unit := units[first]):
            number = Scaled(weight.mantissa, weight.exponent - level).value()
            units[first] = ModeFactor(number * unit.matrix, dtype, unit.name)
        groups.setdefault(level, []).append(units)
    sizes = [math.prod(pair) for pair in zip(outputs, inputs, strict=True)]
    trains = []
    for level, group in groups.items():
        edges, ranks = share_work(group)
        needed = parameter_count(ranks, sizes) * dtype.itemsize
        require_memory(2 * needed, "forming the operator's cores", "round() sums of fewer terms")
        cores = [np.zeros((ranks[k], size, ranks[k + 1]), dtype) for k, size in enumerate(sizes)]
        for core, mode, size in zip(cores, edges, inputs, strict=True):
            for left, right, piece in mode:
                core[left, :, right] += (piece.matrix if piece else np.eye(size)).ravel()
        trains.append((Scaled(1.0, level), cores))
    return trains
