from collections.abc import Sequence

from .._base.types import Array

def small_norm(cores: Sequence[Array]) -> tuple[float, int] | None: ...
def small_sweep(
    cores: Sequence[Array],
    exponent: int,
    rtol: float,
    atol: float,
    caps: list[int],
    gram: bool,
    distortion: float,
    noise_share: float,
    late_cancellation: float,
) -> tuple[list[Array], int, int, float, list[float], float, float, float] | None: ...
