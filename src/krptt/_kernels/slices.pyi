from .._base.types import Array

def fits_in_cache(rows: int, core: Array) -> bool: ...
def streams() -> bool: ...
def slice_pass(
    carry: Array,
    core: Array,
    alpha: float,
    unfolding: Array | None = None,
    products: bool = False,
    right: Array | None = None,
    sketch: Array | None = None,
    upper_carry: bool = False,
) -> tuple[Array, Array]: ...
