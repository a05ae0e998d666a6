"""The singular values at every bond."""

from __future__ import annotations

from ..._base.types import Array
from ..._kernels.native import svd
from .canonical import times_left


def spectra(cores: list[Array]) -> list[Array]:
    """At bonds 1 to d, of a train that is orthonormal from the right but for its first core."""
    found, center = [], cores[0]
    for after in [*cores[1:], None]:
        values, vectors = svd(center.reshape(-1, center.shape[2]))
        found.append(values)
        if after is not None:
            center = times_left((vectors * values).T.conj().astype(after.dtype), after)
    return found
