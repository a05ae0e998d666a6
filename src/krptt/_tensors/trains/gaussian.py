"""The cores of a random train."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..._base import validate
from ..._base.types import Array, Integer, Ranks, Seed


def gaussian_cores(
    shape: Sequence[Integer], ranks: Ranks, dtype: DTypeLike, rng: Seed
) -> list[Array]:
    sizes, target = validate.shape(shape), validate.requested_dtype(dtype)
    given: Any = ranks
    if np.iterable(ranks):
        given = validate.sequence(ranks, "ranks", "integers", len(sizes) + 1)
    if isinstance(given, list) and len(given) == len(sizes) + 1 and {given[0], given[-1]} != {1}:
        raise ValueError(f"ranks must start and end with 1, got {validate.brief(given)}")
    bonds = validate.bond_ranks(given, len(sizes), "ranks")
    generator, parts = validate.generator(rng), 2 if target.kind == "c" else 1
    real: Any = np.finfo(target).dtype
    cores = []
    for left, size, right in zip(bonds, sizes, bonds[1:], strict=False):
        core = generator.standard_normal((left, size, right * parts), dtype=real)
        core /= math.sqrt(size * right * parts)
        cores.append(core.view(target))
    return cores
