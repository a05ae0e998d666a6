from collections.abc import Sequence

from .._base.types import Array

def overlap(
    bra_cores: Sequence[Array], ket_cores: Sequence[Array]
) -> tuple[complex, int] | None: ...
