from .._base.types import Array
from .team import Team

def truncate(
    a: Array, norm: float, threshold: float, cap: int, team: Team
) -> tuple[Array, Array, float, Array | None]: ...
def dominant_basis(
    a: Array, norm: float, threshold: float, cap: int, team: Team, measure: bool = True
) -> tuple[Array, float]: ...
def trim(
    a: Array, norm: float, threshold: float, cap: int, team: Team
) -> tuple[Array, Array, float, Array, float]: ...
