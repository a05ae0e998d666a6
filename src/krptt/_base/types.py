"""Type aliases."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
Scalar: TypeAlias = complex | np.number[Any]
Integer: TypeAlias = int | np.integer[Any]
Ranks: TypeAlias = Integer | Sequence[Integer] | NDArray[np.integer[Any]]
# Limits on ranks may also be whole floats, or infinity.
Caps: TypeAlias = Ranks | float | np.floating[Any] | Sequence[float] | NDArray[np.floating[Any]]
# A string, so that importing krptt does not import numpy.random.
Seed: TypeAlias = (
    "Integer | Sequence[int] | np.random.SeedSequence | np.random.BitGenerator"
    " | np.random.Generator | None"
)
Axes: TypeAlias = Integer | Iterable[Integer] | None
# With conserved charges: the size of each sector of a bond, and a block-diagonal matrix.
Bond: TypeAlias = dict[int, int]
Blocks: TypeAlias = dict[int, Array]
